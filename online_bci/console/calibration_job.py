"""A calibration under way in a process of its own, so that the page and the decoder run on."""

import json
import logging
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

from online_bci.console.child import Child
from online_bci.console.folder import Folder
from online_bci.decoders.registry import DECODERS
from online_bci.errors import UserError

log = logging.getLogger(__name__)

_MOST_WARNINGS = 20


class CalibrationJob:
    def __init__(
        self, folder: Folder, recordings: Sequence[str], decoder: str, events: str
    ) -> None:
        if not recordings:
            raise UserError("no recording is chosen; tick at least one")
        if decoder not in DECODERS:
            raise UserError(f"no decoder is called '{decoder}'; use {', '.join(DECODERS)}")
        names = [folder.name(folder.recording(name)) for name in recordings]
        folder.path(events.strip())  # the codes may be given as a file
        title = f"{PurePosixPath(names[0]).stem}-{decoder}"
        job = {
            "recordings": names,
            "decoder": decoder,
            "events": events.strip() or None,
            "model": folder.name(folder.new_model(title)),
        }
        self._state: dict[str, Any] = {"step": "Starting", "done": 0.0, "log": []}
        self._child = Child(
            "online_bci.console.calibration_worker", [json.dumps(job)], self._hear, folder.root
        )

    @property
    def busy(self) -> bool:
        return not self._child.ended

    def view(self) -> dict[str, Any]:
        lost = "Calibration ended without a result, perhaps for lack of memory; see the terminal."
        busy = self.busy  # first: once it is False, the state is final
        view = self._state | {"busy": busy}
        return view if busy or "result" in view else {"error": lost} | view

    def close(self) -> None:
        self._child.close(grace_s=1.0)

    def _hear(self, line: str) -> None:
        try:
            news = dict(json.loads(line))
        except (ValueError, TypeError):
            log.warning("calibration: %s", line)
            return
        if "warning" in news:
            news = {"log": [*self._state["log"], news["warning"]][:_MOST_WARNINGS]}
        self._state = self._state | news
