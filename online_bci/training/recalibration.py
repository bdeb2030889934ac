"""Recalibration is a short sitting: its settings, the trials that it adds, and today's verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Literal, TypeAlias

from online_bci.calibration.history import interval_of
from online_bci.engine.filling import most_filled
from online_bci.engine.model import Model
from online_bci.frame import Frame
from online_bci.training.protocol import RECALIBRATION_REST_S, RECALIBRATION_TRIALS
from online_bci.training.scoreboard import Score, Scoreboard
from online_bci.training.settings import SittingSettings
from online_bci.training.starting import budget_of

Outcome: TypeAlias = Literal["above_chance", "unsure", "chance", "rest_only"]

_SURER_TRIALS = 8  # in all: about a minute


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
        figures = (accuracy, interval, chance, luck, rest_s)
        return cls(outcome, n, round(accuracy * n), n_undecided, *figures)


_TO_TRY = (
    "Check that the cap sits as on other days and that the electrodes over the motor cortex make "
    "good contact. Rest a little, imagine the feel of the movement rather than the sight of it, "
    "and recalibrate again. If that fails too, train with feedback for a full sitting."
)


def with_verdict(model: Model, today: Today) -> Model:
    """The recalibrated `model`, whose verdict and advice are about `today`."""
    scores, right = model.scores, f"{today.n_right} of {today.n_trials} trials were decoded rightly"
    fit_for = scores.get("fit_for", "nothing yet")
    if today.outcome == "rest_only":
        verdict = "Today's rest was learned, and the classes were left alone."
        step = "Use the model now. Only cued trials can show whether it reads today's imagery."
    elif today.outcome == "above_chance":
        verdict, step = f"Today is better than chance: {right}.", "Use the model now."
    elif today.outcome == "unsure":
        verdict = f"Today cannot be told from chance: {right}, which luck could do too."
        step = f"Try it where a mistake does no harm. If it does not follow you: {_TO_TRY}"
        fit_for = "practice" if fit_for == "a game" else fit_for
    else:
        verdict, step = f"Today is no better than chance: {right}.", _TO_TRY
        fit_for = "nothing yet"
    if 2 * today.n_undecided > today.n_trials:
        step = f"Bad signal left {today.n_undecided} of them undecided. {_TO_TRY}"
    if not model.above_chance:
        verdict += " The model gives no commands, as it has not yet been above chance."
        step = "Train with feedback for a full sitting, starting from this model."
    # A few trials cannot clear a model whose scores may come from the eyes or the muscles.
    if confounds := scores.get("confounds"):
        verdict += f" Its scores may not come from the brain. {' '.join(confounds)}"
        step, fit_for = "Do not rely on this model.", "nothing yet"
    advice = " ".join(filter(None, [step, _how_little(today), _not_renewed(model, today)]))
    told = {"fit_for": fit_for, "verdict": verdict, "advice": advice, "today": asdict(today)}
    return replace(model, scores=scores | told)


def _how_little(today: Today) -> str | None:
    if not today.interval:
        return None
    low, high = today.interval
    few = "So few trials show little: the" if high - low > 0.25 else "The"
    return (
        f"{few} true accuracy may lie anywhere from {low:.0%} to {high:.0%}, and chance is "
        f"{today.chance:.0%}. Each trial was decoded before it was learned from."
    )


def _not_renewed(model: Model, today: Today) -> str | None:
    if today.outcome == "rest_only" or model.scores.get("decoder_refitted", True):
        return None
    return (
        "The decoder itself was not refitted, as it is too slow for that or keeps too little of "
        "its earlier EEG; all else was renewed. A new calibration with the decoder 'auto' gives a "
        "model that learns from every morning's trials."
    )
