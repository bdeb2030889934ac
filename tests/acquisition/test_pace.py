"""Senders at real pace that fall behind, pause, burst or lie about their rate, over real LSL.

They all run at once. test_stamps.py has the same faults in many more forms, on a made-up clock.
"""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from online_bci.acquisition import lsl
from tests.live.rig import Sender, Served
from tests.subscribing import EAGER
from tests.support import assert_refused, run

UNIX = 1.7e9


class Paced:
    """Sends hop after hop, and records how late each one was when it was sent."""

    def __init__(self, sender, served, eeg, stamp):
        self.sender, self.served, self.eeg, self.stamp = sender, served, eeg, stamp
        self.taken_at = self.free_at = lsl.now()
        self.behind_s = {}

    def send(self, *, until, rate_hz=250, link=1000.0, burst=1):
        deadline = time.monotonic() + 60
        while not until():
            assert time.monotonic() < deadline, self.served.frames[-1]
            self.taken_at += 10 * burst / rate_hz
            self.free_at = max(self.free_at + 10 * burst / rate_hz / link, self.taken_at)
            time.sleep(max(self.free_at - lsl.now(), 0))
            rows = np.arange(self.sender.sent, self.sender.sent + 10 * burst)
            true = self.taken_at - (rows[-1] - rows) / rate_hz
            self.behind_s[rows[-1] + 1] = lsl.now() - self.taken_at
            self.sender.push(self.eeg[rows % len(self.eeg)], lambda n, t=true: self.stamp(t, n))

    def detail(self, words):
        """The newest frame detail that contains `words`, once they are in the log too."""
        details = (frame["detail"] or "" for frame in reversed(self.served.frames))
        return words in self.served.log and next((d for d in details if words in d), None)

    def reasons(self, words):
        return {f["reason"] for f in self.served.frames if words in (f["detail"] or "")}

    def decodes(self, ratio=1):
        last = self.served.frames[-1]
        return last["status"] == "ok" and last["sample"] > ratio * self.sender.sent - 100


def slow_link(paced):
    paced.send(until=paced.decodes)
    paced.send(link=0.6, until=lambda: paced.detail("the link is too slow"))
    paced.send(link=0.6, until=lambda: paced.free_at - paced.taken_at > 1.5)
    paced.send(link=3, until=lambda: paced.free_at == paced.taken_at and paced.decodes())
    ages_s = [paced.behind_s[f["sample"]] for f in paced.served.frames if f["probabilities"]]
    assert max(ages_s) < 0.6
    assert paced.reasons("the link is too slow") == {"slow_link"}


def counting_pause(paced):
    paced.send(until=lambda: paced.served.frames[-1]["command"])
    paused_at = paced.sender.sent
    paced.taken_at += 3
    paced.send(until=lambda: paced.sender.sent > paused_at + 100 and paced.decodes())
    after = [frame for frame in paced.served.frames if frame["sample"] > paused_at]
    assert next(frame for frame in after if frame["probabilities"])["sample"] >= paused_at + 500
    assert "warming_up" in {frame["status"] for frame in after}


def bursts(paced):
    paced.send(burst=11, until=lambda: paced.detail("--signal-timeout"))
    assert float(re.search(r"bursts ([\d.]+) s apart", paced.detail("bursts"))[1]) >= 0.4
    assert paced.reasons("bursts") == {"bursts"}


def wrong_rate(rate_hz):
    def script(paced):
        paced.send(rate_hz=rate_hz, until=lambda: paced.detail("give --rate"))
        declared, measured = map(int, re.findall(r"(\d+) Hz", paced.detail("give --rate")))
        assert (declared, measured) == (250, pytest.approx(rate_hz, rel=0.1))
        assert paced.reasons("its rate is wrong") == {"wrong_rate"}
        seen, sent = len(paced.served.frames), paced.sender.sent
        paced.send(rate_hz=rate_hz, until=lambda: paced.sender.sent > sent + 100)
        assert not any(frame["probabilities"] for frame in paced.served.frames[seen:])

    return script


def rate_given(paced):
    paced.send(rate_hz=125, until=lambda: paced.sender.sent > 1200 and paced.decodes(ratio=2))
    assert "--rate" not in paced.served.log


CASES = {
    "slow link": (slow_link, lambda true, _: true),
    "slow link on a device's clock": (slow_link, lambda true, _: true + UNIX),
    "counting sender's pause": (counting_pause, lambda _, counted: counted),
    "bursts": (bursts, lambda true, _: true),
    "125 Hz": (wrong_rate(125), lambda true, _: true),
    "500 Hz, counted": (wrong_rate(500), lambda _, counted: counted),
    "rate given": (rate_given, lambda _, counted: counted, "--rate=125"),
}


def test_no_old_frame_goes_out_and_each_fault_is_named(model, model_file, eeg):
    def play(script, stamp, *options):
        sender = Sender(model.channels)
        with Served(model_file, "--stream", sender.name, *EAGER, *options) as served:
            served.until_logged("decoding stream")
            served.until_status("no_signal")
            script(Paced(sender, served, eeg[:5000], stamp))

    with ThreadPoolExecutor(len(CASES)) as pool:
        outcomes = {name: pool.submit(play, *case) for name, case in CASES.items()}
    for name, outcome in outcomes.items():
        print(name)
        outcome.result()


def test_an_impossible_rate_is_refused(model_file):
    assert_refused(run("serve", model_file, "--rate", "nan"), "--rate", "between")
