"""`online-bci listen`"""

import errno
import logging
import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated

from rich.console import Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text
from typer import Option

from online_bci.cli.options import Endpoint, Keys, check_seconds
from online_bci.cli.output import terminal
from online_bci.client import DEFAULT_ENDPOINT, Subscription
from online_bci.controllers.notices import Notices
from online_bci.errors import UserError, printable
from online_bci.frame import NO_COMMANDS, Frame

log = logging.getLogger(__name__)

# Warn after this long without frames; a frame that is delayed for longer is not printed.
_QUIET_S = 2.0
_SHOWN_S = 0.25  # a frame older than this is taken off the screen
_REDRAW_S = 0.05


def listen(
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    json: Annotated[
        bool, Option("--json", help="Print a line of JSON for each frame, as when piped.")
    ] = False,
    keys: Keys = None,
    count: Annotated[int | None, Option(min=1, metavar="N", help="Stop after N frames.")] = None,
    seconds: Annotated[
        float | None,
        Option(metavar="N", help="Stop after N seconds; it is an error if no frame came."),
    ] = None,
) -> None:
    """Show the daemon's frames: live bars on a terminal, JSON lines when piped."""
    check_seconds(seconds)
    try:
        subscription = Subscription(endpoint, keys, _QUIET_S)
    except ValueError as error:
        raise UserError(str(error)) from error
    with closing(subscription):
        events = _watch(subscription, endpoint, keys, seconds or math.inf, count)
        try:
            if json or not sys.stdout.isatty():
                _print_lines(events)
            else:
                _draw_bars(events, endpoint)
        except KeyboardInterrupt:
            return  # the usual way to stop


def _watch(
    subscription: Subscription, endpoint: str, keys: Path | None, seconds: float, count: int | None
) -> Iterator[Frame | None]:
    """Yields each frame, and None often while waiting. Warns once per gap in the frames."""
    started = heard = time.monotonic()
    n_frames, warned = 0, False
    while n_frames != count and (now := time.monotonic()) < started + seconds:
        if received := subscription.receive():
            if warned:
                log.info("receiving frames from %s", endpoint)
            n_frames, heard, warned = n_frames + 1, time.monotonic(), False
        elif not warned and now > heard + _QUIET_S:
            log.warning("%s", _why_silent(subscription, endpoint, keys))
            warned = True
        yield received[0] if received else None
    if not n_frames:
        raise UserError(_why_silent(subscription, endpoint, keys))


def _why_silent(subscription: Subscription, endpoint: str, keys: Path | None) -> str:
    if subscription.unreadable:
        advice = "what it sends is not this release's frames: check the port and both versions"
    elif keys:
        advice = "is 'online-bci serve' running there, with --keys that allow this client?"
    else:
        advice = "is 'online-bci serve' running there? If it has --keys, 'listen' needs them too"
    return f"no frames from {endpoint}; {advice}"


def _print_lines(events: Iterator[Frame | None]) -> None:
    told: list[str] = []
    notices = Notices()
    for frame in filter(None, events):
        for notice in notices.step(frame):
            notice.log(log)
        if frame.status == "ok":
            # Warn only of lasting conditions. Brief ones are in each frame's `detail`.
            notes = _filling(frame)
            for note in notes:
                if note not in told:
                    log.warning("%s", note)
            told = notes
        try:
            print(frame.to_json(), flush=True)
        except OSError as error:
            # Python flushes once more at exit, and would complain again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            if error.errno in (errno.EPIPE, errno.EINVAL):  # a closed pipe; on Windows, EINVAL
                return
            raise UserError(f"cannot write the frames: {error.strerror}") from error


def _draw_bars(events: Iterator[Frame | None], endpoint: str) -> None:
    newest, heard, drawn = None, -math.inf, -math.inf
    classes: list[str] = []  # kept through frames with no probabilities, so that nothing jumps
    notices = Notices()
    with Live(console=terminal(), auto_refresh=False) as screen:
        for frame in events:
            now = time.monotonic()
            if frame:
                newest, heard, classes = frame, now, list(frame.probabilities or classes)
                notices.step(frame)
            due = now > drawn + _REDRAW_S
            if frame or due:
                shown = newest if now < heard + _SHOWN_S else None
                view = _bars(shown, classes, endpoint, list(notices.standing.values()))
                screen.update(view, refresh=due)
                drawn = now if due else drawn


def _bars(frame: Frame | None, classes: list[str], endpoint: str, notices: list[str]) -> Group:
    if frame is None:
        heading, status = endpoint, "no frames"
    else:
        heading = f"{frame.source} (not live)" if frame.replayed else frame.source or endpoint
        status = frame.status
        if frame.detail and status != "ok":
            status += f": {frame.detail}"
    probabilities = (frame and frame.probabilities) or {}
    command = frame.command if frame else None
    table = Table.grid(padding=(0, 2))
    for name in classes:
        share = probabilities.get(name)
        colour = "green" if name == command else "cyan"
        table.add_row(
            Text(printable(name)),
            ProgressBar(1.0, share or 0.0, 40, complete_style=colour, finished_style=colour),
            Text("   -" if share is None else f"{share:4.0%}"),
        )
    # With good signal, `detail` says why there is no command. It is shown beside the command, so
    # that the heading does not flicker.
    why = f"  ({frame.detail})" if frame and frame.status == "ok" and frame.detail else ""
    # That a model gives no commands stands beside the command already.
    notes = [*(text for text in notices if text != NO_COMMANDS), *_filling(frame)] if frame else []
    return Group(
        Text.assemble(
            (printable(heading), "bold"),
            "  ",
            (printable(status), "green" if status == "ok" else "yellow"),
        ),
        table,
        Text.assemble("command: ", (printable(command or "none"), "bold"), printable(why)),
        *(Text(printable(note), "yellow") for note in notes),
    )


def _filling(frame: Frame) -> list[str]:
    names = ", ".join(frame.filled)
    return [f"filling in {names} from the other channels"] if names else []
