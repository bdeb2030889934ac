"""A BrainFlow headset: `online-bci bridge` as a child process, and the stream that it sends."""

import re
import secrets
import threading
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from online_bci.console.command_process import CommandProcess
from online_bci.console.monitor import Monitor
from online_bci.errors import UserError
from online_bci.live.lsl.discovery import Wanted, find_streams, the_one
from online_bci.live.sources.brainflow.boards import Board, list_boards

_POLL_S = 0.05


def headsets() -> list[dict[str, Any]]:
    """The boards that the page offers. Opens none. Raises UserError without BrainFlow."""
    return [asdict(board) | {"names_are_a_guess": board.names_are_a_guess} for board in _boards()]


def bridge_options(board: str, address: Mapping[str, str], channel_names: str) -> dict[str, str]:
    """The bridge's options for what the user filled in. `address` has a value for each flag."""
    chosen = next((each for each in _boards() if each.name == board), None)
    if chosen is None:
        raise UserError(f"no headset is called '{board}'; choose one from the list")
    given = {flag: text for flag, value in address.items() if (text := str(value).strip())}
    if other := [flag for flag in given if flag not in chosen.needs + chosen.takes]:
        raise UserError(f"headset '{board}' takes no {other[0]}")
    if missing := [flag for flag in chosen.needs if flag not in given]:
        raise UserError(f"headset '{board}' needs its {missing[0][2:].replace('-', ' ')}")
    names = ",".join(re.findall(r"[^,;\s]+", channel_names))
    return {"board": board, "channel_names": names} | {flag[2:]: given[flag] for flag in given}


class Headset(CommandProcess):
    """Wireless boards may take 30 s to connect, so `monitor` is None until the stream is up."""

    title = "headset"

    def __init__(self, options: Mapping[str, str]) -> None:
        self._board = options["board"]
        # A classroom may have many of one model.
        self.name = f"{self._board}-{secrets.token_hex(3)}"
        self.monitor: Monitor | None = None
        self._trouble: str | None = None
        self._sending, self._stop = threading.Event(), threading.Event()
        super().__init__(["bridge"], {**options, "name": self.name})
        self._thread = threading.Thread(target=self._connect, name="headset", daemon=True)
        self._thread.start()

    def view(self) -> dict[str, Any]:
        error = self.last_words or self._trouble
        return {
            "board": self._board,
            "connecting": not (self.monitor or error),
            "error": error,
            "log": self.warnings,
        }

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        if self.monitor:
            self.monitor.close()
        super().close()

    def _on_line(self, line: str) -> None:
        super()._on_line(line)
        if line.startswith("sending board "):
            self._sending.set()
        elif line == f"board '{self._board}' is back":
            self.warnings = []

    def _connect(self) -> None:
        while not (self.monitor or self.last_words or self._stop.wait(_POLL_S)):
            try:
                if self._sending.is_set() and (stream := the_one(find_streams(Wanted(self.name)))):
                    self.monitor = Monitor(stream) if stream.described else None
                    self._trouble = None if self.monitor else f"{stream} does not answer"
            except UserError as error:
                self._trouble = str(error)


def _boards() -> list[Board]:
    """BrainFlow's boards, except those that only relay another board's signal."""
    return [board for board in list_boards() if "--master-board" not in board.needs]
