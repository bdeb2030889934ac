"""Recalibration is a short sitting: its settings, the trials that it adds, and today's verdict."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from online_bci.arrays import Floats
from online_bci.calibration.history import interval_of
from online_bci.calibration.mirror import mirror_check
from online_bci.calibration.own_estimator import keeps_estimator
from online_bci.calibration.recalibration import can_refit
from online_bci.calibration.sources import converted
from online_bci.calibration.verdict import FitFor
from online_bci.engine.cap_watch import lasting_mistakes
from online_bci.engine.filling import most_filled
from online_bci.engine.model import Model
from online_bci.frame import Frame
from online_bci.recordings.recording import Recording
from online_bci.training.protocol import RECALIBRATION_REST_S, RECALIBRATION_TRIALS
from online_bci.training.scoreboard import Score, Scoreboard
from online_bci.training.settings import SittingSettings
from online_bci.training.starting import budget_of

log = logging.getLogger(__name__)

Outcome: TypeAlias = Literal["above_chance", "unsure", "chance", "rest_only"]

LEAST_REST_S = 20.0  # to learn from with no trials
_SURER_TRIALS = 8  # in all: about a minute
_MOST_BROKEN = 0.1  # of a segment's frames
_LASTING_SHARE, _THROUGHOUT = 0.4, 0.8  # of a sitting
_SLOW_WAVES = 2.5  # times the start model's amplitude, for the same change between samples
_WIDE = 0.25  # of an interval of accuracy


def recalibration_settings(
    start: Model,
    settings: SittingSettings,
    *,
    rest_s: float = RECALIBRATION_REST_S,
    trials: int = RECALIBRATION_TRIALS,
    budget: float | None = None,
) -> SittingSettings:
    """`settings`, for a sitting that renews `start` from some rest and `trials` of each class."""
    protocol = replace(
        settings.protocol,
        classes=start.classes,
        runs=1,
        trials=trials,
        block_s=0.0,
        idle_s=rest_s,
        recalibration=True,
    )
    learner = replace(
        settings.learner,
        classes=start.classes,
        budget=budget or budget_of(start),
        recalibration=True,
    )
    events = {**start.events, **settings.events}
    return replace(settings, learner=learner, protocol=protocol, events=events, targets=0)


def extra_trials(
    score: Score, undecided: Mapping[str, int], classes: Sequence[str], most: int
) -> list[str]:
    """The classes of the trials to add: those lost to bad signal, and more where it is unsure.

    It is asked once. Asking after every trial until the score looked good would fake a good score.
    """
    unsure = score.accuracy is None or score.accuracy <= (score.luck or 0.0)
    more = max(_SURER_TRIALS // len(classes), 1) * unsure
    counts = {name: min(undecided.get(name, 0) + more, most // len(classes)) for name in classes}
    return [name for name, count in counts.items() for _ in range(count)]


@dataclass(frozen=True)
class Unusable:
    """Why nothing can be learned from the signal: these fields of a `bad_signal` frame."""

    reason: str | None
    faulty: tuple[str, ...]
    detail: str

    @classmethod
    def of(cls, frame: Frame) -> "Unusable | None":
        bad = frame.status == "bad_signal"
        return cls(frame.reason, tuple(frame.faulty), frame.detail or "") if bad else None

    def fillable(self, model: Model) -> bool:
        """Whether `model` could fill the faulty channels in from the others."""
        return model.band_covariances is not None and 0 < len(self.faulty) <= most_filled(model)


def would_teach_a_fault(faults: Sequence[Unusable | None]) -> bool:
    """Whether a segment's frames show a fault that only the start model can tell from EEG.

    A model that had learned such signal would take the fault for usual, and fall silent about it.
    """
    n_broken = sum(fault.reason in ("bridged", "lost_eog") for fault in faults if fault)
    return n_broken > _MOST_BROKEN * len(faults)


def wrong_wiring(start: Model, recordings: Sequence[Recording]) -> str | None:
    """Why the cap may be wired wrongly, so that nothing should be learned. Warns of other changes.

    A model that had learned exchanged electrodes would refuse the cap once it was put right.
    """
    if (mirror := mirror_check(start, recordings)) and mirror.mirrored:
        return str(mirror)
    signals = (
        part for each in recordings for part in converted(each, start.channels, start.rate_hz)
    )
    for mistake, share in lasting_mistakes(start, signals).items():
        if mistake.word == "exchanged" and share > _LASTING_SHARE:
            names = ", ".join(mistake.channels)
            return f"{names}: the electrodes seem to be exchanged. Check their leads and plugs."
        if mistake.word in ("gain", "reference") and _LASTING_SHARE / 2 < share < _THROUGHOUT:
            log.warning(
                "The %s differed from the model's for %.0f%% of the sitting; if it was changed "
                "meanwhile, recalibrate again",
                *(mistake.word, 100 * share),
            )
    return None


@dataclass(frozen=True)
class Today:
    """`scores["today"]`: today's trials, as they were decoded before they were learned from."""

    outcome: Outcome
    n_trials: int
    n_right: int
    n_undecided: int  # bad signal, which counts as wrong
    accuracy: float | None
    interval: list[float] | None  # 95 %
    chance: float | None
    luck: float | None  # the accuracy that guessing exceeds in one sitting of 20
    rest_s: float  # in blocks of doing nothing

    @classmethod
    def of(cls, board: Scoreboard) -> "Today":
        score, rest_s = board.final_score, board.rest_s
        n, accuracy, chance, luck = score.scored, score.accuracy, score.chance, score.luck
        if accuracy is None or chance is None or luck is None:
            return cls("rest_only", 0, 0, 0, None, None, None, None, rest_s)
        outcome: Outcome = "unsure"
        if len(board.cued) > 1 and not chance < accuracy <= luck:
            outcome = "above_chance" if accuracy > luck else "chance"
        interval, n_undecided = list(interval_of(accuracy, n)), board.undecided.total()
        if outcome == "chance" and accuracy * n > chance * (n - n_undecided):
            outcome = "unsure"  # it is the signal that failed, and not the model
        figures = (accuracy, interval, chance, luck, rest_s)
        return cls(outcome, n, round(accuracy * n), n_undecided, *figures)


