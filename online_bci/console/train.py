"""The Train step: a sitting's files, and what the page shows of it."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path, PurePath
from typing import Any

from online_bci.acquisition.lsl import Stream
from online_bci.acquisition.wiring import Hints
from online_bci.calibration.history import sittings_of, trend_of
from online_bci.console.connect import Source
from online_bci.console.folder import Folder
from online_bci.console.monitor import Cap
from online_bci.console.record import PageClock, PageSession
from online_bci.console.wording import for_the_page, shown_scores, whose
from online_bci.engine.filling import most_filled
from online_bci.engine.model import Model
from online_bci.engine.model_file import look_at_model
from online_bci.engine.model_output import ModelOutput
from online_bci.engine.pipeline import EngineSettings
from online_bci.engine.signal_match import SignalMatch
from online_bci.errors import UserError
from online_bci.files import discard
from online_bci.recordings.channels import list_names
from online_bci.training.cue_loop import Capture, CueLoop
from online_bci.training.learner import LearnerSettings
from online_bci.training.live_source import LiveSource
from online_bci.training.protocol import ProtocolSettings, Step
from online_bci.training.recalibration import recalibration_settings
from online_bci.training.sitting import SittingSettings
from online_bci.training.starting import budget_of, load_start


def progress_of(model: Model) -> dict[str, Any]:
    """The model's sittings that have a figure, oldest first, and their trend."""
    rows = [
        row for row in sittings_of(model) if row["scored"] or row["false_per_minute"] is not None
    ]
    return {"progress": rows, "trend": str(trend_of(model))}


# A training sitting in the console: its files, and the state that the page shows.

_FIRST_SIGNAL_S = 10.0  # the sitting has to find the stream and connect again
_SILENCE_S = 1.0  # the page cannot set this, so it is long enough for senders with large chunks


def sitting_settings(
    protocol: ProtocolSettings, cap: Cap, targets: int, *, beginner: bool
) -> SittingSettings:
    if not isinstance(targets, int):
        raise UserError("targets are counted in whole numbers")
    return SittingSettings(
        learner=LearnerSettings(protocol.classes),
        protocol=protocol,
        targets=targets,
        beginner=beginner,
        hints=Hints(cap.notes.names or None),
        eog=cap.notes.eog,
        silence_s=_SILENCE_S,
    )


class Training:
    """Records from construction. Until `begin`, it compares the signal with the `start` model's."""

    def __init__(
        self,
        folder: Folder,
        recording: Path,
        stream: Stream,
        settings: SittingSettings,
        start: tuple[str, Model] | None,
        on_step: Callable[[Step | None], None],
    ) -> None:
        """`start` is a model's name in the folder, and that model."""
        self.settings, self.file = settings, folder.name(recording)
        model_path = folder.new_model(recording.stem, folder.person_of(self.file))
        self._model_name = folder.name(model_path)
        self._start = start[0] if start else None
        earlier = start[1] if start else None
        self._result: dict[str, Any] | None = None
        self._closed = False
        settings = replace(settings, learner=replace(settings.learner, budget=budget_of(earlier)))
        with ExitStack() as stack:
            output = stack.enter_context(ModelOutput(model_path))
            self._live = LiveSource(stream, recording, settings, earlier, output, on_step=on_step)
            stack.enter_context(self._live)
            self._stack = stack.pop_all()
        self._left_out = left_out(earlier, self._live.sitting.start)

    @property
    def begun(self) -> bool:
        return self._live.loop is not None

    @property
    def receiving(self) -> bool:
        return self._live.receiving

    @property
    def failure(self) -> str | None:
        return self._live.failure

    @property
    def paths(self) -> list[Path]:
        return self._live.paths

    def begin(self) -> CueLoop:
        deadline = time.monotonic() + _FIRST_SIGNAL_S
        while not (self._live.receiving or self.failure) and time.monotonic() < deadline:
            time.sleep(0.02)
        return self._live.begin()

    def view(self) -> dict[str, Any]:
        compared = self._live.cap_checked  # read first: once it is True, the match is there
        state, sitting = self._live.state, self._live.sitting
        free_run, unusable, trouble = state.free_run, state.unusable, state.trouble
        if self._closed:  # the last frame's fault no longer matters, but why nothing was saved does
            unusable, trouble = None, self.failure or sitting.trouble
        return {
            "begun": self.begun,
            "start": self._start,
            "receiving": state.receiving,
            "likeness": likeness(state.match, self._left_out) if compared or state.match else None,
            "recalibrating": sitting.recalibrating,
            "unusable": unusable
            and asdict(unusable)
            | {
                "detail": for_the_page(unusable.detail),
                "fillable": bool(sitting.start and unusable.fillable(sitting.start)),
            },
            "mirrored": sitting.mirrored and for_the_page(sitting.mirrored),
            "has_model": state.has_model,
            "score": str(state.score) if state.score.scored else None,
            "advice": [for_the_page(line) for line in state.advice],
            "free_run": free_run
            and {"hits": free_run.hits, "targets": free_run.targets, "words": str(free_run)},
            "trouble": trouble and for_the_page(trouble),
            "result": self._result,
        }

    def feedback(self) -> float | None:
        """None once the cue loop has left the step, even if the sitting's thread lags behind."""
        state, loop = self._live.state, self._live.loop
        if state.feedback is None or loop is None or state.step is not loop.schedule.step:
            return None
        return round(state.feedback, 2)

    def close(self) -> None:
        """Blocks until the last trial is learned. Deletes the recording if the cues never began."""
        self._stack.close()
        self._closed = True
        if not self.begun:
            for path in self.paths:
                discard(path)
        else:
            self._note_result()

    def learn_anyway(self) -> None:
        """Save a recalibration that was held back because the cap seemed mirrored."""
        if not (self._closed and self._live.sitting.mirrored):
            raise UserError("no recalibration is waiting for that answer")
        self._live.sitting.learn_anyway()
        self._note_result()

    def _note_result(self) -> None:
        sitting = self._live.sitting
        if sitting.saved and (model := sitting.fitted):
            self._result = {
                "model": self._model_name,
                "whose": whose(model),
                "scores": shown_scores(model.scores),
                **progress_of(model),
            }


