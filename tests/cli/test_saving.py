"""No command loses a model: neither the one that it replaces, nor the one that it made."""

import os
import re
import shutil
import stat
import subprocess
import sys
import time
from pathlib import Path

import pytest

from online_bci import UserError, calibrate, load_model, save_model
from online_bci.acquisition.replay import SimulatedAmplifier
from online_bci.engine.model_output import ModelOutput
from online_bci.files import DATE, atomic_write, named_after
from online_bci.recordings.simulator import write_fif
from tests.cli.test_record import QUICK, linux_only, read_until, started
from tests.support import COMMAND, assert_refused, run, wait_for
from tests.training.small import sitting

posix_only = pytest.mark.skipif(os.name == "nt", reason="needs POSIX modes and links")
FROM_FILES = [("calibrate",), ("train", "--from")]


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    write_fif(sitting(0, 5), path := tmp_path_factory.mktemp("day") / "day_raw.fif")
    return path


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def block(folder):
    """Make every later write there fail, even for root."""
    shutil.move(folder, folder.with_name("moved"))
    folder.touch()


def assert_rescued(process_errors, folder):
    last = process_errors.splitlines()[-1]
    assert "cannot be written" in last and "Traceback" not in process_errors
    place = Path(re.search("is kept as (.*)", last)[1])
    assert place.parent.samefile(folder) and load_model(place).scores["verdict"]
    assert stat.S_IMODE(place.stat().st_mode) == 0o600


@posix_only
@pytest.mark.parametrize("command", FROM_FILES)
def test_the_old_model_is_kept_with_its_mode_under_the_longest_name(command, day, tmp_path):
    path = tmp_path / ("é" * 125 + "a.bci")
    path.write_bytes(b"yesterday")
    path.chmod(0o400)
    result = run(*command, day, "-o", path)
    (copy,) = tmp_path.glob("*-before-*.bci")
    assert result.returncode == 0 and copy.name in result.stderr
    assert copy.read_bytes() == b"yesterday" and load_model(path).scores["n_trials"] == 10
    assert {stat.S_IMODE(each.stat().st_mode) for each in tmp_path.iterdir()} == {0o400}
    assert len(names_in(tmp_path)) == 2


@pytest.mark.parametrize("command", FROM_FILES)
@pytest.mark.parametrize("folder", ["", "new"])
def test_too_long_a_name_is_refused_before_anything_is_read(command, folder, tmp_path):
    result = run(*command, "absent.edf", "-o", tmp_path / folder / f"{'a' * 300}.bci")
    assert_refused(result, "too long")
    assert not names_in(tmp_path)


@posix_only
@pytest.mark.parametrize("command", FROM_FILES)
def test_a_model_whose_last_save_fails_is_kept_elsewhere(command, day, tmp_path):
    with subprocess.Popen(
        [COMMAND, *command, day, "-o", "models/me.bci"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
    ) as process:
        wait_for((tmp_path / "models").exists, 90)  # it has claimed the name
        block(tmp_path / "models")
        said, errors = process.communicate()
    assert process.returncode == 1 and "Saved" not in said + errors
    assert_rescued(errors, tmp_path)


@linux_only
def test_so_is_that_of_a_live_sitting(tmp_path, monkeypatch):
    earlier = calibrate(sitting(0, 5, rate_hz=250.0), decoder="auto")
    save_model(earlier, start := tmp_path / "old.bci")
    monkeypatch.chdir(tmp_path)
    options = ["-o", "models/me.bci", "--start", start, "--block", "0", *QUICK.split()]
    with (
        SimulatedAmplifier(f"amp-{os.getpid()}") as amplifier,
        started("train", "--stream", amplifier.name, *options) as process,
    ):
        read_until(process.stdout, "After trial 1")
        block(tmp_path / "models")
        process.terminate()
        said, errors = process.communicate()
    assert process.returncode == 1 and "Saved" not in said
    assert_rescued(errors, tmp_path)


def test_copies_made_in_one_second_are_all_kept(model, tmp_path, monkeypatch):
    monkeypatch.setattr(time, "strftime", lambda _: "today")
    for old in (b"1", b"2", b"3"):
        (tmp_path / "me.bci").write_bytes(old)
        with ModelOutput(tmp_path / "me.bci") as output:
            output.save_interim(model)
            output.save(model)
    copies = sorted(tmp_path.glob("me-before-*"))
    assert [copy.read_bytes() for copy in copies] == [b"1", b"2", b"3"]


def test_long_names_that_differ_only_at_the_end_stay_apart(tmp_path):
    one, other = (tmp_path / f"{'a' * 250}{end}.bci" for end in "12")
    with ModelOutput(one), ModelOutput(other):
        for path in (one, other):
            named_after(path, f"-{DATE}.xdf").touch()
    assert len({name.partition("-")[0] for name in names_in(tmp_path)}) == 2


@posix_only
@pytest.mark.parametrize("folders_lock", [True, False])
def test_a_second_writer_is_refused_by_any_name(model, tmp_path, monkeypatch, folders_lock):
    if not folders_lock:  # as on macOS and Windows
        monkeypatch.setattr("online_bci.files._lock_in_folder", lambda *_: False)
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    path, link = tmp_path / "real" / "me.bci", tmp_path / "link.bci"
    link.symlink_to(path)
    (tmp_path / "door").symlink_to(path.parent)
    with ModelOutput(link) as output:
        output.save(model)
        for name in (path, link, tmp_path / "door" / "me.bci"):
            with pytest.raises(UserError, match="another command is writing"):
                ModelOutput(name)
    ModelOutput(path).close()
    assert link.is_symlink() and names_in(path.parent) == ["me.bci"]


WRITER = """
import sys; from pathlib import Path; from online_bci.files import atomic_write, sole_writer
with sole_writer(path := Path(sys.argv[1])), atomic_write(path) as file:
    file.write(b"half"); file.flush(); print(flush=True); input()
"""


def test_a_killed_writer_leaves_no_lock_and_its_partial_file_goes(model, tmp_path):
    path, pipes = tmp_path / "me.bci", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER, path], **pipes) as writer:
        writer.stdout.readline()
        (partial,) = tmp_path.glob("*.partial")
        os.utime(partial, (0, 0))
        with pytest.raises(UserError, match="another command is writing"):
            ModelOutput(path)
        save_model(model, tmp_path / "other.bci")
        assert partial.exists()
        writer.kill()
    ModelOutput(path).close()
    assert names_in(tmp_path) == ["other.bci"]


def test_of_an_earlier_releases_partial_files_only_the_abandoned_go(tmp_path):
    stale, fresh, in_use = (tmp_path / f".{digit * 12}.partial" for digit in "012")
    users = tmp_path / ".notes.partial"
    for path in (stale, in_use, users):
        path.touch()
        os.utime(path, (0, 0))
    with in_use.open("ab"):
        if sys.platform == "darwin":  # it cannot tell who has a file open, so age alone counts
            in_use.touch()
        fresh.touch()
        with atomic_write(tmp_path / "new"):
            pass
    assert [path.exists() for path in (stale, fresh, in_use, users)] == [False, True, True, True]
