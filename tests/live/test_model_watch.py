"""A running daemon takes up another model, from its file or from another thread."""

import threading
from dataclasses import replace

import numpy as np

from online_bci import save_model
from online_bci.acquisition.lsl import Wanted
from online_bci.engine.engine import Engine
from online_bci.live.daemon import Daemon, DaemonSettings
from tests.live.rig import PATIENT, Sender, Served, assert_same, expected_frames
from tests.support import wait_for


def test_a_replaced_file_is_taken_up_and_a_bad_one_is_refused(model, eeg, tmp_path):
    path, sender = tmp_path / "me.bci", Sender((*model.channels, "spare"))
    signal = np.hstack([eeg[:2000], eeg[:2000, :1]])
    save_model(model, path)
    options = ("--stream", sender.name, "--watch", "--threshold", 1, *PATIENT)
    with Served(path, *options) as served:
        first = served.feed(sender, signal[:600])[-1]
        path.write_bytes(path.read_bytes()[:1000])
        served.until_logged("the new model is refused")
        save_model(replace(model, eeg=("absent", *model.eeg[1:])), path)
        served.until_logged("no channel absent")
        kept = served.feed(sender, signal[600:700])[-1]
        assert (kept["status"], kept["run_id"]) == ("ok", first["run_id"])

        eager = replace(model, commands=model.commands.overridden(4, threshold=0.3, intent=0))
        save_model(eager, path)
        served.until_logged(f"decoding with model {eager.id}")
        frames = served.feed(sender, signal[700:1400])
        assert (frames[0]["status"], frames[0]["model_id"]) == ("ok", eager.id)
        assert frames[0]["run_id"] != first["run_id"]
        assert not any(frame["command"] for frame in frames)  # the user's threshold still holds

        moved = replace(model, eeg=("spare", *model.eeg[1:]))
        save_model(moved, path)
        served.until_logged(f"decoding with model {moved.id}")
        sender.sent, sender.start = 0, sender.start + sender.sent / 250
        signal[:, 0] = 0  # the channel that the last model used
        frames = served.feed(sender, signal[1400:])
    wanted = expected_frames(moved, eeg[1400:2000])
    assert_same([f | {"command": None} for f in frames], [f | {"command": None} for f in wanted])


def test_the_loop_runs_in_a_thread_with_no_publisher_and_hands_over_the_signal(model, eeg):
    sender, stop = Sender(model.channels[::-1], unit="mV"), threading.Event()
    frames, pieces = [], []
    daemon = Daemon(
        Engine(model),
        DaemonSettings(Wanted(sender.name)),
        outputs=[frames.append],
        on_signal=lambda piece: pieces.append(piece.samples.copy()),
    )
    thread = threading.Thread(target=daemon.run, args=(stop,))
    thread.start()
    try:
        sender.await_consumer()
        sender.push(eeg[:100, ::-1] / 1e3)
        wait_for(lambda: sum(map(len, pieces)) == 100)
        daemon.use_model(other := replace(model, sharpness=2 * model.sharpness), new_run=False)
        wait_for(lambda: frames[-1].model_id == other.id)
    finally:
        stop.set()
        thread.join()
    np.testing.assert_allclose(np.vstack(pieces), eeg[:100])
    assert len({frame.run_id for frame in frames}) == 1
    assert frames[-1].status == "stopped"
