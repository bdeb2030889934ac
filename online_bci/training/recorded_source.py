"""A sitting fed by recordings, with no clock and no network: `train --from`."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath

from online_bci.calibration.fingerprints import source_entry, was_fitted_on
from online_bci.calibration.preparation import model_rate_hz
from online_bci.calibration.sources import converted, names_of, signal_hash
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
    """Feeds `sitting`. Go through `frames` for each recording in turn, and then `conclude`."""

    def __init__(
        self,
        recordings: Sequence[Recording],
        settings: SittingSettings,
        start: Model | None = None,
        output: ModelOutput | None = None,
    ) -> None:
        _warn_of_repeats(recordings, start)
        _check_classes(settings.learner.classes or (), recordings, start)
        events = {code: name for each in recordings for code, name in each.events}
        blank = _blank_for(recordings, settings.left_out)
        self.sitting = Sitting(
            blank, replace(settings, events=events), start, output, replayed=True
        )
        self._owner, self._first_model = names_of(recordings), self.sitting.running
        if start := self.sitting.start:
            first = next(converted(recordings[0], start.channels, start.rate_hz), None)
            if first is not None:
                self.sitting.compare(first[: round(2 * ENOUGH_S * start.rate_hz)])

    def frames(self, recording: Recording) -> Iterator[Frame]:
        """A frame for every tenth sample. Each trial is learned from once its frames are out."""
        sitting, name = self.sitting, PurePath(recording.name).name
        sitting.add_source(source_entry(recording))
        settings = sitting.engine_settings(sitting.running)
        engine = Engine(sitting.running, source=name, replayed=True, settings=settings)
        run_id = hashlib.sha256(f"{len(sitting.sources)} {name}".encode()).hexdigest()[:8]
        seq = 0
        for segment in segments_of(recording, self._first_model):
            own, frames, first_sample = segment.recording, [], seq * HOP
            columns = pick_channels(engine.model.channels, own.channels, own.name)
            for frame in engine.push(own.signal[:, columns]):
                seq += 1
                time = seq * HOP / own.rate_hz
                frames.append(frame._replace(run_id=run_id, seq=seq, sample=seq * HOP, time=time))
            yield from frames
            in_trial = []
            for cue in own.cues:
                cue_s, length_s = (first_sample + cue.sample) / own.rate_hz, cue.duration_s or 0.0
                in_trial = [
                    (f.time - cue_s, f) for f in frames if f.time - cue_s <= length_s + 1e-9
                ]
            sitting.take(segment, engine.model.classes, in_trial)
            if (model := sitting.running) is not engine.model:
                engine.use_model(model, new_run=False, settings=sitting.engine_settings(model))

    def conclude(self) -> Model:
        """Close the sitting. Raises UserError if it gave no model."""
        self.sitting.close()
        if not self.sitting.fitted:
            why = self.sitting.trouble or (
                "no trial was finished"
                if self.sitting.start
                else "it takes about five trials of each class"
            )
            raise UserError(f"{self._owner}: no model could be fitted; {why}")
        return self.sitting.fitted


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


def _warn_of_repeats(recordings: Sequence[Recording], start: Model | None) -> None:
    hashes = [*map(signal_hash, recordings)]
    for index, recording in enumerate(recordings):
        if hashes[index] in hashes[:index] or (start and was_fitted_on(start, recording)):
            name = PurePath(recording.name).name
            log.warning("%s: was learned from already, so the scores flatter", name)
