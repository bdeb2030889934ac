"""The console's state, shared by all tabs, and the actions that a page can request."""

import threading
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from online_bci.console.calibrate import CalibrationJob, CodesJob, remembered_codes
from online_bci.console.choosing import BOARDS, BoardProcess
from online_bci.console.connect import Source, headsets
from online_bci.console.folder import Folder
from online_bci.console.record import PageClock
from online_bci.console.remembered import Remembered
from online_bci.console.train import CuedSessions, progress_of
from online_bci.console.use import DaemonView, Decoding, choices_for
from online_bci.decoders.registry import DECODERS
from online_bci.engine.commands import USUAL_BUDGET
from online_bci.engine.model_file import look_at_model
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
        self._remembered = Remembered(folder)
        self.source = Source(self._remembered)
        self.cued = CuedSessions(folder, self.source)
        self.page_step: dict[PageClock, str] = {}  # the step that each open page shows
        self.daemon = daemon
        self._calibration: CalibrationJob | None = None
        self._codes: CodesJob | None = None
        self._board: BoardProcess | None = None
        self._budgets: dict[str, float] = {}  # where the slider was left, by model
        self._served: str | None = None  # the model of the decoder that was started here
        self._files = folder.listing()
        self._options = {
            "folder": str(folder.root),
            "temporary": bool(daemon and daemon.demo),
            "classes": _CLASSES,
            "boards": BOARDS,
            "decoders": list(DECODERS),
            "protocol": asdict(_PROPOSED),
            "false_per_minute": USUAL_BUDGET,
            "targets": SittingSettings().targets,
        }
        self._closing = threading.Event()
        self._scanner = in_background("scanner", self._scan)

    def view(self, page: PageClock) -> dict[str, Any]:
        daemon, person = self.daemon, self.source.person
        calibration, codes, board = self._calibration, self._codes, self._board
        return {
            "options": self._options,
            "files": self._files,
            **self.source.view(),
            **self.cued.view(page),
            "calibration": calibration and calibration.view(),
            "codes": codes and codes.view(),
            "chosen_codes": self._remembered["codes"],
            "budgets": self._budgets,
            "decoder": daemon and daemon.view() | {"simulated": bool(person and daemon.stream)},
            "board": board and board.view(),
            "decision": daemon and daemon.decision(),
        }

    def connect(self, uid: str) -> None:
        stream, monitor = self.source.stream(uid), self.source.monitor
        if not (monitor and monitor.stream.uid == uid):
            self._check_idle()
            self.source.take_stream(stream)

    def simulate(self, day: int = 0) -> None:
        if not self.source.person:
            self._check_idle()
            self.source.take_person(day)

    def list_headsets(self) -> list[dict[str, Any]]:
        return [
            each | {"last": self._remembered["headsets"].get(each["name"])} for each in headsets()
        ]

    def connect_headset(self, board: str, address: dict[str, str], channel_names: str) -> None:
        self._check_idle()
        self.source.take_headset(board, address, channel_names)

    def disconnect(self) -> None:
        self._check_idle()
        self.source.close()

    def name_channels(self, names: list[str], kinds: list[str]) -> None:
        self._check_idle()
        self.source.name_channels(names, kinds)

    def record(self, page: PageClock, **fields: Any) -> None:
        self._check_unheard()
        self.cued.record(page, **fields)

    def train(self, page: PageClock, **fields: Any) -> None:
        self._check_unheard()
        self.cued.train(page, **fields)

    def recalibrate(self, page: PageClock, **fields: Any) -> None:
        self._check_unheard()
        self.cued.recalibrate(page, **fields)

    def choose_codes(self, recordings: list[str], events: str | dict[str, str]) -> None:
        """These recordings are read with `events` from now on, or with none if it is empty."""
        given = events.strip() if isinstance(events, str) else dict(events)
        names = [self.folder.name(self.folder.recording(name)) for name in recordings]
        self._remembered.keep("codes", dict.fromkeys(names, given))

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
        codes = events or remembered_codes(self._remembered, recordings)
        self._calibration = CalibrationJob(
            self.folder, recordings, decoder, codes, false_per_minute
        )
        if events:
            self.choose_codes(recordings, events)
        if before:
            before.close()

    def cancel_calibration(self) -> None:
        calibration, self._calibration = self._calibration, None
        if calibration:
            calibration.close()

    def describe_model(self, model: str) -> dict[str, Any]:
        loaded = look_at_model(self.folder.path(model))
        choices = choices_for(loaded)
        if refusal := self.folder.distrust(model, loaded):
            choices["warnings"].insert(0, str(refusal))
        return choices | progress_of(loaded) | {"classes": loaded.classes}

    def serve(
        self,
        model: str,
        port: int | None,
        threshold: float | None,
        hold: bool,
        false_per_minute: float | None = None,
    ) -> None:
        monitor, path = self.source.sending(), self.folder.path(model)
        self.cued.check_none()  # cued imagery must not give commands
        self.folder.model(model)
        decoding = Decoding(false_per_minute, threshold, None if hold else 0.0)
        self.stop_decoder()
        self.daemon = DaemonView.start(path, monitor, port, decoding, trust=self.folder.trust)
        self._served = model
        if false_per_minute:
            self._budgets = self._budgets | {model: false_per_minute}

    def set_budget(self, false_per_minute: float) -> None:
        self._running().change(false_per_minute=false_per_minute)
        self._budgets = self._budgets | {str(self._served): false_per_minute}

    def drop_channels(self, names: list[str]) -> None:
        self._running().change(drop_channels=names)

    def watch(self, endpoint: str, model: str) -> None:
        daemon = DaemonView(endpoint.strip(), self.folder.path(model) if model else None)
        self.stop_decoder()
        self.daemon = daemon

    def open_board(self, board: str) -> None:
        """`board` is one of `BOARDS`, or a file in the folder. It ends with the decoder."""
        daemon = self._running()
        if daemon.demo and daemon.model_path:  # its session is a replay, which follows nothing
            self.simulate()
            self.serve(self.folder.name(daemon.model_path.resolve()), None, None, hold=True)
            daemon = self._running()
        self.close_board()
        follows = self.source.imagine if self.source.person and daemon.stream else None
        self._board = BoardProcess(self.folder, board, daemon.endpoint, follows)

    def close_board(self) -> None:
        board, self._board = self._board, None
        if board:
            board.close()

    def stop_decoder(self) -> None:
        self.close_board()
        daemon, self.daemon = self.daemon, None
        if daemon:
            daemon.close()
            with suppress(UserError):
                self.imagine(None)

    def imagine(self, name: str | None) -> None:
        if self.source.person is None:
            raise UserError("only the simulated person can be told what to imagine")
        self.cued.check_none()
        self.source.imagine(name)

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
        if self.daemon and self.daemon.stream:
            raise UserError("the decoder is using this amplifier; stop it in Use first")

    def _check_unheard(self) -> None:
        """Cued imagery would drive whatever listens to a decoder of this amplifier."""
        self._check_idle()
        daemon, monitor = self.daemon, self.source.monitor
        if daemon and monitor and daemon.reads(monitor.stream):
            raise UserError(
                "the decoder that Use watches is reading this amplifier, so the cues would give "
                "commands; end it where it was started"
            )

    def _running(self) -> DaemonView:
        if self.daemon is None:
            raise UserError("no decoder is running; start one first")
        return self.daemon

    def _scan(self) -> None:
        """Refresh the lists of streams and files, each only while some page is showing it."""
        listing = Tolerated("listing of the folder", "the page's list of files may be old")
        search = Tolerated("search for streams", "the page's list of streams may be old")
        while not self._closing.wait(_SCAN_EVERY_S):
            steps = set(self.page_step.copy().values())
            setting_up = steps & {"train", "record"} and not self.cued.presenting
            if setting_up or steps & {"calibrate", "use"}:
                with listing:
                    self._files = self.folder.listing()
            if "connect" in steps:
                with search:
                    self.source.search()
