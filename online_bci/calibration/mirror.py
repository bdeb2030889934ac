"""Are left and right exchanged on the cap? Cued trials are decoded both ways round.

On a symmetric cap the signal looks as usual either way, and each hand gives the other's command.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.calibration.memory import condition
from online_bci.calibration.trials import cue_table_of, sound_trials, training_from
from online_bci.decoders.training import SCORED_ENDS_S, Tape, Training
from online_bci.engine.model import Model
from online_bci.recordings.channels import canonical_name, channel_key, is_electrode
from online_bci.recordings.recording import Recording

MIRRORED = "mirrored"  # the fixed word

_FEWEST_TRIALS = 3  # of each of two classes
# In standard errors: how far above chance the exchanged way must be, and how far above the other.
_CLEAR, _SUSPECT = (2.0, 4.5), (1.0, 2.5)
_LEAST_LOG_ODDS = 3.0  # a model that learned little is never this sure, so luck cannot accuse a cap
_NAMED_PAIRS = 3
_SIDES = (("left", "right"), ("loc", "roc"), ("heol", "heor"), ("eogl", "eogr"), ("leog", "reog"))


@dataclass(frozen=True)
class MirrorCheck:
    """How well the cued trials fit a model as the cap is worn, and with its sides exchanged."""

    pairs: tuple[tuple[str, str], ...]  # left and right
    n_trials: int
    # The correlation of scores and cues, in standard errors above chance.
    fit: float
    exchanged_fit: float
    log_odds: float  # of the cues, exchanged against as worn, by the model's own probabilities

    @property
    def mirrored(self) -> bool:
        """Whether the exchanged way fits clearly better."""
        return self._leads(*_CLEAR)

    @property
    def suspect(self) -> bool:
        """Whether it fits better, but not clearly. A few more trials would settle it."""
        return self._leads(*_SUSPECT) and not self.mirrored

    def _leads(self, least_fit: float, least_lead: float) -> bool:
        better = self.exchanged_fit > max(least_fit, self.fit + least_lead)
        return better and self.log_odds > _LEAST_LOG_ODDS

    def __str__(self) -> str:
        if not self.mirrored:
            return f"These {self.n_trials} trials do not show that left and right are exchanged."
        central = sorted(self.pairs, key=lambda pair: pair != ("C3", "C4"))[:_NAMED_PAIRS]
        left, right = (", ".join(side) for side in zip(*central, strict=True))
        return (
            f"The cap may be mirrored: these {self.n_trials} trials fit the model clearly better "
            f"with left and right exchanged. Check the leads and their plugs: {left} must be on "
            f"the wearer's own left, and {right} on their right."
        )


def mirror_check(model: Model, recordings: Sequence[Recording]) -> MirrorCheck | None:
    """Decode the cued trials of `recordings` as they are, and with left and right exchanged.

    Give a model that has not learned from them. Returns None where nothing can be told: the model
    has no pair of electrodes, or under two of its classes have three trials of good signal.
    """
    pairs = mirror_pairs(model.channels)
    if not (pairs and model.decoder and any(recording.cues for recording in recordings)):
        return None
    trials = _trials(model, recordings)
    enough = np.flatnonzero(np.bincount(trials.labels) >= _FEWEST_TRIALS).tolist()
    if len(enough) < 2:
        return None
    # Feet, tongue and rest fit either way round, and would only blur the difference.
    sided = [k for k in enough if re.search("left|right", model.classes[k].casefold())]
    if len(sided) >= 2:
        trials = trials.subset(np.isin(trials.labels, sided))
    hops, owners = trials.windows(SCORED_ENDS_S)
    labels = trials.labels
    other = dict(pairs) | {right: left for left, right in pairs}
    columns = [model.channels.index(other.get(name, name)) for name in model.channels]
    tape = trials.tape
    exchanged = replace(trials, tape=Tape(tape.hops[..., columns], tape.age, tape.ok))
    try:
        both = [_trial_scores(model, each, hops, owners) for each in (trials, exchanged)]
    except np.linalg.LinAlgError:
        return None
    if not np.isfinite(both).all():
        return None
    as_worn, mirrored = (_log_likelihood(model.sharpness * scores, labels) for scores in both)
    fit, exchanged_fit = (_fit(scores, labels) for scores in both)
    return MirrorCheck(pairs, len(labels), fit, exchanged_fit, mirrored - as_worn)


def mirror_pairs(channels: Sequence[str]) -> tuple[tuple[str, str], ...]:
    """The (left, right) channels that lie opposite each other, by their names."""
    by_key = {channel_key(name): name for name in channels}
    found = ((name, by_key.get(_right_of(name))) for name in channels)
    return tuple((left, right) for left, right in found if right)


def _right_of(name: str) -> str:
    """The key of the channel opposite one on the left; empty for any other."""
    if is_electrode(name):  # odd numbers are on the left, and the next even one is opposite
        left = canonical_name(name)
        right = re.sub(r"\d*[13579](?=h?$)", lambda number: str(int(number[0]) + 1), left)
        return channel_key(right) if right != left else ""
    key = channel_key(name)
    return next((key.replace(left, right) for left, right in _SIDES if left in key), "")


def _trials(model: Model, recordings: Sequence[Recording]) -> Training:
    """Today's sound trials. The artifact gate is left out, since its limits are another day's."""
    hops, age, lengths = condition(recordings, model.channels, model.rate_hz, model.front_filter)
    full = age >= model.layout.window_hops
    table = cue_table_of(recordings, lengths, model.classes, model.rate_hz)
    sound = sound_trials(table, full) if len(full) else np.zeros(len(table), dtype=bool)
    folds = np.zeros(sound.sum(), dtype=np.int64)
    return training_from(table, sound, model.layout, Tape(hops, age, full), folds)


@np.errstate(all="ignore")
def _trial_scores(model: Model, trials: Training, hops: Ints, owners: Ints) -> Floats:
    """Trials × classes, less the day's lean towards a class."""
    windows = trials.decode(model.new_decoder(), hops, adapt=False)
    scores = np.array([windows[owners == trial].mean(axis=0) for trial in np.unique(owners)])
    scores -= scores.mean(axis=1, keepdims=True)
    labels = trials.labels
    lean = np.mean([scores[labels == label].mean(axis=0) for label in np.unique(labels)], axis=0)
    centred: Floats = scores - lean
    return centred


def _fit(scores: Floats, labels: Ints) -> float:
    """Fisher's z of the correlation between the scores and the cues."""
    cued = np.unique(labels)
    both = np.array([scores[:, cued], labels[:, None] == cued], dtype=float)
    both -= both.mean(axis=1, keepdims=True)
    both -= both.mean(axis=2, keepdims=True)
    sizes = float(np.linalg.norm(both, axis=(1, 2)).prod())
    correlation = float(both.prod(axis=0).sum()) / sizes if sizes else 0.0
    free = (len(labels) - 3) * (len(cued) - 1)
    return math.atanh(min(max(correlation, -0.999), 0.999)) * math.sqrt(free)


def _log_likelihood(scores: Floats, labels: Ints) -> float:
    own = scores[np.arange(len(labels)), labels]
    return float((own - np.logaddexp.reduce(scores, axis=1)).sum())
