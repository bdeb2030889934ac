"""A user's estimator in the daemon."""

import os
import subprocess
from dataclasses import replace
from importlib.util import find_spec
from threading import Event

import numpy as np
import pytest

from online_bci import calibrate, save_model
from online_bci.live.watchdog import HungError, Watchdog
from tests.estimators import FAULT_FILE, Power
from tests.live.rig import PATIENT, Sender, Served, assert_same, expected_frames, unique
from tests.support import ROOT
from tests.training.small import sitting

EAGER = ("--threshold=0.3", "--release=0.01", "--pause=0", "--intent=0")


def test_an_error_passes_and_a_late_answer_is_dropped():
    watchdog, go_on = Watchdog(0.2), Event()
    with pytest.raises(ZeroDivisionError):
        watchdog(lambda: 1 / 0)
    for call in (lambda: go_on.wait() and np.zeros(1), lambda: np.ones(1)):
        with pytest.raises(HungError):
            watchdog(call)
    go_on.set()
    watchdog._newest.result(30)
    assert watchdog(lambda: np.ones(1)) == 1
    watchdog.close()


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    if not find_spec("skops"):
        pytest.skip("no estimators extra")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
        model = calibrate(sitting(trials=20), decoder=Power(), stride=3)
        save_model(model, path := tmp_path_factory.mktemp("own") / "own.bci")
        yield model, path


def test_live_frames_are_those_of_a_file(own):
    model, path = own
    signal, sender = sitting(1, 2).signal[:800], Sender(model.channels, rate_hz=100.0)
    with Served(path, "--stream", sender.name, "--trust", *PATIENT) as served:
        served.until_status("no_signal", 120)
        frames = served.feed(sender, signal, sizes=(7, 23), model_hz=100.0)
    assert_same(frames, expected_frames(model, signal))


@pytest.mark.parametrize("too_slow", [False, True])
def test_the_daemon_warns_of_an_estimator_that_was_too_slow(own, too_slow, tmp_path):
    model, path = own[0], tmp_path / "own.bci"
    save_model(replace(model, scores=model.scores | {"too_slow": too_slow}), path)
    with Served(path, "--stream", unique("absent"), "--trust") as served:
        served.until_status("no_signal", 120)
        assert ("commands will keep breaking off" in served.log) == too_slow


def test_a_hang_ends_the_command_and_holds_up_neither_frames_nor_the_end(
    own, tmp_path, monkeypatch
):
    model, path = own
    monkeypatch.setenv(FAULT_FILE, str(switch := tmp_path / "fault"))
    sender, signal = Sender(model.channels, rate_hz=100.0), sitting(1, 4).signal
    options = ("--stream", sender.name, "--trust", "--exit-with-stdin", *EAGER, *PATIENT)
    with Served(path, *options, stdin=subprocess.PIPE) as served:

        def feed(n_samples):
            return served.feed(sender, signal[sender.sent :][:n_samples], model_hz=100.0)

        served.until_status("no_signal", 120)
        for fault, reason in (
            ("hangs", "decoder_hung"),
            ("nan", "decoder_failed"),
            ("never returns", "decoder_hung"),
        ):
            while not feed(30)[-1]["command"]:
                pass
            switch.write_text(fault)
            frames = feed(120)[3:]  # the stride
            assert {(each["reason"], each["command"]) for each in frames} == {(reason, None)}
            switch.write_text("")
        served.process.communicate(timeout=30)
        assert served.process.returncode == 0
        assert "the estimator hangs" in served.log
