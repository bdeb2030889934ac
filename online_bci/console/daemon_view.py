"""The daemon in use: one that the console starts as `online-bci serve`, or one that it watches."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from online_bci.client import DEFAULT_ENDPOINT
from online_bci.console.daemon_process import DaemonProcess
from online_bci.console.ports import listening_socket
from online_bci.console.watcher import CueOf, Watcher
from online_bci.engine.model_file import load_model
from online_bci.errors import UserError
from online_bci.live.lsl.stream import Stream


class DaemonView:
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
            self._model_id = model.id
            commands = model.commands.overridden(
                len(model.classes), threshold=threshold, intent=intent
            )
            self._model = replace(model, commands=commands)
        self._watcher = Watcher(endpoint, self._model.classes if self._model else (), cue_of)
        self._process: DaemonProcess | None = None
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
    ) -> "DaemonView":
        endpoint = _endpoint(port)
        view = cls(endpoint, model_path, threshold=threshold, intent=intent)
        view.stream = stream
        view._process = DaemonProcess(
            model_path,
            bind=endpoint,
            stream=stream.name,
            host=stream.host,
            first_uid=stream.uid,  # not its source id, which some senders change at each start
            threshold=threshold,
            intent=intent,
            channel_names=",".join(channel_names),
        )
        return view

    def view(self) -> dict[str, Any]:
        return {
            "endpoint": self._endpoint,
            "own": self._process is not None,
            "model": self._model_path and self._model_path.name,
            "classes": self._watcher.classes,
            "threshold": self._threshold(),
            "note": self._note(),
            "cued": self._cued,
            "log": self._process.warnings if self._process else [],
        }

    def decision(self) -> dict[str, Any]:
        if self._process and (words := self._process.last_words):
            return {"status": "stopped", "detail": words}
        return self._watcher.view()

    def close(self) -> None:
        if self._process:
            self._process.close()
        self._watcher.close()

    def _threshold(self) -> float | None:
        """None unless the frames come from the model that is known here."""
        if self._model and self._watcher.model_id in (None, self._model_id):
            alike = set(self._model.classes) == set(self._watcher.classes)
            return self._model.commands.threshold if alike else None
        return None

    def _note(self) -> str | None:
        if self._model is None:
            return "This decoder's model is not known, so its threshold cannot be shown."
        if self._threshold() is None:
            return "This decoder's model is not the one chosen, so no threshold is shown."
        if not self._model.above_chance:
            return "This model is not above chance, so it gives no commands. Record more trials."
        notes = []
        if self._model.intent and self._model.commands.intent:
            notes.append("Commands are held back while the signal looks like a pause.")
        if self._process is None and not self._cued:
            notes.append("Options given to 'serve' may differ from the model's own, shown here.")
        return " ".join(notes) or None


def _endpoint(port: int | None) -> str:
    """With no `port`: the usual one, where subscribers look by default, or else a free one."""
    address, _, usual = DEFAULT_ENDPOINT.rpartition(":")
    if port is not None and not 0 < port < 65536:
        raise UserError(f"{port} is not a port; give one from 1 to 65535")
    with listening_socket([port] if port else [int(usual), 0]) as probe:
        return f"{address}:{probe.getsockname()[1]}"