def left_out(earlier: Model | None, today: Model | None) -> list[str]:
    """The channels of the `earlier` model that a sitting goes on without."""
    return [n for n in earlier.channels if n not in today.channels] if earlier and today else []


def likeness(match: SignalMatch | None, missing: Sequence[str]) -> dict[str, Any]:
    """`match` compares only the channels that are left, so it cannot speak for the whole cap."""
    alike = match is None or match.alike
    words = for_the_page(
        str(match or "Signal comes, but this older model cannot be compared to it.")
    )
    found = {
        "channels": [*missing, *(match.differing if match else ())],
        "mistakes": {each.word: each.channels for each in match.mistakes} if match else {},
    }
    if not missing:
        return {"alike": alike, "words": words, **found}
    lack = (
        f"Today's signal has no {list_names(missing)}, which the model used. Name the channels in "
        "Connect, or the new model will do without."
    )
    return {"alike": False, "words": lack if alike else f"{lack} {words}", **found}


def _owned(folder: Folder, name: str, model: Model) -> Model:
    """A model that records no person belongs to the one in whose folder it lies."""
    return replace(model, person=model.person or folder.person_of(name) or None)


def _earlier_model(folder: Folder, name: str) -> Model:
    """Load a start model. One that stores no EEG is refitted on its recordings in the folder."""
    model = look_at_model(path := folder.path(name), memory=True)
    if refusal := folder.distrust(name, model):
        raise refusal
    if model.memory:
        return load_start(path, trust=folder.trust)
    wanted = [PurePath(str(source["name"])).name for source in model.sources]
    # If two files share a name, prefer this person's: it sorts last, and so wins in `found`.
    files = sorted(
        folder.listing()["recordings"], key=lambda file: file["person"] == folder.person_of(name)
    )
    found = {PurePath(file["name"]).name: file["name"] for file in files}
    if not wanted or not set(wanted) <= set(found):
        raise UserError(
            f"{name}: keeps no EEG to learn on from; copy its recordings ({list_names(wanted)}) "
            "into the working folder, or train from nothing"
        )
    return load_start(path, [folder.recording(found[each]) for each in wanted], trust=folder.trust)


# Starting and ending the page's full-screen sessions: recordings and training sittings.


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
        other_person: bool = False,
    ) -> None:
        """With a model to `start` from, the cues wait for `begin_training`."""
        monitor, plan = self._source.sending(), _settings(protocol)
        self.check_none()
        self._folder.new_recording(name, person)  # refuse a bad name before a slow refit
        settings = sitting_settings(plan, monitor.cap, targets, beginner=beginner)
        earlier = (start, _earlier_model(self._folder, start)) if start else None
        self._open(page, replace(settings, person=person, other_person=other_person), name, earlier)
        if not start:
            self.begin_training(page)

    def recalibrate(
        self,
        page: PageClock,
        model: str,
        *,
        person: str = "",
        name: str = "",
        pace: Mapping[str, Any] | None = None,
        other_person: bool = False,
        tolerate_bad: int = 0,
    ) -> None:
        """The short sitting, which waits for `begin_training`. It saves to a new file.

        `pace` may hold `rest_s`, `trials`, and the protocol's times. Up to `tolerate_bad` failing
        electrodes are filled in from the others.
        """
        monitor, times = self._source.sending(), dict(pace or {})
        self.check_none()
        self._folder.model(model)
        earlier = load_start(self._folder.path(model), recalibration=True, trust=self._folder.trust)
        amounts = {key: times.pop(key) for key in ("rest_s", "trials") if key in times}
        plan = _settings({"runs": 1, "trials": amounts.get("trials", 1)} | times, earlier.classes)
        settings = sitting_settings(plan, monitor.cap, 0, beginner=False)
        settings = replace(
            settings,
            learner=replace(settings.learner, tolerate_bad=tolerate_bad),
            engine=lambda each: EngineSettings(tolerate_bad=min(tolerate_bad, most_filled(each))),
            person=person,
            other_person=other_person,
        )
        self._open(
            page, recalibration_settings(earlier, settings, **amounts), name, (model, earlier)
        )

    def learn_anyway(self) -> None:
        if self._training is None:
            raise UserError("no recalibration is waiting for that answer")
        self._training.learn_anyway()

    def _open(
        self,
        page: PageClock,
        settings: SittingSettings,
        name: str,
        start: tuple[str, Model] | None,
    ) -> None:
        person = (settings.person or "").strip()
        if start:
            start = start[0], _owned(self._folder, *start)
            person = person or start[1].person or ""
        training = Training(
            self._folder,
            self._folder.new_recording(name, person),
            self._source.sending().stream,
            replace(settings, person=person or None),
            start,
            self._cue_simulated_person,
        )
        self._source.imagined = self.session = None
        self._training, self._opened_by = training, page
        self._cue_simulated_person(None)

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


def _settings(protocol: dict[str, Any], classes: Sequence[str] = ()) -> ProtocolSettings:
    if not all(isinstance(protocol[key], int) for key in ("runs", "trials")):
        raise UserError("runs and trials are counted in whole numbers")
    others = {key: value for key, value in protocol.items() if key != "classes"}
    return ProtocolSettings(tuple(classes or protocol["classes"]), **others)
