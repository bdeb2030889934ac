import json
from contextlib import closing

from online_bci.console.record import now
from online_bci.console.use import Watcher
from online_bci.engine.engine import Engine
from online_bci.frame import Frame
from tests.support import free_port


def test_the_evidence_shown_is_the_evidence_that_the_engine_acted_on(model, sessions):
    engine, signal = Engine(model), sessions[1].signal
    start, commands = sessions[1].cues[0].sample, set()
    with closing(Watcher(f"tcp://127.0.0.1:{free_port()}", model, None)) as watcher:
        watcher.classes = model.classes[::-1]
        for sample in range(start, start + 15_000, 10):
            (frame,) = engine.push(signal[sample : sample + 10])
            watcher._take(frame, float("inf"))
            evidence = watcher.view()["evidence"]
            if frame.probabilities is None:
                assert evidence is None
                continue
            assert evidence == [frame.evidence[name] for name in watcher.classes]
            if frame.command and frame.command_id not in commands:
                commands.add(frame.command_id)
                assert evidence[watcher.classes.index(frame.command)] >= model.commands.threshold
    assert commands


def test_warnings_and_a_lasting_hold_are_told_with_the_pages_own_remedy(model, eeg):
    good = Engine(model).push(eeg[:1000])[-1].to_dict()
    held = {"reason": "closed_eyes", "detail": "alpha", "warnings": ["muscle"]}
    with closing(Watcher(f"tcp://127.0.0.1:{free_port()}", model, None)) as watcher:
        for hop in range(150):
            frame = Frame.from_json(json.dumps(good | held | {"time": hop / 25}))
            watcher._take(frame, float("inf"))
            notices = watcher.view()["notices"]
            assert "muscle" in notices
            assert hop > 50 or "held_back" not in notices
    assert notices["held_back"].endswith("recalibrate in Train")


def test_bridged_electrodes_are_named_with_their_own_remedy(model, eeg):
    bridged = eeg[:5000].copy()
    bridged[:, model.channels.index("C1")] = bridged[:, model.channels.index("C3")]
    frame = Engine(model).push(bridged)[-1]
    with closing(Watcher(f"tcp://127.0.0.1:{free_port()}", model, None)) as watcher:
        watcher._take(frame, now() + 60)
        shown = watcher.view()
    assert set(shown["failing"]["channels"]) == {"C1", "C3"}
    assert "gel" in shown["cause"]
    assert "--" not in shown["cause"]
