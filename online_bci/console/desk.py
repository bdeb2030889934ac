"""All that the console has going on, and what a page may ask of it. Every tab sees the same."""

import secrets
import threading
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from online_bci.console.calibration_job import CalibrationJob
from online_bci.console.cap import Cap
from online_bci.console.clock import PageClock
from online_bci.console.daemon_view import DaemonView
from online_bci.console.folder import Folder
from online_bci.console.monitor import Monitor
from online_bci.console.page_session import PageSession
from online_bci.decoders.registry import DECODERS
from online_bci.errors import UserError
from online_bci.frame import REST
from online_bci.live.lsl.discovery import Wanted, choose_stream, find_streams
from online_bci.live.lsl.stream import Stream
from online_bci.live.sources.simulated import SimulatedAmplifier
from online_bci.sessions.capture import Capture
from online_bci.sessions.cued_protocol import ProtocolSettings, Step

_CLASSES = ("left_hand", "right_hand", "feet", "tongue", "both_hands", REST)
_PROPOSED = ProtocolSettings((*ProtocolSettings().classes, REST))
_LOOK_EVERY_S = 0.5


class Desk:
    """Requests may take seconds, and come one at a time; `view` is quick, and safe beside them."""

    def __init__(self, folder: Folder, daemon: DaemonView | None = None) -> None:
        self.folder = folder
        self.monitor: Monitor | None = None
        self.session: PageSession | None = None
        self.page_step: dict[PageClock, str] = {}  # the step that each open page shows
        self._daemon = daemon
        self._calibration: CalibrationJob | None = None
        self._person: SimulatedAmplifier | None = None
        self._imagined: str | None = None
        self._streams: list[Stream] = []
        self._search_trouble: str | None = None
        self._files = folder.listing()
        self._options = {
            "folder": str(folder.root),
            "classes": _CLASSES,
            "decoders": list(DECODERS),
            "protocol": asdict(_PROPOSED),
        }
        self._closing = threading.Event()
        self._lookout = threading.Thread(target=self._look, name="lookout", daemon=True)
        self._lookout.start()

    def view(self, page: PageClock) -> dict[str, Any]:
        monitor, session, daemon, person = self.monitor, self.session, self._daemon, self._person
        calibration = self._calibration
        listed = ("uid", "name", "host", "n_channels", "rate_hz", "origin")
        streams = [s for s in self._streams if not (person and s.name == person.name)]
        return {
            "options": self._options,
            "files": self._files,
            "streams": [{key: getattr(stream, key) for key in listed} for stream in streams],
            "search_trouble": self._search_trouble,
            "source": monitor and monitor.view() | {"simulated": person is not None},
            "quality": monitor and monitor.qualities,
            "recording": session and session.view(page),
            "calibration": calibration and calibration.view(),
            "decoder": daemon and daemon.view() | {"simulated": bool(person and daemon.stream)},
            "decision": daemon and daemon.decision(),
            "imagined": self._imagined,
        }

    def connect(self, uid: str) -> None:
        stream = next((stream for stream in self._streams if stream.uid == uid), None)
        if stream is None or not stream.described:
            raise UserError("that stream does not answer any more; check its sender")
        if not (self.monitor and self.monitor.stream.uid == uid):
            self._check_idle()
            self._change_source(Monitor(stream), None)

    def simulate(self) -> None:
        if self._person:
            return
        self._check_idle()
        person = SimulatedAmplifier(f"simulated-{secrets.token_hex(3)}")
        person.start()
        try:
            self._change_source(Monitor(choose_stream(Wanted(person.name))), person)
        except UserError:
            person.close()
            raise

    def name_channels(self, names: list[str], kinds: list[str]) -> None:
        monitor = self._connected()
        self._check_idle()
        monitor.set_cap(Cap.named(monitor.stream, names, kinds))

    def plan(self, protocol: dict[str, Any]) -> dict[str, Any]:
        settings = _settings(protocol)
        return {"n_trials": settings.n_trials, "duration_s": settings.duration_s}

    def record(self, page: PageClock, protocol: dict[str, Any], name: str) -> None:
        monitor, settings = self._sending(), _settings(protocol)
        self._check_not_recording()
        path, notes = self.folder.new_recording(name), monitor.cap.notes
        capture = Capture(
            path, monitor.stream, classes=settings.classes, channel_names=notes.names, eog=notes.eog
        )
        self._imagined = None
        self.session = PageSession(capture, self.folder.name(path), settings, page, self._act)

    def resume(self, page: PageClock) -> None:
        if self.session:
            self.session.resume(page)

    def stop_recording(self) -> None:
        if self.session:
            self.session.stop()

    def calibrate(self, recordings: list[str], decoder: str, events: str) -> None:
        self._check_not_recording()
        if self._calibration and self._calibration.busy:
            raise UserError("a calibration is under way; wait for it, or cancel it")
        before = self._calibration
        self._calibration = CalibrationJob(self.folder, recordings, decoder, events)
        if before:
            before.close()

    def cancel_calibration(self) -> None:
        calibration, self._calibration = self._calibration, None
        if calibration:
            calibration.close()

    def serve(self, model: str, port: int | None, threshold: float | None, hold: bool) -> None:
        monitor, path = self._sending(), self.folder.path(model)
        self.stop_decoder()
        self._daemon = DaemonView.start(
            path, monitor.stream, monitor.cap.notes.names, port, threshold, None if hold else 0.0
        )

    def watch(self, endpoint: str, model: str) -> None:
        daemon = DaemonView(endpoint.strip(), self.folder.path(model) if model else None)
        self.stop_decoder()
        self._daemon = daemon

    def stop_decoder(self) -> None:
        daemon, self._daemon = self._daemon, None
        if daemon:
            daemon.close()
            with suppress(UserError):
                self.imagine(None)

    def imagine(self, name: str | None) -> None:
        if self._person is None:
            raise UserError("only the simulated person can be told what to imagine")
        self._check_not_recording()
        self._person.imagine(name)
        self._imagined = name

    def close(self) -> None:
        self._closing.set()
        self.stop_recording()
        self.stop_decoder()
        self.cancel_calibration()
        self._change_source(None, None)
        self._lookout.join()

    def _connected(self) -> Monitor:
        if self.monitor is None:
            raise UserError("no amplifier is connected; choose one in step 1")
        return self.monitor

    def _sending(self) -> Monitor:
        if (monitor := self._connected()).silent:
            raise UserError(f"no samples come from {monitor.stream}; check the amplifier")
        return monitor

    def _act(self, step: Step | None) -> None:
        if self._person:
            self._person.imagine(step.task if step else None)

    def _check_not_recording(self) -> None:
        if self.session and not self.session.over:
            raise UserError("a recording is under way; stop it first")

    def _check_idle(self) -> None:
        self._check_not_recording()
        if self._daemon and self._daemon.stream:
            raise UserError("the decoder is using this amplifier; stop it in step 4 first")

    def _change_source(self, monitor: Monitor | None, person: SimulatedAmplifier | None) -> None:
        before = (self.monitor, self._person)
        self.monitor, self._person, self._imagined = monitor, person, None
        for part in before:
            if part:
                part.close()

    def _look(self) -> None:
        """Searches the network and the folder, each only while some page shows the result."""
        while not self._closing.wait(_LOOK_EVERY_S):
            steps = set(self.page_step.copy().values())
            if "calibrate" in steps or ("use" in steps and not self._daemon):
                self._files = self.folder.listing()
            if "connect" in steps:
                try:
                    self._streams = [stream for stream in find_streams() if stream.is_signal]
                except UserError as error:
                    self._search_trouble = str(error)


def _settings(protocol: dict[str, Any]) -> ProtocolSettings:
    if not all(isinstance(protocol[key], int) for key in ("runs", "trials")):
        raise UserError("runs and trials are counted in whole numbers")
    others = {key: value for key, value in protocol.items() if key != "classes"}
    return ProtocolSettings(tuple(protocol["classes"]), **others)
