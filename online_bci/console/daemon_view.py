"""The daemon in use: one that the console starts as `online-bci serve`, or one that it watches."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from online_bci.client import DEFAULT_ENDPOINT
from online_bci.console.curve import curve_of
from online_bci.console.daemon_process import DaemonProcess
from online_bci.console.decoding import Decoding, choices_for
from online_bci.console.monitor import Monitor
from online_bci.console.ports import listening_socket
from online_bci.console.replay_cues import ReplayCues
from online_bci.console.watcher import CueOf, Watcher
from online_bci.engine.model_file import load_model
from online_bci.errors import UserError
from online_bci.live.lsl.stream import Stream


class DaemonView:
    def __init__(self, endpoint: str, model_path: Path | None, cue_of: CueOf | None = None) -> None:
        """Watch the daemon at `endpoint`. Without `cue_of`, cues come from a replay's markers."""
        self._endpoint, self._model_path, self._demo = endpoint, model_path, bool(cue_of)
        self._model = load_model(model_path, memory=False) if model_path else None
        self._choices = choices_for(self._model) if self._model else {}
        self._in_force = {key: self._choices.get(key) for key in ("threshold", "curve")}
        self._decoding, self._restarting = Decoding(), False
        self._process: DaemonProcess | None = None
        self.stream: Stream | None = None  # known only if the daemon is ours
        self._cues = ReplayCues(self._model.classes if self._model else ())
        self._cue_of = cue_of or self._cues.cue_of
        try:
            self._watcher = self._new_watcher()
        except UserError:
            self._cues.close()
            raise

    @classmethod
    def start(
        cls, model_path: Path, monitor: Monitor, port: int | None, decoding: Decoding
    ) -> "DaemonView":
        view = cls(_endpoint(port), model_path)
        try:
            view._serve(monitor, decoding)
        except Exception:
            view.close()
            raise
        return view

    def change(self, monitor: Monitor, **changes: Any) -> None:
        """Start it again at the same address, with these fields of `Decoding` changed."""
        if self._process is None:
            raise UserError("this decoder was not started here; change its options in 'serve'")
        self._serve(monitor, replace(self._decoding, **changes))

    def view(self) -> dict[str, Any]:
        unknown = self._why_threshold_unknown()
        return {
            "endpoint": self._endpoint,
            "own": self._process is not None,
            "model": self._model_path and self._model_path.name,
            "classes": self._watcher.classes,
            **(dict.fromkeys(self._in_force) if unknown else self._in_force),
            "budget": self._decoding.false_per_minute,
            "dropped": self._decoding.drop_channels,
            "note": unknown or self._note(),
            "cued": self._demo or self._cues.found,
            "log": self._process.warnings if self._process else [],
        }

    def decision(self) -> dict[str, Any]:
        words = self._process and self._process.last_words
        if self._restarting:
            return {"status": "waiting", "detail": "Starting again."}
        return {"status": "stopped", "detail": words} if words else self._watcher.view()

    def close(self) -> None:
        if self._process:
            self._process.close()
        self._watcher.close()
        self._cues.close()

    def _new_watcher(self) -> Watcher:
        return Watcher(self._endpoint, self._model.classes if self._model else (), self._cue_of)

    def _serve(self, monitor: Monitor, decoding: Decoding) -> None:
        assert self._model
        assert self._model_path
        # May raise, so do it before stopping the running daemon.
        commands = decoding.commands_of(self._model)
        in_force = {"threshold": commands.threshold, "curve": curve_of(self._model, commands)}
        self._restarting = True
        try:
            if self._process:
                self._process.close()
                self._watcher.close()  # so that no old frame is shown beside the new threshold
                self._watcher = self._new_watcher()
            self._decoding, self._in_force, self.stream = decoding, in_force, monitor.stream
            self._process = DaemonProcess(
                self._model_path,
                bind=self._endpoint,
                stream=self.stream.name,
                host=self.stream.host,
                first_uid=self.stream.uid,  # not its source id, which may change at each start
                channel_names=",".join(monitor.cap.notes.names),
                **decoding.flags(),
            )
        finally:
            self._restarting = False

    def _why_threshold_unknown(self) -> str | None:
        """Why the threshold in force is not known, if it is not."""
        model, watcher = self._model, self._watcher
        if model is None:
            return "This decoder's model is not known, so its threshold cannot be shown."
        if watcher.model_id not in (None, model.id) or set(model.classes) != set(watcher.classes):
            return "This decoder's model is not the one chosen, so no threshold is shown."
        holds = self._choices["detector"] == "pause"
        if self._process or watcher.bounds.allow(model.commands.threshold, unexplained_holds=holds):
            return None
        return "This decoder does not run at its model's own threshold, so none is shown."

    def _note(self) -> str | None:
        if not self._choices["above_chance"]:
            return "This model is not above chance, so it gives no commands. Record more trials."
        notes = []
        if self._decoding.intent == 0 and self._choices["detector"]:
            notes.append("Nothing guards against commands at rest or with closed eyes.")
        elif self._choices["detector"] == "pause":
            notes.append("Commands are held back while the signal looks like a pause.")
        if self._process is None and not self._demo:
            notes.append("Options given to 'serve' may differ from the model's own, shown here.")
        return " ".join(notes) or None


def _endpoint(port: int | None) -> str:
    """The address to publish on. Without `port`: the clients' default if free, else any port."""
    address, _, usual = DEFAULT_ENDPOINT.rpartition(":")
    if port is not None and not 0 < port < 65536:
        raise UserError(f"{port} is not a port; give one from 1 to 65535")
    with listening_socket([port] if port else [int(usual), 0]) as probe:
        return f"{address}:{probe.getsockname()[1]}"
