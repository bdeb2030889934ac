"""Starting and ending the page's full-screen sessions: recordings and training sittings."""

from typing import Any

from online_bci.console.clock import PageClock
from online_bci.console.folder import Folder
from online_bci.console.page_session import PageSession
from online_bci.console.source import Source
from online_bci.console.training import Training, for_the_page, sitting_settings
from online_bci.errors import UserError
from online_bci.sessions.capture import Capture
from online_bci.sessions.cue_loop import CueLoop
from online_bci.sessions.cued_protocol import ProtocolSettings, Step


class CuedSessions:
    """Runs one session at a time. The last one's state is shown until the next starts."""

    def __init__(self, folder: Folder, source: Source) -> None:
        self.session: PageSession | None = None
        self._folder, self._source = folder, source
        self._training: Training | None = None
        self._opened_by: PageClock | None = None

    @property
    def presenting(self) -> bool:
        session = self.session
        return session is not None and not session.over

    @property
    def training(self) -> bool:
        return self._training is not None and (self.presenting or not self._training.begun)

    def view(self, page: PageClock) -> dict[str, Any]:
        session, training = self.session, self._training
        return {
            # Read first: if it says "over", the values read below are final.
            "recording": session and session.view(page),
            "sitting": training and training.view(),
            "feedback": training and training.feedback(),
        }

    def check_none(self) -> None:
        if self.training:
            raise UserError("a training sitting is under way; end it in Train first")
        if self.presenting:
            raise UserError("a recording is under way; stop it first")

    def plan(self, protocol: dict[str, Any]) -> dict[str, Any]:
        settings = _settings(protocol)
        return {"n_trials": settings.n_trials, "duration_s": settings.duration_s}

    def record(
        self, page: PageClock, protocol: dict[str, Any], name: str, person: str = ""
    ) -> None:
        monitor, settings = self._source.sending(), _settings(protocol)
        self.check_none()
        path, notes = self._folder.new_recording(name, person), monitor.cap.notes
        capture = Capture(
            path, monitor.stream, classes=settings.classes, channel_names=notes.names, eog=notes.eog
        )
        self._source.imagined = self._training = None
        loop = CueLoop(settings, capture, self._cue_simulated_person)
        self.session = PageSession(loop, capture, self._folder.name(path), settings, page)

    def train(
        self,
        page: PageClock,
        protocol: dict[str, Any],
        *,
        name: str = "",
        person: str = "",
        start: str | None = None,
        targets: int = 0,
        beginner: bool = False,
    ) -> None:
        """With a model to `start` from, the cues wait for `begin_training`."""
        monitor, plan = self._source.sending(), _settings(protocol)
        self.check_none()
        path = self._folder.new_recording(name, person)
        try:
            settings = sitting_settings(plan, monitor.cap, targets, beginner=beginner)
            training = Training(
                self._folder, path, monitor.stream, settings, start, self._cue_simulated_person
            )
        except UserError as error:
            raise UserError(for_the_page(str(error))) from error
        self._source.imagined = self.session = None
        self._training, self._opened_by = training, page
        self._cue_simulated_person(None)
        if not start:
            self.begin_training(page)

    def begin_training(self, page: PageClock) -> None:
        training = self._training
        if training is None or training.begun:
            raise UserError("no sitting is waiting to begin; start one")
        protocol = training.settings.protocol
        self.session = PageSession(training.begin(), training, training.file, protocol, page)

    def cancel_training(self) -> None:
        """Discard a sitting that is still waiting for its first cue."""
        training = self._training
        if training and not training.begun:
            self._training = None
            training.close()

    def forget(self, page: PageClock) -> None:
        """Cancel a closed page's waiting sitting, which would record until the disk is full."""
        if page is self._opened_by:
            self.cancel_training()

    def resume(self, page: PageClock) -> None:
        if self.session:
            self.session.resume(page)

    def stop_recording(self) -> None:
        self.cancel_training()
        if self.session:
            self.session.stop()

    def _cue_simulated_person(self, step: Step | None) -> None:
        if self._source.person:
            self._source.person.imagine(step.task if step else None)


def _settings(protocol: dict[str, Any]) -> ProtocolSettings:
    if not all(isinstance(protocol[key], int) for key in ("runs", "trials")):
        raise UserError("runs and trials are counted in whole numbers")
    others = {key: value for key, value in protocol.items() if key != "classes"}
    return ProtocolSettings(tuple(protocol["classes"]), **others)