_TO_TRY = (
    "Check that the cap sits as on other days, and that the electrodes over the motor cortex make "
    "good contact. Rest a little, imagine the feel of the movement rather than the sight of it, "
    "and recalibrate again. If that fails too, train with feedback for a full sitting."
)
_MOVED = (
    "Today's signal has large slow waves, as from head movement or sweat, and the model now takes "
    "them for usual. If the person moved, recalibrate again with the head still."
)
_USES = {
    "a game": "Use the model now.",
    "practice": "Use the model now, for practice: its commands are not yet good enough for a game.",
    "nothing yet": "Try choosing, which needs no reliable commands: the model's are still poor. "
    "A full sitting of training with feedback may mend that.",
}


def with_verdict(model: Model, today: Today, start: Model | None = None) -> Model:
    """`model`, recalibrated from `start`, with a verdict that is about `today`."""
    scores = model.scores
    if not today.n_trials and start and "chance_today" in start.warnings:  # rest clears nothing
        today = replace(today, outcome="chance")
    verdict, step, fit_for = _on_trials(today, scores["fit_for"])
    if not model.above_chance:
        verdict = f"The model gives no commands, as it is not above chance. {verdict}"
        step = "Train with feedback for a full sitting, starting from this model."
    # A few trials cannot clear a model whose scores may come from the eyes or the muscles.
    if confounds := scores.get("confounds"):
        verdict = f"The model's scores may not come from the brain. {verdict}"
        step, fit_for = " ".join(["Do not rely on this model.", *confounds]), "nothing yet"
    if start and np.median(_smoothness(model) / _smoothness(start)) > _SLOW_WAVES:
        step = f"{_MOVED} {step}"
    told = {
        "fit_for": fit_for,
        "verdict": f"{verdict}.",
        "advice": " ".join([step, *_not_renewed(model, today)]),
        "statistics": _how_little(today),
        "today": asdict(today),
    }
    return replace(model, scores=scores | told)


def _smoothness(model: Model) -> Floats:
    """Each EEG channel's amplitude over a share of its change between samples: free of gain."""
    return (model.amplitude_uv / model.flat_uv)[: len(model.eeg)]


def _on_trials(today: Today, fit_for: FitFor) -> tuple[str, str, FitFor]:
    """The verdict and the next step. `fit_for` is from all the trials that the model keeps."""
    right, step = f"{today.n_right} of {today.n_trials} trials were right", _USES[fit_for]
    if today.outcome == "above_chance":
        verdict = f"Today is better than chance: {right}"
    elif today.outcome == "unsure":
        verdict = f"Today is not clearly better than chance: {right}, which luck could explain"
        step = f"Try it only where a mistake does no harm, as {today.n_trials} trials show little."
        step, fit_for = f"{step} {_TO_TRY}", "practice" if fit_for == "a game" else fit_for
    elif today.outcome == "chance":
        verdict, step, fit_for = f"Today is no better than chance: {right}", _TO_TRY, "nothing yet"
    if not today.n_trials:
        verdict = "Today's rest was learned, and the classes were left alone"
        if today.outcome == "chance":
            verdict += ", though their last trials were no better than chance"
    if 2 * today.n_undecided > today.n_trials:
        step = f"Check the electrodes: bad signal left {today.n_undecided} trials undecided."
    return verdict, step, fit_for


def _not_renewed(model: Model, today: Today) -> Iterator[str]:
    if today.rest_s < LEAST_REST_S:
        yield (
            "Today's rest is untested, and may give false commands: recalibrate with at least "
            "half a minute of doing nothing."
        )
    if today.n_trials and not model.scores.get("decoder_refitted", True):
        why = "no trial had good signal"
        if keeps_estimator(model):
            why = "your estimator is a network or slow to fit"
        elif not can_refit(model):
            why = "it is too slow to fit" if model.memory else "the model keeps no EEG"
            why += " (a new calibration with the decoder 'auto' would learn on)"
        yield f"The decoder itself was not refitted, as {why}. All else was renewed."


def _how_little(today: Today) -> str:
    rest = f"{today.rest_s:.0f} s of today's rest"
    if not today.interval:
        return f"It had {rest}. Only cued trials can show whether it reads today's imagery."
    low, high = today.interval
    few = "So few trials show little: the" if high - low > _WIDE else "The"
    bad = f" Bad signal left {today.n_undecided} undecided, and those count as wrong."
    return (
        f"{few} true accuracy may lie anywhere from {low:.0%} to {high:.0%} (95% interval), where "
        f"chance is {today.chance:.0%} and luck can reach {today.luck:.0%}. Each trial was decoded "
        f"before it was learned from.{bad * bool(today.n_undecided)}"
    )
