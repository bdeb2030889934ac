import io
import json
import os
import secrets
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
from rich.console import Console
from rich.live import Live

import online_bci
from online_bci.acquisition.lsl import Wanted, choose_stream
from online_bci.acquisition.replay import SimulatedAmplifier
from online_bci.calibration.fingerprints import own_trials
from online_bci.cli.cue_screen import TrainScreen
from online_bci.cli.sitting_options import TrainDecodingOptions
from online_bci.client import Client
from online_bci.engine.commands import CommandSettings
from online_bci.engine.model_output import ModelOutput
from online_bci.engine.pipeline import NO_MODEL, EngineSettings
from online_bci.recordings.simulator import write_fif
from online_bci.training.cue_loop import present
from online_bci.training.learner import LearnerSettings
from online_bci.training.live_source import LiveSource, LiveState
from online_bci.training.protocol import ProtocolSettings, plan
from online_bci.training.scoreboard import Score
from online_bci.training.sitting import SittingSettings
from tests.acquisition.saved import streams_of, texts_of
from tests.cli.test_record import QUICK, linux_only, read_until, started
from tests.support import assert_refused, free_port, run, wait_for
from tests.training.small import HANDS, sitting


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    paths = [folder / f"day{number}_raw.fif" for number in range(3)]
    for number, (path, trials) in enumerate(zip(paths, (5, 2, 40), strict=True)):
        write_fif(sitting(number, trials), path)
    return paths


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """A model of the simulated amplifier's person."""
    path = tmp_path_factory.mktemp("start") / "old.bci"
    session = sitting(0, 15, rate_hz=250.0, n_eeg=22, pause_s=5.0)
    online_bci.save_model(online_bci.calibrate(session, decoder="auto", channels=EEG), path)
    return path


EEG = ["C3", "Cz", "C4", "FC3", "FC4", "CP3", "CP4"]


def test_from_files_gives_the_same_frames_each_time(days, tmp_path):
    def train(name):
        outputs = ["-o", tmp_path / f"{name}.bci", "--frames", tmp_path / name]
        result = run("train", "--from", *days[:2], *outputs)
        assert result.returncode == 0 and "right in 4 trials (chance is 50%" in result.stdout
        return (tmp_path / name).read_text()

    with ThreadPoolExecutor() as pool:
        one, other = pool.map(train, "ab")
    assert one == other
    second = [f for f in map(json.loads, one.splitlines()) if f["file"] == str(days[1])]
    assert second[0]["time"] == 0.1 and second[-1]["model_id"]
    assert online_bci.load_model(tmp_path / "a.bci").history[0]["trials"] == 14


def test_the_next_day_keeps_the_budget_unless_another_is_given(days, tmp_path):
    old = online_bci.calibrate(days[0], decoder="auto", false_per_minute=0.25)
    online_bci.save_model(old, tmp_path / "old.bci")
    run("train", "-o", "new.bci", "--start", "old.bci", "--from", days[1], cwd=tmp_path)
    assert online_bci.load_model(tmp_path / "new.bci").scores["false_per_minute_budget"] == 0.25
    options = TrainDecodingOptions(false_per_minute=2.0)
    assert options.engine_settings(old).commands == old.commands_within(2.0) != old.commands


def test_a_model_that_keeps_no_signal_needs_its_own_recordings(days, tmp_path):
    old = tmp_path / "old.bci"
    online_bci.save_model(replace(online_bci.calibrate(days[0]), memory={}), old)
    command = ["train", "-o", tmp_path / "new.bci", "--from", days[1], "--start", old]
    assert_refused(run(*command), days[0].name, "--start-recordings")
    assert_refused(run(*command, "--start-recordings", days[1]), "is not a recording that")
    assert "right in 4 trials" in run(*command, "--start-recordings", days[0].parent).stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("-o old.bci --start old.bci", "would be lost"),
        ("-o a.bci --record old.xdf", "never overwritten"),
        ("-o a.bci --from old.xdf --bind tcp://127.0.0.1:5555", "needs no amplifier"),
        ("-o a.bci --from", "recordings follow"),
        ("-o a.bci --markers game --runs 2", "drop the protocol's options"),
    ],
)
def test_mistakes_are_refused_before_any_stream_is_sought(tmp_path, arguments, words):
    old = [tmp_path / "old.bci", tmp_path / "old.xdf"]
    for path in old:
        path.write_text("precious")
    assert_refused(run("train", *arguments.split(), cwd=tmp_path), words)
    assert sorted(tmp_path.iterdir()) == old and {p.read_text() for p in old} == {"precious"}


def children_of(process):
    return [child.pid for child in psutil.Process(process.pid).children()]


def is_gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


def assert_knows(model, path):
    """Both by its fingerprints, and by its memory alone, as with an earlier release's model."""
    recording = online_bci.read_recording(path)
    unmarked = replace(model, sources=({"name": "other.xdf"},))
    for each in (replace(model, memory={}), unmarked):
        assert own_trials(each, recording).sum() >= model.history[-1]["trials"]


