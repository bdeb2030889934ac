"""The console's state, shared by all tabs, and the actions that a page can request."""

import threading
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from online_bci.console.calibrate import CalibrationJob, CodesJob
from online_bci.console.connect import Source, bridge_options, headsets
from online_bci.console.folder import Folder
from online_bci.console.monitor import Cap
from online_bci.console.record import PageClock
from online_bci.console.train import CuedSessions, progress_of
from online_bci.console.use import DaemonView, Decoding, choices_for
from online_bci.decoders.registry import DECODERS
from online_bci.engine.commands import USUAL_BUDGET
from online_bci.engine.model_file import load_model
from online_bci.errors import UserError
from online_bci.frame import REST
from online_bci.processes import Tolerated, in_background
from online_bci.training.protocol import ProtocolSettings
from online_bci.training.sitting import SittingSettings

_CLASSES = ("left_hand", "right_hand", "feet", "tongue", "both_hands", REST)
_PROPOSED = ProtocolSettings((*ProtocolSettings().classes, REST))
_SCAN_EVERY_S = 0.5


class State:
    """Actions run one at a time and may take seconds. `view` is fast, and safe meanwhile."""

    def __init__(self, folder: Folder, daemon: DaemonView | None = None) -> None:
        self.folder = folder
        self.source = Source()
        self.cued = CuedSessions(folder, self.source)
        self.page_step: dict[PageClock, str] = {}  # the step that each open page shows
        self._daemon = daemon
        self._calibration: CalibrationJob | None = None
        self._codes: CodesJob | None = None
        self._files = folder.listing()
        self._options = {
            "folder": str(folder.root),
            "classes": _CLASSES,
            "decoders": list(DECODERS),
            "protocol": asdict(_PROPOSED),
            "false_per_minute": USUAL_BUDGET,
            "targets": SittingSettings().targets,
        }
        self._closing = threading.Event()
        self._scanner = in_background("scanner", self._scan)

    def view(self, page: PageClock) -> dict[str, Any]:
        daemon, person = self._daemon, self.source.person
        calibration, codes = self._calibration, self._codes
        return {
            "options": self._options,
            "files": self._files,
            **self.source.view(),
            **self.cued.view(page),
            "calibration": calibration and calibration.view(),
            "codes": codes and codes.view(),
            "decoder": daemon and daemon.view() | {"simulated": bool(person and daemon.stream)},
            "decision": daemon and daemon.decision(),
        }

    def connect(self, uid: str) -> None:
        stream, monitor = self.source.stream(uid), self.source.monitor
        if not (monitor and monitor.stream.uid == uid):
            self._check_idle()
            self.source.take_stream(stream)

    def simulate(self) -> None:
        if not self.source.person:
            self._check_idle()
            self.source.take_person()

    def list_headsets(self) -> list[dict[str, Any]]:
        return headsets()

    def connect_headset(self, board: str, address: dict[str, str], channel_names: str) -> None:
        self._check_idle()
        self.source.take_headset(bridge_options(board, address, channel_names))

    def disconnect(self) -> None:
        self._check_idle()
        self.source.close()

    def name_channels(self, names: list[str], kinds: list[str]) -> None:
        monitor = self.source.connected()
        self._check_idle()
        monitor.set_cap(Cap.named(monitor.stream, names, kinds))

    def train(self, page: PageClock, **fields: Any) -> None:
        self._check_idle()  # or the cued imagery would drive whatever listens to the decoder
        self.cued.train(page, **fields)

    def list_codes(self, recordings: list[str]) -> None:
        before, self._codes = self._codes, CodesJob(self.folder, recordings)
        if before:
            before.close()

    def calibrate(
        self,
        recordings: list[str],
        decoder: str,
        events: str | dict[str, str],
        false_per_minute: float = USUAL_BUDGET,
    ) -> None:
        self.cued.check_none()
        if self._calibration and self._calibration.busy:
            raise UserError("a calibration is under way; wait for it, or cancel it")
        before = self._calibration
        self._calibration = CalibrationJob(
            self.folder, recordings, decoder, events, false_per_minute
        )
        if before:
            before.close()

    def cancel_calibration(self) -> None:
        calibration, self._calibration = self._calibration, None
        if calibration:
            calibration.close()

    def describe_model(self, model: str) -> dict[str, Any]:
        loaded = load_model(self.folder.path(model), memory=False)
        return choices_for(loaded) | {"classes": loaded.classes, "progress": progress_of(loaded)}

    def serve(
        self,
        model: str,
        port: int | None,
        threshold: float | None,
        hold: bool,
        false_per_minute: float | None = None,
    ) -> None:
        monitor, path = self.source.sending(), self.folder.path(model)
        if self.cued.training:
            self.cued.check_none()
        decoding = Decoding(false_per_minute, threshold, None if hold else 0.0)
        self.stop_decoder()
        self._daemon = DaemonView.start(path, monitor, port, decoding)

    def set_budget(self, false_per_minute: float) -> None:
        self._running().change(false_per_minute=false_per_minute)

    def drop_channels(self, names: list[str]) -> None:
        self._running().change(drop_channels=names)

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
        if self.source.person is None:
            raise UserError("only the simulated person can be told what to imagine")
        self.cued.check_none()
        self.source.person.imagine(name)
        self.source.imagined = name

    def close(self) -> None:
        self._closing.set()
        self.cued.stop_recording()
        self.stop_decoder()
        self.cancel_calibration()
        if self._codes:
            self._codes.close()
        self.source.close()
        self._scanner.join()

    def _check_idle(self) -> None:
        self.cued.check_none()
        if self._daemon and self._daemon.stream:
            raise UserError("the decoder is using this amplifier; stop it in Use first")

    def _running(self) -> DaemonView:
        if self._daemon is None:
            raise UserError("no decoder is running; start one first")
        return self._daemon

    def _scan(self) -> None:
        """Refresh the lists of streams and files, each only while some page is showing it."""
        listing = Tolerated("listing of the folder", "the page's list of files may be old")
        search = Tolerated("search for streams", "the page's list of streams may be old")
        while not self._closing.wait(_SCAN_EVERY_S):
            steps = set(self.page_step.copy().values())
            setting_up = steps & {"train", "record"} and not self.cued.presenting
            if setting_up or "calibrate" in steps or ("use" in steps and not self._daemon):
                with listing:
                    self._files = self.folder.listing()
            if "connect" in steps:
                with search:
                    self.source.search()
