"""A training sitting in the console: its files, and the state that the page shows."""

import re
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

from online_bci.console.cap import Cap
from online_bci.console.folder import Folder
from online_bci.console.progress import progress_of
from online_bci.engine.model import Model
from online_bci.engine.model_file import load_model
from online_bci.errors import UserError
from online_bci.learning.learner import LearnerSettings
from online_bci.learning.starting import budget_of, load_start
from online_bci.live.amplifier.wiring import Hints
from online_bci.live.lsl.stream import Stream
from online_bci.recordings.channels import list_names
from online_bci.sessions.cue_loop import CueLoop
from online_bci.sessions.cued_protocol import ProtocolSettings, Step
from online_bci.sessions.sitting import Sitting
from online_bci.sessions.sitting_state import SittingSettings

_FIRST_SIGNAL_S = 10.0  # the sitting has to find the stream and connect again
_SILENCE_S = 1.0  # the page cannot set this, so it is long enough for senders with large chunks
_TERMINAL_WORDS = {
    r", with --classes .*": ".",
    r"--start model": "earlier model",
    r"without --start": "from nothing",
    r"with --channel-names": "in Connect",
    r"--targets": "the number of targets",
}


def sitting_settings(
    protocol: ProtocolSettings, cap: Cap, targets: int, *, beginner: bool
) -> SittingSettings:
    if not isinstance(targets, int):
        raise UserError("targets are counted in whole numbers")
    return SittingSettings(
        protocol,
        LearnerSettings(protocol.classes),
        targets=targets,
        beginner=beginner,
        hints=Hints(cap.notes.names or None),
        eog=cap.notes.eog,
        silence_s=_SILENCE_S,
    )


def for_the_page(words: str) -> str:
    """Reword a message that names command-line options, which the page does not have."""
    for pattern, plain in _TERMINAL_WORDS.items():
        words = re.sub(pattern, plain, words)
    return words


class Training:
    """Records from construction. Until `begin`, it compares the signal with the `start` model's."""

    def __init__(
        self,
        folder: Folder,
        recording: Path,
        stream: Stream,
        settings: SittingSettings,
        start: str | None,
        on_step: Callable[[Step | None], None],
    ) -> None:
        self.settings, self.file = settings, folder.name(recording)
        self._model_path = folder.new_model(recording.stem, folder.person_of(self.file))
        self._model_name, self._start = folder.name(self._model_path), start
        self._result: dict[str, Any] | None = None
        self._unreadable: str | None = None
        earlier = _earlier_model(folder, start) if start else None
        settings = replace(settings, learner=replace(settings.learner, budget=budget_of(earlier)))
        self._sitting = Sitting(
            self._model_path, recording, stream, settings, start=earlier, on_step=on_step
        )

    @property
    def begun(self) -> bool:
        return self._sitting.loop is not None

    @property
    def failure(self) -> str | None:
        return self._sitting.failure

    @property
    def paths(self) -> list[Path]:
        return self._sitting.paths

    def begin(self) -> CueLoop:
        deadline = time.monotonic() + _FIRST_SIGNAL_S
        while not (self._sitting.receiving or self.failure) and time.monotonic() < deadline:
            time.sleep(0.02)
        return self._sitting.begin()

    def view(self) -> dict[str, Any]:
        state = self._sitting.state
        likeness, free_run = state.likeness, state.free_run
        trouble = self._unreadable or state.trouble
        return {
            "begun": self.begun,
            "start": self._start,
            "receiving": state.receiving,
            "likeness": likeness and {"alike": likeness.alike, "words": str(likeness)},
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
        state, loop = self._sitting.state, self._sitting.loop
        if state.feedback is None or loop is None or state.step is not loop.schedule.step:
            return None
        return round(state.feedback, 2)

    def close(self) -> None:
        """Blocks until the last trial is learned. Deletes the recording if the cues never began."""
        self._sitting.close()
        if not self.begun:
            for path in self.paths:
                path.unlink(missing_ok=True)
        elif self._sitting.saved:
            try:
                model = load_model(self._model_path, memory=False)
            except UserError as error:
                self._unreadable = str(error)
                return
            progress = progress_of(model)
            self._result = {"model": self._model_name, "scores": model.scores, "progress": progress}


def _earlier_model(folder: Folder, name: str) -> Model:
    """Load a start model. One that stores no EEG is refitted on its recordings in the folder."""
    model = load_model(path := folder.path(name))
    if model.memory:
        return load_start(path)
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
    return load_start(path, [folder.recording(found[each]) for each in wanted])
