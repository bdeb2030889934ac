import json
import secrets
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import online_bci
from online_bci.acquisition.replay import SimulatedAmplifier
from online_bci.recordings.simulator import write_fif
from tests.cli.test_record import linux_only, read_until, started
from tests.support import assert_refused, run
from tests.training.small import exchanged, rest_alone, sitting


@pytest.fixture(scope="module")
def yesterday():
    return online_bci.calibrate(sitting(trials=15), person="O'Brien")


@pytest.fixture
def folder(yesterday, tmp_path):
    online_bci.save_model(yesterday, tmp_path / "me.bci")
    return tmp_path


def recalibrate(folder, recording, *options):
    if recording:
        write_fif(recording, folder / "today_raw.fif")
    return run("recalibrate", "me.bci", "--from", "today_raw.fif", *options, cwd=folder)


def test_it_replaces_the_model_keeps_a_copy_and_learns_nothing_twice(folder):
    old = (folder / "me.bci").read_bytes()
    result = recalibrate(folder, sitting(1, 6))
    assert result.returncode == 0 and result.stdout.startswith("Today is better than chance")
    assert [path.read_bytes() for path in folder.glob("me-before-*")] == [old]
    facts = json.loads(run("inspect", folder / "me.bci", "--json").stdout)
    model = online_bci.load_model(folder / "me.bci")
    assert (facts["model_id"], facts["person"], model.decoder) == (model.id, "O'Brien", "fbcsp")
    rows = [(row["kind"], row["trials"], row["chance"]) for row in facts["sittings"]]
    assert rows == [("calibration", 30, 0.5), ("recalibration", 12, 0.5)]

    new, again = (folder / "me.bci").read_bytes(), recalibrate(folder, None)
    assert again.returncode == 0 and "skipped 12 of 12 trials" in again.stderr
    assert (folder / "me.bci").read_bytes() == new and len([*folder.glob("*.bci")]) == 2


def test_a_file_of_rest_alone_needs_no_flag(folder):
    old = (folder / "me.bci").read_bytes()
    scores = json.loads(recalibrate(folder, rest_alone(30), "-o", "new.bci", "--json").stdout)
    assert scores["today"]["outcome"] == "rest_only" and not scores["decoder_refitted"]
    assert scores["verdict"] == online_bci.load_model(folder / "new.bci").scores["verdict"]
    assert (folder / "me.bci").read_bytes() == old


def with_dead_c3():
    today = sitting(1, 3)
    today.signal[:, today.channels.index("C3")] = 0.0
    return today


@pytest.mark.parametrize(
    ("today", "options", "words", "way_on"),
    [
        (lambda: exchanged(sitting(1, 6)), [], "may be mirrored", ["--accept-mirrored"]),
        (with_dead_c3, [], "C3", ["--tolerate-bad", "1"]),
        (lambda: sitting(1, 3), ["--person", "Bo"], "model of O'Brien", ["--other-person"]),
    ],
)
def test_a_refusal_changes_nothing_and_its_way_on_works(folder, today, options, words, way_on):
    old = (folder / "me.bci").read_bytes()
    assert_refused(recalibrate(folder, today(), *options), words, " ".join(way_on))
    assert [path.read_bytes() for path in folder.glob("*.bci")] == [old]
    assert recalibrate(folder, None, *options, *way_on).returncode == 0
    assert online_bci.load_model(folder / "me.bci").scores["today"]["n_undecided"] == 0


QUICK = ["--cross=0.2", "--imagery=3", "--pause=0.6", "--jitter=0", "--signal-timeout=5"]


def to_the_end(folder, name):
    """Two trials cannot be better than luck, so two more are asked for."""
    options = ["--idle", "16", "--trials", "1", "--extra-trials", "2", "--json", *QUICK]
    result = run("recalibrate", "me.bci", "--stream", name, *options, cwd=folder)
    assert "with your eyes open" in result.stderr and "Trial 4 of 4" in result.stderr
    today, model = json.loads(result.stdout)["today"], online_bci.load_model(folder / "me.bci")
    assert today["n_trials"] == 4 and today["rest_s"] == pytest.approx(16, abs=2)
    assert model.history[-1]["idle_s"] > 14 and model.history[-1]["hit_rate"] is not None
    (recorded,) = folder.glob("me-*.xdf")
    assert online_bci.read_recording(recorded).date == model.date
    again = run("recalibrate", "me.bci", "--from", recorded, cwd=folder)
    assert "skipped 4 of 4 trials" in again.stderr


def stopped(folder, name, words):
    options = ["--stream", name, "--idle", "22", *QUICK]
    with started("recalibrate", folder / "me.bci", *options) as process:
        read_until(process.stdout, words)
        process.send_signal(signal.SIGINT)
        out, log = process.communicate()
    return process.returncode, out, log


def stopped_early(folder, name):
    old, (code, _, log) = (folder / "me.bci").read_bytes(), stopped(folder, name, "(22 s)")
    assert code == 1 and "me.bci is as it was" in log.splitlines()[-1]
    assert [path.read_bytes() for path in folder.glob("*.bci")] == [old]


def stopped_after_the_rest(folder, name):
    code, out, _ = stopped(folder, name, "Trial 1 of 12")
    assert code == 0 and "the classes were left alone" in out
    assert online_bci.load_model(folder / "me.bci").scores["today"]["outcome"] == "rest_only"


def dead_electrode(folder, name):
    write_fif(with_dead_c3(), folder / "dead_raw.fif")
    with started("replay", folder / "dead_raw.fif", "--name", f"dead-{name}", "--loop"):
        result = run("recalibrate", "me.bci", "--stream", f"dead-{name}", cwd=folder)
    assert_refused(result, "C3", "--tolerate-bad 1")
    assert not [*folder.glob("*.xdf")] and not result.stdout


@linux_only
def test_live_sittings(tmp_path_factory, yesterday):
    with (
        SimulatedAmplifier(f"amp-{secrets.token_hex(4)}") as amplifier,
        ThreadPoolExecutor() as pool,  # these run in real time, so run them in parallel
    ):
        futures = []
        for scene in (to_the_end, stopped_early, stopped_after_the_rest, dead_electrode):
            folder = tmp_path_factory.mktemp(scene.__name__)
            online_bci.save_model(yesterday, folder / "me.bci")
            futures.append(pool.submit(scene, folder, amplifier.name))
        for future in futures:
            future.result()


def test_inspect_prints_whose_model_it_is_and_the_record(folder, yesterday):
    online_bci.save_model(replace(yesterday, person="[bold]सीता"), folder / "me.bci")
    shown = run("inspect", folder / "me.bci").stdout
    assert all(each in shown for each in ("[bold]सीता", yesterday.id, "calibration*", "too early"))
    write_fif(sitting(1, 2), path := folder / "today_raw.fif")
    facts = json.loads(run("inspect", path, "--json").stdout)
    assert (facts["cues"], facts["rate_hz"]) == ({"left_hand": 2, "right_hand": 2}, 100.0)
