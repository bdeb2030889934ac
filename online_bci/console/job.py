"""Slow work in a process of its own, so that the page and the decoder run on."""

import json
import logging
from typing import Any

from online_bci.console.child import Child
from online_bci.console.folder import Folder

log = logging.getLogger(__name__)

_MOST_WARNINGS = 20


class Job:
    """Runs `module`, which calls `worker.work`, and merges the JSON updates that it prints.

    The job has succeeded if an update had a `result`.
    """

    def __init__(
        self, title: str, module: str, task: dict[str, Any], folder: Folder, **state: Any
    ) -> None:
        self._title = title
        self._state: dict[str, Any] = state | {"log": []}
        self._child = Child(module, [json.dumps(task)], self._on_line, folder.root)

    @property
    def busy(self) -> bool:
        return not self._child.ended

    def view(self) -> dict[str, Any]:
        lost = "ended without a result, perhaps for lack of memory; see the terminal."
        busy = self.busy  # read first: once it is False, the state is final
        view = self._state | {"busy": busy}
        return view if busy or "result" in view else {"error": f"{self._title} {lost}"} | view

    def close(self) -> None:
        self._child.close(grace_s=1.0)

    def _on_line(self, line: str) -> None:
        try:
            news = dict(json.loads(line))
        except (ValueError, TypeError):
            log.warning("%s: %s", self._title.lower(), line)
            return
        if "warning" in news:
            news = {"log": [*self._state["log"], news["warning"]][:_MOST_WARNINGS]}
        self._state = self._state | news
