"""`online-bci demo`."""

import math
import shutil
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import mkdtemp
from typing import TYPE_CHECKING, Annotated

from typer import Option

from online_bci.acquisition import lsl
from online_bci.cli.options import check_seconds
from online_bci.cli.output import progress_bar, say
from online_bci.client import Client
from online_bci.decoders.training import TRIAL_END_S
from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.processes import stop_requests

if TYPE_CHECKING:
    from online_bci.console.demo import Demo

_LINE_S = 0.25
_FIRST_DECISION_S = 45.0
_NAME_WIDTH = 11
_HEADING_EVERY = 40


def demo(
    seconds: Annotated[
        float | None, Option(metavar="N", help="Stop after N seconds of decoding, not at Ctrl-C.")
    ] = None,
    no_browser: Annotated[
        bool, Option("--no-browser", help="Print the decisions here, and open no console.")
    ] = False,
    bind: Annotated[
        str, Option(metavar="ENDPOINT", help="Where to publish frames; * takes a free port.")
    ] = "tcp://127.0.0.1:*",
    udp: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Also send frames to a game engine.")
    ] = None,
    websocket: Annotated[
        int | None,
        Option(min=1, max=65535, metavar="PORT", help="Also serve frames to web pages."),
    ] = None,
) -> None:
    """See it work on a simulated person: no hardware and no download."""
    check_seconds(seconds)
    lsl.keep_local()
    lsl.load()  # report a missing liblsl before the slow calibration
    say("Simulated person, not a recording: 22 EEG + 3 EOG channels at 250 Hz.")
    with ExitStack() as stack:
        stop = stack.enter_context(stop_requests())
        folder = stack.enter_context(_folder())
        with progress_bar() as draw:
            from online_bci.console.demo import running_demo

            def progress(step: str, done: float) -> None:
                if stop.is_set():
                    raise KeyboardInterrupt
                draw(step, done)

            try:
                running = stack.enter_context(
                    running_demo(folder, progress, bind=bind, udp=udp, websocket=websocket)
                )
            except UserError:
                # Ctrl-C also stops the daemon: raise KeyboardInterrupt then, not the daemon's
                # error.
                progress("", 1.0)
                raise
        scores = running.model.scores
        say(
            f"Calibrated on a first session of {scores['n_trials']} simulated trials: "
            f"cross-validated kappa {scores['cv_kappa']:.2f}."
        )
        say(scores["verdict"])
        say(f"A second session goes over LSL to the daemon; frames on {running.endpoint}")
        if no_browser:
            _print_decisions(running, seconds or math.inf, stop)
        elif not stop.is_set():
            _open_console(running, folder, seconds)


@contextmanager
def _folder() -> Iterator[Path]:
    """A temporary working folder, which stays if the user has put something into it."""
    folder = Path(mkdtemp(prefix="online-bci-demo-"))
    try:
        yield folder
    finally:
        from online_bci.console.demo import MODEL_NAME
        from online_bci.console.remembered import FILE_NAME

        if any(p.is_file() and p.name not in (MODEL_NAME, FILE_NAME) for p in folder.rglob("*")):
            say(f"Your files are in {folder}. Move them: the system clears such folders.")
        else:
            shutil.rmtree(folder, ignore_errors=True)


def _open_console(running: "Demo", folder: Path, seconds: float | None) -> None:
    from online_bci.console.server import Running, run_console

    def announce(url: str) -> None:
        say(f"The console is at {url} (Ctrl-C stops; --no-browser prints the decisions here).")
        say("Its folder is temporary: to record and calibrate for real, run 'online-bci console'.")

    watched = Running(
        running.endpoint, running.model_path, lambda frame: running.cue_at(frame.time)[0]
    )
    run_console(folder, seconds=seconds, running=watched, on_ready=announce)


def _print_decisions(running: "Demo", seconds: float, stop: threading.Event) -> None:
    """Four lines a second. `seconds` count from the first decision, however slow the start."""
    classes = running.model.classes
    started, next_line, n_lines = math.inf, 0.0, 0
    verdicts: list[bool] = []
    judged = False
    give_up = time.monotonic() + _FIRST_DECISION_S
    with Client(running.endpoint, timeout_s=2.0) as client:
        for frame in client:
            now = time.monotonic()
            if stop.is_set() or now >= started + seconds:
                break
            running.check()
            if frame.label is None and not n_lines:
                if now > give_up:
                    raise UserError(
                        f"the demo's daemon made no decision ({frame.detail or frame.status}); "
                        "let the firewall pass TCP and UDP on 127.0.0.1, which LSL needs"
                    )
                continue
            started = min(started, now)
            cue, after_s = running.cue_at(frame.time)
            if after_s >= TRIAL_END_S and not judged:
                verdicts.append(frame.label == cue)
            judged = after_s >= TRIAL_END_S
            if now >= next_line:
                if n_lines % _HEADING_EVERY == 0:
                    say("")
                    say(_columns("time", ("cue", "decision", "command"), classes))
                say(_line(now - started, cue, frame, classes))
                next_line, n_lines = max(next_line + _LINE_S, now + _LINE_S / 2), n_lines + 1
    if verdicts:
        say("")
        say(f"{sum(verdicts)} of {len(verdicts)} simulated cues decoded at {TRIAL_END_S} s.")


def _line(time_s: float, cue: str | None, frame: Frame, classes: tuple[str, ...]) -> str:
    decision = frame.label if frame.status == "ok" else f"({frame.status})"
    shares = (
        (f"{frame.probabilities[name]:.2f}" if frame.probabilities else "-").rjust(len(name))
        for name in classes
    )
    return _columns(f"{time_s:.1f} s", (cue or "-", decision or "-", frame.command or "-"), shares)


def _columns(time: str, names: Iterable[str], shares: Iterable[str]) -> str:
    return f"{time:>7}  " + " ".join([*(name.ljust(_NAME_WIDTH) for name in names), *shares])
