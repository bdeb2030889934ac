"""`online-bci serve` as a child process, for the console and the demo."""

import re
import time
from pathlib import Path

from online_bci.console.command_process import CommandProcess
from online_bci.errors import UserError


class DaemonProcess(CommandProcess):
    title = "decoder"

    def __init__(self, model_path: Path, **options: object) -> None:
        self._endpoint = ""
        super().__init__(["serve", str(model_path)], options)

    def check(self) -> None:
        if words := self.last_words:
            raise UserError(f"the daemon has stopped: {words}")

    def wait_for_endpoint(self) -> str:
        """Wait for the address that it logs, for a daemon that picks its own port."""
        while not self._endpoint:
            self.check()
            time.sleep(0.01)
        return self._endpoint

    def _on_line(self, line: str) -> None:
        # The frames carry this warning, and only while it applies.
        if not line.endswith("commands are off"):
            super()._on_line(line)
        if found := re.fullmatch(r"publishing .* on (tcp://\S+)", line):
            self._endpoint = found[1]
