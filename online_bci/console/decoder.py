"""The daemon in use: one that the console starts as `online-bci serve`, or one that it watches."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from online_bci.client import DEFAULT_ENDPOINT
from online_bci.console.child import Child
from online_bci.console.ports import listening_socket
from online_bci.console.watcher import CueOf, Watcher
from online_bci.engine.model_file import load_model
from online_bci.errors import UserError
from online_bci.live.lsl.stream import Stream

_WARNINGS_SHOWN = 3


class Decoder:
    def __init__(
        self,
        endpoint: str,
        model_path: Path | None,
        cue_of: CueOf | None = None,
        threshold: float | None = None,
        intent: float | None = None,
    ) -> None:
        """Watch the daemon at `endpoint`."""
        self._endpoint, self._model_path, self._cued = endpoint, model_path, bool(cue_of)
        self._model = None
        if model_path:
            model = load_model(model_path)
            commands = model.commands.overridden(
                len(model.classes), threshold=threshold, intent=intent
            )
            self._model = replace(model, commands=commands)
        self._watcher = Watcher(endpoint, self._model, cue_of)
        self._child: Child | None = None
        self._warnings: list[str] = []
        self._last_line = ""
        self.stream: Stream | None = None  # known only if the daemon is ours

    @classmethod
    def start(
        cls,
        model_path: Path,
        stream: Stream,
        channel_names: Sequence[str],
        port: int | None,
        threshold: float | None,
        intent: float | None,
    ) -> "Decoder":
        endpoint = _endpoint(port)
        decoder = cls(endpoint, model_path, threshold=threshold, intent=intent)
        options = {
            "bind": endpoint,
            "stream": stream.name,
            "host": stream.host,
            "source-id": stream.source_id,
            "threshold": threshold,
            "intent": intent,
            "channel-names": ",".join(channel_names),
        }
        arguments = ["serve", str(model_path), "--exit-with-stdin"]
        arguments += [
            f"--{name}={value}" for name, value in options.items() if value not in (None, "")
        ]
        decoder.stream, decoder._child = stream, Child("online_bci", arguments, decoder._hear)
        return decoder

    def view(self) -> dict[str, Any]:
        return {
            "endpoint": self._endpoint,
            "own": self._child is not None,
            "model": self._model_path and self._model_path.name,
            "classes": self._watcher.classes,
            "threshold": self._watcher.threshold,
            "note": self._note(),
            "cued": self._cued,
            "log": self._warnings,
        }

    def decision(self) -> dict[str, Any]:
        if self._child and self._child.ended:
            said = self._last_line.partition("error: ")[2]
            return {"status": "stopped", "detail": said or "The decoder's process has ended."}
        return self._watcher.view()

    def close(self) -> None:
        if self._child:
            self._child.close()
        self._watcher.close()

    def _note(self) -> str | None:
        if self._model is None:
            return (
                "This decoder's model is not known, so its evidence and threshold cannot be shown."
            )
        if self._watcher.threshold is None:
            return "This decoder has other classes than the model chosen, so no evidence is shown."
        if not self._model.above_chance:
            return "This model is not above chance, so it gives no commands. Record more trials."
        notes = []
        if self._model.intent and self._model.commands.intent:
            notes.append("Commands are held back while the signal looks like a pause.")
        if self._child is None and not self._cued:
            notes.append("Options given to 'serve' may differ from the model's own, shown here.")
        return " ".join(notes) or None

    def _hear(self, line: str) -> None:
        self._last_line = line
        if line.startswith("warning: "):
            self._warnings = [*self._warnings, line.removeprefix("warning: ")][-_WARNINGS_SHOWN:]


def _endpoint(port: int | None) -> str:
    """With no `port`: the usual one, where subscribers look by default, or else a free one."""
    address, _, usual = DEFAULT_ENDPOINT.rpartition(":")
    if port is not None and not 0 < port < 65536:
        raise UserError(f"{port} is not a port; give one from 1 to 65535")
    with listening_socket([port] if port else [int(usual), 0]) as probe:
        return f"{address}:{probe.getsockname()[1]}"
