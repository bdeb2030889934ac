from contextlib import closing

from online_bci.console.use import Watcher
from online_bci.engine.engine import Engine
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
