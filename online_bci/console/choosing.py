"""The board of the Use step: `choose` as a child process, and a simulated person who follows it."""

from collections.abc import Callable
from typing import Any

from online_bci.board.board_file import SHIPPED
from online_bci.console.connect import CommandProcess
from online_bci.console.folder import Folder
from online_bci.console.use import free_endpoint
from online_bci.console.wording import for_the_page
from online_bci.processes import Message

YES_NO = "yes_no"
BOARDS = tuple(dict.fromkeys([YES_NO, *SHIPPED]))  # beside the files in the folder

_USUAL_PORT = 5556  # of the choices, as for `choose` in a terminal


class BoardProcess(CommandProcess):
    """`online-bci choose --control`, on the frames at `endpoint`.

    `imagine` is told what a simulated person should imagine. That person wants each item in turn.
    """

    title, unshown = "board", ("notice",)

    def __init__(
        self,
        folder: Folder,
        board: str,
        endpoint: str,
        imagine: Callable[[str | None], None] | None = None,
    ) -> None:
        self._name, self._imagine = board, imagine
        self._ready: Message = {}
        self._state: Message = {}
        self._wanted: str | None = None
        options: dict[str, object] = {"endpoint": endpoint, "bind": free_endpoint(_USUAL_PORT)}
        options["board"] = board if board in SHIPPED else folder.path(board)
        super().__init__(["choose", "--control", "--no-browser"], options)

    def view(self) -> dict[str, Any]:
        state, error = self._state, self.last_words
        newest = _newest_choice(state)
        labels = {item["name"]: item["label"] for item in state.get("items", ())}
        return {
            "name": self._name,
            "url": self._ready.get("url"),
            "endpoint": self._ready.get("endpoint"),
            "error": error and for_the_page(error),
            "log": self.warnings,
            "phase": state.get("phase"),
            "asleep": state.get("asleep", False),
            "chosen": newest["label"] if newest and not newest["taken_back"] else None,
            "wanted": labels.get(self._wanted),
        }

    def close(self) -> None:
        super().close()
        if self._imagine:
            self._imagine(None)

    def _take(self, message: Message) -> None:
        super()._take(message)
        if message["type"] == "ready":
            self._ready = message
        elif message["type"] == "state":
            self._state = message
            if self._imagine:
                prompt = message["prompt"]
                self._wanted = _wanted(message)
                self._imagine(prompt.get(self._wanted) if message["cued"] else None)


def _newest_choice(state: Message) -> Message | None:
    choices: list[Message] = state.get("choices", [])
    return max(choices, key=lambda choice: choice["number"], default=None)


def _wanted(state: Message) -> str | None:
    """The next item in turn; where none is offered, as in waking, the first thing that is."""
    newest, prompt = _newest_choice(state), state["prompt"]
    plain = [item["name"] for item in state["items"] if not item["opens"]]
    offered = [name for name in plain if name in prompt] or list(prompt)
    if state["asking"]:
        return offered[0] if offered else None
    return offered[(newest["number"] if newest else 0) % len(offered)] if offered else None
