"""A simulated session running through the real daemon, over LSL and ZeroMQ on this machine."""

import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from online_bci.acquisition.lsl import SignalOutlet
from online_bci.acquisition.replay import replay
from online_bci.calibration.calibrate import calibrate
from online_bci.console.use import DaemonProcess
from online_bci.engine.model import Model
from online_bci.engine.model_file import save_model
from online_bci.processes import in_background
from online_bci.recordings.simulator import simulate_session

MODEL_NAME = "simulated.bci"
_IMAGERY_S = 4.0
_PAUSE_S = 3.0  # short, so that the first cue comes soon after the first window is full
_START_S = 60.0


class _CuedOutlet(SignalOutlet):
    """Remembers its last cues, to be shown beside the decisions."""

    cues: tuple[tuple[str, float], ...] = ()

    def mark(self, text: str, time: float) -> None:
        self.cues = ((text, time), *self.cues[:3])
        super().mark(text, time)


@dataclass(frozen=True, eq=False)
class Demo:
    model: Model
    model_path: Path
    endpoint: str
    check: Callable[[], None]  # raises if the daemon has ended
    _outlet: _CuedOutlet

    def cue_at(self, time: float) -> tuple[str | None, float]:
        """The class being imagined at a frame's `time`, and for how many seconds by then."""
        for label, given in self._outlet.cues:
            if 0 <= time - given <= _IMAGERY_S:
                return label, time - given
        return None, 0.0


@contextmanager
def running_demo(
    folder: Path, progress: Callable[[str, float], None], **outputs: object
) -> Iterator[Demo]:
    """Calibrate on one simulated session, and decode a second until the block ends.

    `outputs` are options of `serve`, such as `bind`.
    """
    progress("Simulating", 0.0)
    first = simulate_session(session=0, trials_per_class=16, imagery_s=_IMAGERY_S, pause_s=_PAUSE_S)
    second = simulate_session(
        session=1, trials_per_class=8, imagery_s=_IMAGERY_S, pause_s=_PAUSE_S, block_s=0
    )
    model, model_path = calibrate(first, progress=progress), folder / MODEL_NAME
    save_model(model, model_path)
    name, stop = f"simulated-{secrets.token_hex(3)}", threading.Event()
    with ExitStack() as stack:
        outlet = stack.enter_context(
            _CuedOutlet(name, second.channels, second.rate_hz, eog=second.eog, origin="simulation")
        )
        sender = in_background(
            "replay", lambda: replay(second, outlet, stop=stop, loop=True, wait_s=_START_S)
        )
        stack.callback(sender.join)
        stack.callback(stop.set)
        daemon = DaemonProcess(model_path, stream=name, **outputs)
        stack.callback(daemon.close)
        yield Demo(model, model_path, daemon.wait_for_endpoint(), daemon.check, outlet)
