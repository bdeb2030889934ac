"""Which stream the daemon takes, at the start and after losing one."""

import signal
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace

import pytest

from online_bci import save_model
from online_bci.acquisition import wiring
from online_bci.acquisition.inlet import Inlet, StreamLostError
from online_bci.acquisition.lsl import Wanted, choose_stream
from online_bci.acquisition.wiring import Hints
from tests.live.rig import (
    PATIENT,
    Sender,
    Served,
    assert_same,
    expected_frames,
    marker_sender,
    unique,
)
from tests.support import ROOT, wait_for


@pytest.fixture
def private(model, tmp_path):
    """A model that no other test's stream fits, with labels or without, and its file."""
    model = replace(model, eeg=(unique("E"), *model.eeg[1:]))
    model = replace(model, source_channels=(*model.channels, *(f"E{i}" for i in range(52))))
    save_model(model, tmp_path / "private.bci")
    return model, tmp_path / "private.bci"


def test_doubt_at_the_start_is_refused_in_one_line(model, model_file):
    short = Sender([name for name in model.channels if name != "C3"])
    bare = Sender(17, kind="Data")
    twins = [Sender(model.channels, name=short.name + "2", source_id=key) for key in "ab"]
    with (
        Served(model_file, "--stream", short.name) as missing,
        Served(model_file, "--stream", bare.name) as unlabelled,
        Served(model_file, "--stream", twins[0].name) as ambiguous,
        Served(model_file, "--stream", twins[0].name, "--source-id", "b") as told,
    ):
        assert "has no channel C3;" in missing.refusal()
        assert "--channel-names" in unlabelled.refusal()
        assert "--source-id" in ambiguous.refusal()
        twins[1].await_consumer()
        assert not twins[0].outlet.have_consumers()
        assert told.process.poll() is None


def test_with_no_name_it_takes_the_one_live_stream_that_fits(private, eeg):
    model, model_file = private
    replay, misfit = Sender(model.channels, origin="replay"), Sender(["C3", "C4"])
    markers = marker_sender(unique())
    with Served(model_file, *PATIENT) as served:
        served.until_logged(f"'{replay.name}'")
        served.until_logged(f"'{misfit.name}'")
        live = Sender(model.channels)
        assert served.feed(live, eeg[:100])[0]["source"] == live.name
        assert not replay.outlet.have_consumers()
        assert not markers.have_consumers()
    other = Sender(model.channels)
    with Served(model_file) as served:
        line = served.refusal()
    assert all(word in line for word in (live.name, other.name, "--stream"))
    assert replay.name not in line


def test_it_follows_a_restart_but_never_an_impostor(model, model_file, eeg):
    first = Sender(model.channels)
    with Served(model_file, "--stream", first.name, *PATIENT) as served:
        served.feed(first, eeg[:600])
        first.close()
        served.until_status("no_signal")

        replay = Sender(model.channels, name=first.name, origin="replay")
        served.until(lambda frame: "is a replay" in frame["detail"])
        assert not replay.outlet.have_consumers()
        replay.close()
        short = Sender(model.channels[1:], name=first.name)
        served.until(lambda frame: "no channel Fz" in frame["detail"])
        short.close()

        again = Sender(model.channels[::-1], name=first.name, source_id="new", unit="mV")
        assert_same(served.feed(again, eeg[:700, ::-1] / 1e3), expected_frames(model, eeg[:700]))
        again.close()
        faster = Sender(model.channels, name=first.name, rate_hz=500)
        frames = served.feed(faster, eeg[:600].repeat(2, axis=0))
        assert (frames[-1]["sample"], frames[-1]["status"]) == (600, "ok")
    assert [frame["seq"] for frame in served.frames] == sorted({f["seq"] for f in served.frames})
    assert len({frame["run_id"] for frame in served.frames}) == 1


def test_a_stream_that_has_just_been_opened_is_not_called_silent(model, model_file):
    sender = Sender(model.channels)
    with Served(model_file, "--stream", sender.name) as served:
        wait_for(lambda: any(f["detail"] == "the stream is silent" for f in served.frames))
    details = list(dict.fromkeys(frame["detail"] for frame in served.frames))
    assert details[-2:] == ["the stream is starting", "the stream is silent"]


def test_a_namesake_that_ran_beside_the_amplifier_never_replaces_it(model, model_file, eeg):
    ours = Sender(model.channels)
    with Served(model_file, "--stream", ours.name, *PATIENT) as served:
        served.feed(ours, eeg[:100])
        theirs = Sender(model.channels, name=ours.name)
        time.sleep(2.2)  # longer than a sender takes to hand over to its own new outlet
        served.feed(ours, eeg[100:200])
        ours.close()
        served.until(lambda frame: "another person" in (frame["detail"] or ""))
        assert not theirs.outlet.have_consumers()


SENDER = """
import sys, time, numpy
from tests.live.rig import Sender
sender, rng = Sender(25, name=sys.argv[1]), numpy.random.default_rng(0)
while True:
    sender.outlet.push_chunk(rng.normal(0, 10, (10, 25)))
    time.sleep(0.04)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_frozen_amplifier_is_kept_until_a_successor_appears(model, model_file, eeg):
    name = unique()
    with (
        Served(model_file, "--stream", name) as served,
        subprocess.Popen([sys.executable, "-c", SENDER, name], cwd=ROOT) as process,
    ):
        try:
            served.until_status("warming_up")
            process.send_signal(signal.SIGSTOP)
            taken = served.until_status("no_signal")["sample"]
            seen = len(served.frames)
            wait_for(lambda: len(served.frames) > seen + 15)  # through a whole search
            process.send_signal(signal.SIGCONT)
            assert served.until_status("warming_up")["sample"] > taken  # the same connection

            process.send_signal(signal.SIGSTOP)
            served.until_status("no_signal")
            successor = Sender(model.channels, name=name)
            assert_same(served.feed(successor, eeg[:500]), expected_frames(model, eeg[:500]))
        finally:
            process.kill()


@pytest.mark.parametrize("described", [False, True])
def test_a_stream_that_is_seen_but_cannot_be_reached_is_logged(
    model, monkeypatch, caplog, described
):
    """A firewall may pass discovery, which is UDP, and stop the connection, which is TCP."""
    sender = Sender(model.channels)
    wanted = Wanted(sender.name)
    seen = replace(choose_stream(wanted, 60), described=described)

    def find_streams():
        time.sleep(0.01)
        return [seen]

    def unreachable(_, stream):
        raise StreamLostError(stream)

    monkeypatch.setattr(wiring, "find_streams", find_streams)
    monkeypatch.setattr(Inlet, "__init__", unreachable)
    with (
        caplog.at_level("INFO", "online_bci"),
        closing(wiring.follow_amplifier(lambda: model, wanted, Hints(), 0.25)),
    ):
        wait_for(lambda: "check its sender" in caplog.text)
