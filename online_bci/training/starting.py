"""The model that a sitting starts from, and the provenance that it hands on."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any
from unicodedata import normalize

from online_bci.calibration.calibrate import LEARNING_DECODER, calibrate
from online_bci.calibration.fingerprints import KEY, same_signal, source_entry
from online_bci.calibration.history import Row, history_of
from online_bci.calibration.memory import unpacked
from online_bci.calibration.own_estimator import keeps_estimator
from online_bci.calibration.recalibration import can_refit
from online_bci.calibration.sources import Events, recordings_of
from online_bci.calibration.trials import FEWEST_TRIALS, only_classes, sound_trials
from online_bci.engine.commands import USUAL_BUDGET
from online_bci.engine.model import Model
from online_bci.engine.model_file import load_model
from online_bci.engine.stored_estimator import check_storable
from online_bci.errors import UserError
from online_bci.recordings.channels import channel_key, list_names
from online_bci.recordings.recording import Recording
from online_bci.training.learner import LearnerSettings, refit

log = logging.getLogger(__name__)

RECALIBRATED = "recalibration"  # a key of those of `Model.sources` that a recalibration added
_MOST_KEPT = 1000  # sittings, and sources
_MOST_FINGERPRINT_BYTES = 2_000_000  # some 25,000 trials, well within a manifest's limit


@dataclass(frozen=True)
class Provenance:
    """Where a model comes from: these fields of `Model`."""

    sources: tuple[dict[str, Any], ...] = ()
    events: dict[str, str] = field(default_factory=dict)
    history: tuple[Row, ...] = ()
    person: str | None = None
    date: str | None = None

    @classmethod
    def of(cls, start: Model | None) -> "Provenance":
        if not start:
            return cls()
        return cls(start.sources, start.events, history_of(start), start.person, start.date)

    def after(
        self, sources: Sequence[dict[str, Any]], events: Mapping[str, str], days: Sequence[Row]
    ) -> "Provenance":
        """With one more sitting, which has a row for each of its `days`."""
        kept, size = [], 0
        for source in reversed((*self.sources, *sources)[-_MOST_KEPT:]):
            size += sum(map(len, source.get(KEY, {}).values()))
            kept.append(source if size <= _MOST_FINGERPRINT_BYTES else source | {KEY: {}})
        return Provenance(
            tuple(reversed(kept)),
            {**self.events, **events},
            (*self.history, *days)[-_MOST_KEPT:],
            self.person,
            max(filter(None, [self.date, *(day["date"] for day in days)]), default=None),
        )

    def given_to(self, model: Model) -> Model:
        return replace(model, **vars(self))


class OtherPersonError(UserError):
    """A sitting for `person` was to start from the model of `owner`."""

    def __init__(self, owner: str, person: str) -> None:
        super().__init__(
            f"this is the model of {owner}, and the sitting is for {person}; start from the right "
            "model, or confirm with --other-person"
        )
        self.owner, self.person = owner, person


def check_person(start: Model | None, person: str | None, *, confirmed: bool) -> bool:
    """Whether `start` is known to be someone else's. Unless that is `confirmed`, it is an error."""
    owner, person = (start and start.person) or "", (person or "").strip()
    differs = len({normalize("NFC", name).casefold() for name in (owner, person) if name}) > 1
    if differs and not confirmed:
        raise OtherPersonError(owner, person)
    return differs


