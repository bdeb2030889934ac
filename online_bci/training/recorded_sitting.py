"""The learner over recordings, as if they were a sitting: `train --from`."""

import hashlib
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import PurePath
from typing import Any

from online_bci.calibration.calibrate import fingerprint
from online_bci.calibration.preparation import model_rate_hz
from online_bci.calibration.sources import converted, names_of
from online_bci.dsp.filters import HOP
from online_bci.engine.engine import Engine
from online_bci.engine.model import Model
from online_bci.engine.pipeline import EngineSettings, blank_model
from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.recordings.channels import channel_key, list_names, pick_channels
from online_bci.recordings.recording import Recording
from online_bci.training.learner import Learner, LearnerSettings, attempt
from online_bci.training.scoreboard import Scoreboard
from online_bci.training.segments import lessons_of
from online_bci.training.signal_match import ENOUGH_S, likeness
from online_bci.training.starting import Provenance, suited

log = logging.getLogger(__name__)


class RecordedSitting:
    """Go through `frames` for each recording in turn, and then `conclude`.

    `settings_for` gives the engine's settings for a model, and `on_fit` gets each refitted one.
    """

    def __init__(
        self,
        recordings: Sequence[Recording],
        settings: LearnerSettings,
        start: Model | None = None,
        *,
        left_out: Sequence[str] = (),
        settings_for: Callable[[Model], EngineSettings] = lambda _: EngineSettings(),
        on_fit: Callable[[Model], None] = lambda _: None,
    ) -> None:
        self.scoreboard = Scoreboard()
        self._owner, self._settings_for, self._on_fit = names_of(recordings), settings_for, on_fit
        self._sources = [fingerprint(recording) for recording in recordings]
        self._events = {code: name for each in recordings for code, name in each.events}
        self._past = Provenance.of(start)
        _warn_of_repeats(self._past.sources, self._sources)
        _check_classes(settings.classes or (), recordings, start)
        self._blank = _blank_for(recordings, left_out)
        if start:
            self._blank = start = suited(start, self._blank.channels, settings)
            first = next(converted(recordings[0], start.channels, start.rate_hz), None)
            if first is not None and (
                found := likeness(start, first[: round(2 * ENOUGH_S * start.rate_hz)])
            ):
                log.log(logging.INFO if found.alike else logging.WARNING, "%s", found)
        self._learner = Learner(settings, start)
        self._n_files = 0

    def frames(self, recording: Recording) -> Iterator[Frame]:
        """A frame for every tenth sample. Each trial is learned from once its frames are out."""
        learner, source = self._learner, PurePath(recording.name).name
        model = learner.model or self._blank
        settings = self._settings_for(model) if learner.model else None
        engine = Engine(model, source=source, replayed=True, settings=settings)
        self._n_files += 1
        run_id = hashlib.sha256(f"{self._n_files} {source}".encode()).hexdigest()[:8]
        seq = 0
        for lesson in lessons_of(recording, self._blank):
            own, frames, first_sample = lesson.recording, [], seq * HOP
            columns = pick_channels(engine.model.channels, own.channels, own.name)
            for frame in engine.push(own.signal[:, columns]):
                seq += 1
                time = seq * HOP / own.rate_hz
                frames.append(frame._replace(run_id=run_id, seq=seq, sample=seq * HOP, time=time))
            yield from frames
            if label := lesson.label:
                cue, cue_s = own.cues[0], (first_sample + own.cues[0].sample) / own.rate_hz
                inside = [f for f in frames if f.time - cue_s <= (cue.duration_s or 0.0) + 1e-9]
                self.scoreboard.add(
                    label, engine.model.classes, [(f.time - cue_s, f) for f in inside]
                )
            learner.take(lesson)
            if lesson.is_trial:
                self._step(learner.learn)
                if learner.model and learner.model is not engine.model:
                    engine.use_model(
                        learner.model, new_run=False, settings=self._settings_for(learner.model)
                    )

    def conclude(self) -> Model:
        trouble = self._step(self._learner.conclude)
        if not self._learner.fitted:
            raise UserError(
                f"{self._owner}: no model could be fitted"
                + (f": {trouble}" if trouble else "; it takes about five trials of each class")
            )
        return self._with_provenance(self._learner.fitted)

    def _step(self, step: Callable[[], None]) -> str | None:
        n_fits = self._learner.n_fits
        if trouble := attempt(step):
            log.warning("%s", trouble)
        if self._learner.fitted and self._learner.n_fits > n_fits:
            self._on_fit(self._with_provenance(self._learner.fitted))
        return trouble

    def _with_provenance(self, model: Model) -> Model:
        sitting = self.scoreboard.entry(replayed=True)
        sources = self._sources[: self._n_files]
        return self._past.after(sources, self._events, sitting).given_to(model)


def _blank_for(recordings: Sequence[Recording], left_out: Sequence[str]) -> Model:
    """With the channels that all the recordings have, and none of them marks bad."""
    first = recordings[0]
    pick_channels(left_out, first.channels, first.name)
    keys = set.intersection(*({*map(channel_key, each.channels)} for each in recordings))
    keys -= {channel_key(name) for each in recordings for name in (*each.marked_bad, *left_out)}
    eeg, eog = (tuple(n for n in ns if channel_key(n) in keys) for ns in (first.eeg, first.eog))
    if not eeg:
        raise UserError(
            f"{names_of(recordings)}: no EEG channel is in all files; train on files of one montage"
        )
    return blank_model(eeg, eog, model_rate_hz(recordings), first.source_channels)


def _check_classes(
    wanted: Sequence[str], recordings: Sequence[Recording], start: Model | None
) -> None:
    cued = {cue.label for each in recordings for cue in each.cues if cue.label}
    known = cued.union(start.classes if start else ())
    if absent := [name for name in wanted if name not in known]:
        lack = f"{names_of(recordings)}: has no cue of {list_names(absent)}"
        if len(wanted) - len(absent) < 2:
            raise UserError(f"{lack}; choose --classes from {list_names(sorted(known))}")
        log.warning("%s", lack)


def _warn_of_repeats(earlier: Sequence[dict[str, Any]], sources: Sequence[dict[str, Any]]) -> None:
    seen = {source.get("signal_sha256") for source in earlier}
    for source in sources:
        if source["signal_sha256"] in seen:
            log.warning("%s: was learned from already, so the scores flatter", source["name"])
        seen.add(source["signal_sha256"])