def with_markers(folder, recording):
    """Training with no start model, on a fast replay. The learner's process is killed midway."""
    name, endpoint = f"amp-{secrets.token_hex(4)}", f"tcp://127.0.0.1:{free_port()}"
    (folder / "me.bci").write_bytes(b"yesterday's model")
    options = ["--stream", name, "--markers", f"{name}-markers", "--bind", endpoint]
    with (
        Client(endpoint) as frames,
        started("replay", recording, "--name", name, "--speed", "10", "--loop"),
        started("train", "-o", folder / "me.bci", *options) as process,
    ):

        def heard(**keys):
            frame = frames.latest()
            return frame and all(getattr(frame, key) == value for key, value in keys.items())

        wait_for(lambda: heard(detail=NO_MODEL, probabilities=None), 90)
        read_until(process.stdout, "After trial")
        assert_refused(
            run("train", "-o", folder / "me.bci", *options), "another command is writing"
        )
        os.kill(*children_of(process), signal.SIGKILL)
        wait_for(lambda: heard(status="ok"), 120)
        read_until(process.stdout, "right in")
        process.send_signal(signal.SIGINT)
        process.communicate()
    model = online_bci.load_model(folder / "me.bci")
    assert process.returncode == 0 and model.history[-1]["trials"] > 10
    assert model.scores["n_trials"] >= model.history[-1]["trials"] - 1
    assert [old.read_bytes() for old in folder.glob("me-before-*.bci")] == [b"yesterday's model"]
    (path,) = folder.glob("me-*.xdf")
    assert_knows(model, path)
    assert online_bci.calibrate(path).scores["n_trials"] >= model.scores["n_trials"] - 1


def killed(folder, start):
    """With --start. The amplifier is lost and comes back, and then comes `kill -9`."""
    before, path = start.read_bytes(), folder / "sitting.xdf"
    options = ["-o", folder / "new.bci", "--start", start, "--record", path, "--block", "0"]
    with (
        SimulatedAmplifier(f"amp-{secrets.token_hex(4)}") as amplifier,
        started("train", "--stream", amplifier.name, *options, *QUICK.split()) as process,
    ):
        read_until(process.stderr, "and training for about")
        read_until(process.stdout, "right in 1 trial (")
        amplifier.close()
        read_until(process.stdout, "No signal")
        with SimulatedAmplifier(amplifier.name):
            read_until(process.stdout, "right in 3 trials")
            wait_for((folder / "new.bci").exists, 90)
            (worker,) = children_of(process)
            process.kill()
    wait_for(lambda: is_gone(worker))
    assert online_bci.load_model(folder / "new.bci").scores["verdict"]
    assert len(online_bci.read_recording(path).cues) >= 3 and start.read_bytes() == before
    assert_knows(online_bci.load_model(folder / "new.bci"), path)
    with ModelOutput(folder / "new.bci"):  # the kill has left no lock
        pass


class Watcher:
    """A screen that notes the sitting's state."""

    def __init__(self, live):
        self.live, self.states = live, []

    def show(self, step, remaining_s):
        pass

    def show_no_signal(self):
        pass

    def tick(self):
        self.states.append(self.live.state)


def to_the_end(folder, start):
    """A simulated person follows the cues to the end of the free run."""
    protocol = ProtocolSettings(HANDS, 1, 1, 0.5, 4.0, 1.5, 0.0, 0.0, 0.0, seed=0)
    low_threshold = EngineSettings(commands=CommandSettings.at(0.6, 2))
    settings = SittingSettings(
        LearnerSettings(HANDS), lambda _: low_threshold, protocol=protocol, targets=2, silence_s=5.0
    )
    with (
        SimulatedAmplifier(f"amp-{secrets.token_hex(4)}") as person,
        ModelOutput(folder / "new.bci") as output,
    ):
        with LiveSource(
            choose_stream(Wanted(person.name)),
            folder / "sitting.xdf",
            settings,
            online_bci.load_model(start),
            output,
            on_step=lambda step: person.imagine(step and step.task),
        ) as live:
            wait_for(lambda: live.state.match)
            screen = Watcher(live)
            present(live.begin(), screen, threading.Event(), screen.tick)
        assert live.sitting.saved and not live.state.trouble
    cued = [state for state in screen.states if state.feedback and state.step.kind == "cue"]
    assert cued[0].step.trial == 1 and max(state.feedback for state in cued) > 0.2
    assert (live.state.score.scored, live.state.free_run.targets) == (2, 2)
    assert live.state.free_run.hits
    assert online_bci.load_model(folder / "new.bci").scores["n_trials"] == 32
    cues = online_bci.read_recording(folder / "sitting.xdf").cues
    assert [cue.rejected for cue in cues] == [False, False, True, True]
    frames = [json.loads(text) for text in texts_of(streams_of(folder / "sitting.xdf")["Frames"])]
    decided = [frame for frame in frames if frame["probabilities"]]
    assert len({frame["model_id"] for frame in decided}) > 1
    assert not [f for f in frames[frames.index(decided[0]) :] if f["status"] == "warming_up"]


@linux_only
def test_live_sittings(tmp_path_factory, days, start):
    with ThreadPoolExecutor() as pool:  # these run in real time, so run them in parallel
        for future in [
            pool.submit(scene, tmp_path_factory.mktemp(scene.__name__), given)
            for scene, given in ((with_markers, days[2]), (killed, start), (to_the_end, start))
        ]:
            future.result()


def test_a_terminal_draws_feedback_in_the_middle_whatever_the_class():
    settings = ProtocolSettings(HANDS, runs=1, trials=1, block_s=0)
    state = LiveState(None, True, True, None, Score(0, 0), (), None, None, None)

    def picture(step, feedback):
        console = Console(file=io.StringIO(), width=80, height=24, _environ={})
        live, now = Live(console=console), replace(state, step=step, feedback=feedback)
        screen = TrainScreen(lambda: now, settings, console, live)
        screen.show(step, 60)
        screen.refresh()
        console.print(live.renderable)
        return [row for row in console.file.getvalue().splitlines() if "█" in row]

    left, right = (step for step in plan(settings) if step.kind == "cue")
    assert picture(left, None) != picture(right, None)
    assert picture(left, 0.5) == picture(right, 0.5)
    sizes = ["".join(picture(left, value)).count("█") for value in (-0.8, 0, 0.4, 0.9)]
    assert sizes == sorted(set(sizes))
    assert {row.index("█") + row.rindex("█") for row in picture(left, 0.5)} == {79}