def load_start(
    path: Path,
    recordings: Sequence[Path] = (),
    events: Events = None,
    *,
    recalibration: bool = False,
    trust: bool = False,
) -> Model:
    """The model at `path`; or, if it stores no EEG, one refitted on its own recordings.

    `recordings` are those files, or folders that hold them. They are also sought beside `path`.
    A `recalibration` takes any model as it is.
    """
    model = load_model(path, trust=trust)
    if model.estimator is not None:  # before the sitting: the learner's process must open it too
        check_storable(model.estimator)
    if model.memory:
        try:
            unpacked(model)
        except UserError as error:
            raise UserError(f"{path}: {error}") from error
        if recordings:
            log.info("%s keeps what learning on requires, so its recordings are not read", path)
        return model
    if recalibration:
        return model
    if model.estimator is not None:
        raise UserError(f"{path}: keeps no EEG to learn on from; recalibrate it, or calibrate anew")
    past = Provenance.of(model)
    model = replace(model, sources=tuple(s for s in model.sources if RECALIBRATED not in s))
    names = [PurePath(str(source["name"])).name for source in model.sources]
    files = [each for each in recordings if not each.is_dir()]
    folders = [each for each in recordings if each.is_dir()] + [path.parent] * (not files)
    for name in names:
        files += [folder / name for folder in folders if (folder / name).is_file()][:1]
    lack = (
        f"{path}: keeps no EEG to learn on from, as it is from an earlier release; give its "
        f"recordings ({list_names(names)}) or their folder with --start-recordings"
    )
    if not files or len(files) < len(names):
        raise UserError(lack)
    log.info("Fitting %s on the recordings of %s", LEARNING_DECODER, path)
    read = recordings_of(
        files, events, None, model.eog, usual_events=model.events, needed_channels=model.channels
    )
    order = [_place_of(source_entry(each), model, path) for each in read]
    if len(set(order)) < len(names):
        raise UserError(lack)
    read = _with_classes_of(model, [read[order.index(place)] for place in range(len(names))], path)
    fitted = calibrate(
        read,
        decoder=LEARNING_DECODER,
        channels=model.eeg,
        eog=model.eog_mode,
        false_per_minute=budget_of(model),
    )
    return replace(past, sources=fitted.sources, events=fitted.events).given_to(fitted)


def _with_classes_of(model: Model, recordings: list[Recording], path: Path) -> list[Recording]:
    """Unlabel the cues of classes that `model` lacks. Format-1 models do not store `--events`."""
    cued = sorted({cue.label for each in recordings for cue in each.cues if cue.label})
    if absent := [name for name in model.classes if name not in cued]:
        raise UserError(
            f"{path}: its recordings cue {list_names(cued)}, and not its {list_names(absent)}; "
            "give the --events that it was calibrated with"
        )
    return [only_classes(each, model.classes) for each in recordings]


def budget_of(start: Model | None) -> float:
    """A sitting's default budget of false commands a minute: the start model's, if it has one."""
    return (start and start.scores.get("false_per_minute_budget")) or USUAL_BUDGET


def _place_of(found: dict[str, str | None], model: Model, path: Path) -> int:
    for place, source in enumerate(model.sources):
        if same_signal(found, source):
            return place
    raise UserError(
        f"{found['name']}: is not a recording that {path} was calibrated on, or has changed since; "
        "'online-bci inspect' names those"
    )


def suited(model: Model, channels: Sequence[str], settings: LearnerSettings) -> Model:
    """`model`, refitted if it uses channels that are missing today or has unwanted classes."""
    offered = set(map(channel_key, channels))
    kept = [name for name in model.channels if channel_key(name) in offered]
    classes = tuple(name for name in model.classes if name in (settings.classes or model.classes))
    whose = "model" if settings.recalibration else "--start model"
    afresh = "calibrate anew" if settings.recalibration else "train without --start"
    if not set(kept) & set(model.eeg):
        raise UserError(
            f"today's signal has none of the {whose}'s channels ({list_names(model.eeg)}); "
            f"name its columns with --channel-names, or {afresh}"
        )
    if len(classes) < 2:  # keep its classes until the new ones have their first trials
        classes = model.classes
    if keeps_estimator(model) and not settings.recalibration:
        afresh = "calibrate anew"
        log.warning(
            "The estimator is a network or slow to fit, so it is not refitted and learns no new "
            "class; this sitting renews all else"
        )
    if (len(kept), classes) == (len(model.channels), model.classes):
        return model
    lost = [name for name in (*model.channels, *model.classes) if name not in (*kept, *classes)]
    if keeps_estimator(model) or (settings.recalibration and not can_refit(model)):
        raise UserError(
            f"the {whose} needs {list_names(lost)}, and cannot be refitted without; bring "
            f"that back, or name the columns with --channel-names, or {afresh}"
        )
    log.warning("Fitting the %s anew, without %s from now on", whose, list_names(lost))
    memory = unpacked(model).with_channels(kept)
    counts = Counter(memory.names[sound_trials(memory.cue_table(classes), memory.full)].tolist())
    if min(counts[name] for name in classes) < FEWEST_TRIALS:
        raise UserError(f"the {whose} keeps too few trials for that; {afresh}")
    eog = model.eog_mode if memory.eog else "off"
    fitted, _ = refit(memory, classes, eog, settings.budget, like=model)
    if settings.recalibration:  # which switches no commands off
        fitted = replace(fitted, above_chance=fitted.above_chance or model.above_chance)
    return Provenance.of(model).given_to(fitted)
