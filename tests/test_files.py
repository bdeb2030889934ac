"""Replacing a file that the system will not give up. scripts/platforms/check.py holds one open."""

from pathlib import Path

import pytest

from online_bci import UserError, files, load_model
from online_bci.engine.model_output import ModelOutput
from online_bci.files import atomic_write


@pytest.fixture
def refusals(monkeypatch):
    """Each entry makes one replacement fail, as on Windows."""
    left, replace = [], Path.replace

    def refusing(source, target):
        if left and target.exists():
            raise PermissionError(13, left.pop())
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    return left


def contents_of(folder):
    return sorted(path.read_bytes() for path in folder.iterdir())


def test_a_file_that_is_let_go_in_time_is_replaced(tmp_path, refusals, monkeypatch):
    monkeypatch.setattr(files, "_PATIENCE_S", 60.0)
    (path := tmp_path / "frames.jsonl").write_bytes(b"old")
    refusals += ["in use"] * 3
    with atomic_write(path) as file:
        file.write(b"new")
    assert not refusals and contents_of(tmp_path) == [b"new"]


def test_where_it_is_not_both_files_are_kept(tmp_path, refusals):
    (path := tmp_path / "frames.jsonl").write_bytes(b"old")
    refusals += ["in use"] * 1000
    with pytest.raises(UserError, match="as it was") as raised, atomic_write(path) as file:
        file.write(b"new")
    (kept,) = tmp_path.glob("frames-new-*.jsonl")
    assert str(raised.value).endswith(kept.name) and path.read_bytes() == b"old"
    assert contents_of(tmp_path) == [b"new", b"old"]


def test_a_sitting_keeps_only_its_last_model_elsewhere(model, tmp_path, refusals, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ModelOutput(tmp_path / "me.bci") as output:
        output.save_interim(model)
        refusals += ["in use"] * 1000
        for save in (output.save_interim, output.save):
            with pytest.raises(UserError):
                save(model)
    (kept,) = tmp_path.glob("me-*")
    assert load_model(kept).id == model.id
