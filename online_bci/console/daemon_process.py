"""`online-bci serve` as a child process, for the console and the demo."""

import re
import time
from pathlib import Path

from online_bci.console.child import Child
from online_bci.errors import UserError

_WARNINGS_KEPT = 3


class DaemonProcess:
    """Each of `options` that is given becomes the flag of that name."""

    def __init__(self, model_path: Path, **options: object) -> None:
        self.warnings: list[str] = []
        self._endpoint = self._last_line = ""
        flags = [
            f"--{name.replace('_', '-')}={value}"
            for name, value in options.items()
            if value not in (None, "")
        ]
        arguments = ["serve", str(model_path), "--exit-with-stdin", *flags]
        self._child = Child("online_bci", arguments, self._hear)

    @property
    def last_words(self) -> str | None:
        """Why it has ended; None while it runs."""
        if not self._child.ended:
            return None
        return self._last_line.partition("error: ")[2] or "The decoder's process has ended."

    def check(self) -> None:
        if words := self.last_words:
            raise UserError(f"the daemon has stopped: {words}")

    def wait_for_endpoint(self) -> str:
        """Where it publishes, for one that was left to choose its port."""
        while not self._endpoint:
            self.check()
            time.sleep(0.01)
        return self._endpoint

    def close(self) -> None:
        self._child.close()

    def _hear(self, line: str) -> None:
        self._last_line = line
        if line.startswith("warning: "):
            self.warnings = [*self.warnings, line.removeprefix("warning: ")][-_WARNINGS_KEPT:]
        elif found := re.fullmatch(r"publishing .* on (tcp://\S+)", line):
            self._endpoint = found[1]
