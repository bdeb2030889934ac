"""A sitting fed by recordings, with no clock and no network: `train --from`."""

import hashlib
import logging
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath

from online_bci.arrays import Bools
from online_bci.calibration.fingerprints import repeats_in, source_entry
from online_bci.calibration.preparation import model_rate_hz
from online_bci.calibration.sources import converted, names_of
from online_bci.calibration.trials import only_classes
from online_bci.dsp.filters import HOP
from online_bci.engine.engine import Engine
from online_bci.engine.model import Model
from online_bci.engine.model_output import ModelOutput
from online_bci.engine.pipeline import blank_model
from online_bci.engine.signal_match import ENOUGH_S
from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.recordings.channels import channel_key, list_names, pick_channels
from online_bci.recordings.recording import Recording
from online_bci.training.segments import segments_of
from online_bci.training.sitting import Sitting, SittingSettings

log = logging.getLogger(__name__)


class RecordedSource:
    """Feeds `sitting`. Go through `frames` for each recording in turn, and then `conclude`.

    Trials that the start model or an earlier recording holds are decoded, but are neither scored
    nor learned from.
    """

    def __init__(
        self,
        recordings: Sequence[Recording],
        settings: SittingSettings,
        start: Model | None = None,
        output: ModelOutput | None = None,
    ) -> None:
        _check_classes(settings.learner.classes or (), recordings, start)
        self._classes = start.classes if start and settings.learner.recalibration else None
        if start and self._classes:
            _check_for_recalibration(recordings, start)
        wanted = [*map(self._wanted, recordings)]
        self._repeats = deque(repeats_in(wanted, start))
        self.nothing_new = all(each.all() for each in self._repeats)
        for recording, repeats in zip(wanted, self._repeats, strict=True):
            _tell_of_repeats(recording, repeats)
        if sum(not each.date for each in recordings) > 1:
            log.info("Files that hold no date count as one day, today; give one day a call")
        events = {code: name for each in recordings for code, name in each.events}
        blank = _blank_for(recordings, settings.left_out)
        self.sitting = Sitting(
            blank, replace(settings, events=events), start, output, replayed=True
        )
        self._n_begun = 0
        self._owner, self._first_model = names_of(recordings), self.sitting.running
        if start := self.sitting.start:
            first = next(converted(recordings[0], start.channels, start.rate_hz), None)
            if first is not None:
                self.sitting.compare(first[: round(2 * ENOUGH_S * start.rate_hz)])

    def frames(self, recording: Recording) -> Iterator[Frame]:
        """A frame for every tenth sample. Each trial is learned from once its frames are out."""
        sitting, name = self.sitting, PurePath(recording.name).name
        self._n_begun += 1
        recording, repeats, skipped = self._wanted(recording), self._repeats.popleft(), False
        if not repeats.all():
            sitting.add_source(source_entry(recording))
        ratio = self._first_model.rate_hz / recording.rate_hz
        repeat_at = {
            round(c.sample * ratio): r for c, r in zip(recording.cues, repeats, strict=False)
        }
        settings = sitting.engine_settings(sitting.running)
        engine = Engine(sitting.running, source=name, replayed=True, settings=settings)
        run_id = hashlib.sha256(f"{self._n_begun} {name}".encode()).hexdigest()[:8]
        seq = 0
        for segment in segments_of(recording, self._first_model):
            own, frames, first_sample = segment.recording, [], seq * HOP
            columns = pick_channels(engine.model.channels, own.channels, own.name)
            for frame in engine.push(own.signal[:, columns]):
                seq += 1
                time = seq * HOP / own.rate_hz
                frames.append(frame._replace(run_id=run_id, seq=seq, sample=seq * HOP, time=time))
            yield from frames
            after_gap = skipped
            skipped = repeat_at[first_sample + own.cues[0].sample] if own.cues else repeats[-1]
            if skipped:
                continue
            in_trial = []
            for cue in own.cues:
                cue_s, length_s = (first_sample + cue.sample) / own.rate_hz, cue.duration_s or 0.0
                in_trial = [
                    (f.time - cue_s, f) for f in frames if f.time - cue_s <= length_s + 1e-9
                ]
            taken = replace(segment, new_part=True) if after_gap else segment
            sitting.take(taken, engine.model.classes, in_trial, frames)
            if (model := sitting.running) is not engine.model:
                engine.use_model(model, new_run=False, settings=sitting.engine_settings(model))

    def conclude(self) -> Model:
        """Close the sitting. Raises UserError if it gave no model."""
        self.sitting.close()
        if self.nothing_new:
            raise UserError(f"{self._owner}: was learned from already; give other recordings")
        if not self.sitting.fitted:
            why = (
                self.sitting.mirrored
                or self.sitting.trouble
                or (
                    "no trial was finished"
                    if self.sitting.start
                    else "it takes about five trials of each class"
                )
            )
            raise UserError(f"{self._owner}: no model could be fitted; {why}")
        return self.sitting.fitted

    def _wanted(self, recording: Recording) -> Recording:
        return only_classes(recording, self._classes) if self._classes else recording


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


def _check_for_recalibration(recordings: Sequence[Recording], start: Model) -> None:
    cued = {cue.label for each in recordings for cue in each.cues if cue.label}
    others, owner = list_names(sorted(cued - set(start.classes))), names_of(recordings)
    if cued and not cued & set(start.classes):
        raise UserError(
            f"{owner}: cues {others}, and none of the model's classes "
            f"({list_names(start.classes)}); say which is which with --events"
        )
    if others:
        log.warning("%s: the model has no class %s, so those trials are left out", owner, others)


def _tell_of_repeats(recording: Recording, repeats: Bools) -> None:
    name = PurePath(recording.name).name
    trials = [bool(cue.label) and not cue.rejected for cue in recording.cues]
    if skipped := int(repeats[:-1][trials].sum()) if trials else 0:
        log.warning("%s: skipped %d of %d trials, learned from already", name, skipped, sum(trials))
    elif repeats.all():
        log.warning("%s: skipped, as it was learned from already", name)
