"""`serve --control`, spoken to as any program would: lines of JSON on its standard input."""

import json
import subprocess
from dataclasses import replace

import pytest

from online_bci import calibrate, save_model
from online_bci.engine.engine import Engine
from tests.live.rig import PATIENT, Sender, Served, assert_same, unique
from tests.support import COMMAND, wait_for

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}


def heard(served, kind):
    return next(m for m in map(json.loads, served.process.stdout) if m["type"] == kind)


def ask(served, line=None, **fields):
    served.process.stdin.write((line or json.dumps({"type": "set"} | fields).encode()) + b"\n")
    served.process.stdin.flush()
    return heard(served, "answer")


def test_a_change_keeps_the_run_and_the_adaptation(sessions, eeg, tmp_path):
    save_model(model := calibrate(sessions[0], decoder="riemann"), tmp_path / "m.bci")
    engine, sender = Engine(model), Sender(model.channels)
    commands = model.commands_within(4)
    options = ("--stream", sender.name, "--control", "--threshold", 0.99, *PATIENT)
    with Served(tmp_path / "m.bci", *options, **PIPES) as served:
        assert heard(served, "ready")["endpoint"] == served.endpoint
        served.feed(sender, eeg[:3000])
        assert ask(served, id="a", false_per_minute=4, drop_channels=["pz"]) == {
            "type": "answer",
            "id": "a",
            "error": None,
            "threshold": commands.threshold,
            "drop_channels": ["Pz"],
        }
        frames = served.feed(sender, eeg[3000:4000])
    assert len({frame["run_id"] for frame in served.frames}) == 1
    assert (frames[-1]["threshold"], frames[-1]["filled"]) == (commands.threshold, ["Pz"])
    engine.push(eeg[:3000])
    engine.adjust(commands=commands, drop_channels=["Pz"])
    assert_same(frames, [frame.to_dict() for frame in engine.push(eeg[3000:4000])])
    afresh = Engine(model, drop_channels=["Pz"]).push(eeg[3000:4000])[-1]
    assert frames[-1]["evidence"] != pytest.approx(afresh.evidence, rel=1e-3)


def test_bad_requests_change_nothing_and_none_forces_a_command(model, eeg, tmp_path):
    save_model(replace(model, above_chance=False), tmp_path / "poor.bci")
    sender = Sender(model.channels)
    bad = [
        *({key: 1e-9} for key in ("threshold", "release", "intent", "pause", "tolerate_bad")),
        *({"false_per_minute": x} for x in (0, -1, 61, float("nan"), 10**400, "1", True, None)),
        *({"drop_channels": x} for x in ("Pz", [1], [""], ["Pz,Cz"], ["\ud800"], model.channels)),
        {"force_commands": True},
        {"false_per_minute": 5, "drop_channels": ["nowhere"]},
        {"false_per_minute": 5, "command": "feet"},
        {"type": "command"},
        {"drop_channels": {"\0": [None, [10**12]]}},
        *({"line": line} for line in (b"[", b"[]", b"\xff", b'{"type": 1}', b"[" * 100_000)),
    ]
    options = ("--stream", sender.name, "--control", *PATIENT)
    with Served(tmp_path / "poor.bci", *options, **PIPES) as served:
        before = ask(served)
        assert (before["error"], before["threshold"]) == (None, model.commands.threshold)
        for request in bad:
            answer = ask(served, **request)
            assert answer["error"], request
            assert answer | {"error": None} == before
        lowest = ask(served, false_per_minute=60)["threshold"]
        assert lowest == pytest.approx(model.scores["curve"]["threshold"][0], abs=1e-6)
        frames = served.feed(sender, eeg[:3000])
        assert any(max(f["evidence"].values()) > lowest for f in frames if f["evidence"])
        assert not any(frame["command"] for frame in frames)


def test_a_reload_keeps_what_was_set_and_the_end_of_input_stops_it(model, tmp_path):
    save_model(model, path := tmp_path / "m.bci")
    with Served(path, "--stream", unique(), "--control", "--watch", **PIPES) as served:
        ask(served, false_per_minute=0.3)
        ask(served, drop_channels=["Cz"])
        save_model(other := replace(model, sharpness=2 * model.sharpness), path)
        frame = served.until(lambda frame: frame["model_id"] == other.id)
        assert frame["threshold"] == other.commands_within(0.3).threshold
        assert (frame["filled"], frame["reason"]) == (["Cz"], "no_amplifier")
        served.process.stdin.close()
        served.process.stdin = None
        assert served.process.wait(30) == 0
        wait_for(lambda: served.frames[-1]["status"] == "stopped")


def test_without_the_flag_no_request_is_heard(model, model_file):
    with Served(model_file, "--stream", unique(), "--exit-with-stdin", **PIPES) as served:
        served.until_status("no_signal")
        printed, _ = served.process.communicate(b'{"type": "set", "false_per_minute": 5}\n', 30)
        wait_for(lambda: served.frames[-1]["status"] == "stopped")
    assert printed == b""
    assert {frame["threshold"] for frame in served.frames} == {model.commands.threshold}


def test_a_refusal_to_start_is_a_message_too(tmp_path):
    command = [COMMAND, "serve", tmp_path / "none.bci", "--control"]
    result = subprocess.run(command, input=b"", capture_output=True, check=False)
    message = json.loads(result.stdout)
    assert (result.returncode, message["type"], message["level"]) == (1, "log", "error")
    assert "none.bci" in message["text"]
