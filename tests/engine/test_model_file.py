import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci import Engine, UserError, limits, load_model, save_model
from tests.subscribing import whole


def rewritten(source, target, manifest=(), **members):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        contents = {name: old.read(name) for name in old.namelist()} | members
        contents["manifest.json"] = json.dumps(
            json.loads(old.read("manifest.json")) | dict(manifest)
        )
        for name, content in contents.items():
            new.writestr(name, content)
    return target


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def test_a_saved_model_decodes_the_same(model, model_file, sessions):
    loaded, signal = load_model(model_file), sessions[1].signal[:3000]
    assert whole(Engine(loaded).push(signal)) == whole(Engine(model).push(signal))
    assert loaded.scores == model.scores
    with zipfile.ZipFile(model_file) as pack:
        assert [name for name in pack.namelist() if not name.endswith(".npy")] == ["manifest.json"]


@pytest.mark.parametrize(
    ("manifest", "words"),
    [
        ({"format_version": 4}, "upgrade"),
        ({"decoder": "os.system"}, "upgrade"),
        ({"format": "other"}, "not an online-bci model"),
        ({"classes": ["left_hand", "feet"]}, "damaged"),
        ({"channels": ["C3"]}, "damaged"),
        ({"rate_hz": 1e12}, "damaged"),
        ({"sharpness": float("nan")}, "damaged"),
        ({"above_chance": "no"}, "damaged"),
        ({"scores": {}}, "damaged"),
        ({"sources": [{}]}, "damaged"),
    ],
)
def test_a_wrong_manifest_is_refused(model_file, tmp_path, manifest, words):
    with pytest.raises(UserError, match=rf"bad\.bci: .*{words}"):
        load_model(rewritten(model_file, tmp_path / "bad.bci", manifest))


def test_a_pickle_in_a_model_never_runs(model_file, tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    members = {"decoder/filters.npy": npy(np.array([Trap()]))}
    with pytest.raises(UserError, match="not numeric"):
        load_model(rewritten(model_file, tmp_path / "bad.bci", **members))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "content",
    [
        npy(np.ones(3)),
        npy(np.array([np.nan])),
        npy(np.ones(3)).replace(b"(3,), }    ", b"(9999999,)}"),
    ],
)
def test_a_wrong_array_is_refused(model_file, tmp_path, content):
    with pytest.raises(UserError, match="damaged"):
        load_model(rewritten(model_file, tmp_path / "bad.bci", **{"decoder/filters.npy": content}))


def test_an_oversized_model_is_refused(model_file, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MODEL_BYTES", 2**21)
    bomb = rewritten(model_file, tmp_path / "bomb.bci", **{"extra.npy": npy(np.zeros(2**19))})
    with pytest.raises(UserError, match="limit of 2 MB"):
        load_model(bomb)


@given(st.floats(0, 0.999))
def test_a_model_cut_short_is_refused_in_one_line(model_file, share):
    content, cut = model_file.read_bytes(), model_file.with_name("cut.bci")
    cut.write_bytes(content[: int(share * len(content))])
    with pytest.raises(UserError, match=r"\A[^\n]*cut\.bci: [^\n]*calibrate again\Z"):
        load_model(cut)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_save_leaves_the_old_model(model, tmp_path, monkeypatch, failure):
    def fail(*args, **options):
        raise failure

    (path := tmp_path / "me.bci").write_bytes(b"the old model")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises((KeyboardInterrupt, UserError)):
        save_model(model, path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"the old model"]
