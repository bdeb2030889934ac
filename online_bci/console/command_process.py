"""An `online-bci` command run as a child process, with its warnings and its last error."""

from collections.abc import Mapping, Sequence

from online_bci.console.child import Child

_WARNINGS_KEPT = 3


class CommandProcess:
    """Each of `options` is passed as --name=value, unless it is None or empty."""

    title = "command"

    def __init__(self, arguments: Sequence[str], options: Mapping[str, object]) -> None:
        self.warnings: list[str] = []
        self._last_line = self._error = ""
        flags = [
            f"--{name.replace('_', '-')}={value}"
            for name, value in options.items()
            if value not in (None, "")
        ]
        self._child = Child("online_bci", [*arguments, "--exit-with-stdin", *flags], self._on_line)

    @property
    def last_words(self) -> str | None:
        """Why it has ended; None while it runs."""
        if not self._child.ended:
            return None
        words = self._error or self._last_line.partition("error: ")[2]
        return words or f"The {self.title}'s process has ended."

    def close(self) -> None:
        self._child.close()

    def _on_line(self, line: str) -> None:
        self._last_line = line
        if line.startswith("error: "):  # a native library may still print after it
            self._error = line.removeprefix("error: ")
        elif line.startswith("warning: "):
            self.warnings = [*self.warnings, line.removeprefix("warning: ")][-_WARNINGS_KEPT:]
