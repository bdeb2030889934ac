"""A child process that ends with the console, however the console ends."""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path


class Child:
    """Runs a module, which must stop at the end of its standard input.

    The system closes that pipe even if this process is killed. `on_line` gets all that the child
    prints, from another thread.
    """

    def __init__(
        self,
        module: str,
        arguments: Sequence[str],
        on_line: Callable[[str], None],
        folder: Path | None = None,
    ) -> None:
        # The user's ONLINE_BCI_SERVE_* variables would change our daemon without the page knowing.
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("ONLINE_BCI_SERVE_")}
        self._process = subprocess.Popen(
            # -P: a Python file in the working folder must not shadow a library.
            [sys.executable, "-P", "-m", module, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            cwd=folder,
            env=inherited | {"PYTHONIOENCODING": "utf-8"},
            encoding="utf-8",
            errors="replace",
        )
        self._reader = threading.Thread(target=self._read, args=(on_line,), daemon=True)
        self._reader.start()

    @property
    def ended(self) -> bool:
        """True once it has exited, and all its lines have been passed on."""
        return not self._reader.is_alive()

    def close(self, grace_s: float = 5.0) -> None:
        assert self._process.stdin
        self._process.stdin.close()
        self._reader.join(grace_s)
        self._process.kill()
        self._reader.join()

    def _read(self, on_line: Callable[[str], None]) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                on_line(line.rstrip())
        self._process.wait()
