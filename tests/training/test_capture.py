"""Over real LSL. Each sample's value is the time at which it was taken, on the LSL clock."""

import secrets
import threading
import time

import numpy as np
import pytest

from online_bci.acquisition import lsl
from online_bci.acquisition.lsl import Wanted, choose_stream, open_outlet
from online_bci.acquisition.replay import SimulatedAmplifier
from online_bci.training.cue_loop import Capture
from online_bci.training.protocol import ProtocolSettings, plan
from tests.acquisition.saved import channel_field, streams_of, texts_of
from tests.support import wait_for


class Clockwork:
    """An amplifier whose stamps are `ahead_s` ahead of the LSL clock. C3 holds the true time."""

    def __init__(self, name, labels=("C3", "C4"), ahead_s=0.0):
        channels = [{"label": label} for label in labels]
        outlet = open_outlet(name, "EEG", channels, rate_hz=250, format="double64")
        self.frozen, self._stop = False, threading.Event()
        self._thread = threading.Thread(
            target=self._send, args=(outlet, labels.index("C3"), ahead_s), daemon=True
        )
        self._thread.start()

    def _send(self, outlet, column, ahead_s):
        due = lsl.now()
        while not self._stop.wait(max(due - lsl.now(), 0)):
            chunk = np.zeros((5, 2))
            chunk[:, column] = due - np.arange(5)[::-1] / 250
            if not self.frozen:
                outlet.push_chunk(chunk, due + ahead_s)
            due += 5 / 250

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()


@pytest.fixture
def name():
    return f"amp-{secrets.token_hex(4)}"


def record_on(capture, seconds):
    until = capture.recorded_s + seconds
    wait_for(lambda: capture.recorded_s > until)


def test_unix_stamps_and_another_programs_markers_come_onto_one_clock(tmp_path, name):
    ahead_s = time.time() - lsl.now()
    cues = open_outlet(f"{name}-cues", "Markers", [{}], format="int32")
    with Clockwork(name, ahead_s=ahead_s):
        streams = choose_stream(Wanted(name)), choose_stream(Wanted(f"{name}-cues"), markers=True)
        with Capture(tmp_path / "a.xdf", streams[0], markers=streams[1], eog=["c4"]) as capture:
            record_on(capture, 0.5)
            given = lsl.now()
            cues.push_sample([769], given)
            cues.push_sample([770], given + ahead_s)
            wait_for(lambda: capture.relayed.total() == 2)
    saved = streams_of(tmp_path / "a.xdf")
    signal, markers = saved["EEG"], saved["Markers"]
    assert np.abs(signal["time_stamps"] - signal["time_series"][:, 0]).max() < 0.5
    np.testing.assert_allclose(np.diff(signal["time_series"][:, 0]), 1 / 250, atol=1e-6)
    assert texts_of(markers) == ["769", "770"]
    assert markers["time_stamps"][0] == pytest.approx(given, abs=0.02)
    # A marker stamped on the amplifier's clock lands on the right sample.
    at = np.interp(markers["time_stamps"][1], signal["time_stamps"], signal["time_series"][:, 0])
    assert at == pytest.approx(given, abs=0.05)
    assert "classes" not in markers["info"]["desc"][0]["online_bci"][0]
    assert channel_field(signal, "type") == [None, "EOG"]


def test_it_records_on_through_a_silence_and_a_restart_in_another_order(tmp_path, name):
    with Clockwork(name) as first:
        capture = Capture(tmp_path / "a.xdf", choose_stream(Wanted(name)), classes=["a", "b"])
        wait_for(lambda: capture.receiving)
        first.frozen = True
        wait_for(lambda: not capture.receiving)
        first.frozen = False
        wait_for(lambda: capture.receiving)
    with capture:
        wait_for(lambda: not capture.receiving)
        with Clockwork(name, ("C4", "C3")):
            record_on(capture, 0.2)
            marked = lsl.now()
            capture.mark("a", marked)
            capture.close()
    signal = streams_of(tmp_path / "a.xdf")["EEG"]
    np.testing.assert_allclose(signal["time_stamps"], signal["time_series"][:, 0], atol=0.1, rtol=0)
    assert (np.diff(signal["time_stamps"]) > 0.3).sum() == 2
    assert signal["time_stamps"][-1] > marked - 0.3


def test_the_simulated_person_follows_the_steps_and_is_marked_as_simulated(tmp_path, name):
    with SimulatedAmplifier(name) as person:
        told, generate = [], person._person.generate
        person._person.generate = lambda n, state: (told.append(state), generate(n, state))[1]
        with Capture(tmp_path / "a.xdf", choose_stream(Wanted(name))) as capture:
            steps = {s.label or s.kind: s for s in plan(ProtocolSettings(("feet", "tongue")))}
            for step, state in (("feet", "feet"), ("pause", None), ("eyes_closed", "eyes_closed")):
                person.imagine(steps[step].task)
                wait_for(lambda state=state: told[-1] == state)
            record_on(capture, 0.2)
    signal = streams_of(tmp_path / "a.xdf")["EEG"]
    assert signal["info"]["desc"][0]["online_bci"][0]["simulated"] == ["true"]
    assert channel_field(signal, "type") == ["EEG"] * 22 + ["EOG"] * 3
    np.testing.assert_allclose(np.diff(signal["time_stamps"]), 1 / 250, atol=1e-4)
