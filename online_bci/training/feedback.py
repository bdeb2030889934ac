"""What a person is shown in a sitting: the feedback value and the free run."""

import math
import random
from dataclasses import dataclass, replace
from statistics import median

from online_bci.calibration.outcomes import REACTION_S
from online_bci.frame import REST, Frame
from online_bci.recordings.recording import TRIAL_END, TRIAL_REJECTED
from online_bci.training.protocol import ProtocolSettings, Step, instruction_for

_FROM_S = 1.0  # after the cue; before that the window holds no imagery
_SMOOTHING_S = 0.5


class Feedback:
    """`value` is from -1 (like another class) to 1, and None while there is nothing to show."""

    def __init__(self, *, beginner: bool) -> None:
        self.value: float | None = None
        self._floor = 0.0 if beginner else -1.0
        self._level = self._time = 0.0

    def follow(
        self, frame: Frame, sharpness: float, cued: tuple[str | None, float] | None, *, free: bool
    ) -> None:
        """`sharpness` is that of the frame's model. In the `free` run, the evidence is shown."""
        label, cue_time = cued or (None, 0.0)
        elapsed_s, self._time = max(frame.time - self._time, 0.0), frame.time
        shares, evidence = frame.probabilities or {}, frame.evidence or {}
        if label is None or label not in shares or frame.time < cue_time + _FROM_S:
            self.value, self._level = None, 0.0
            return
        if frame.status != "ok":
            wanted = 0.0
        elif free:
            wanted = evidence[label]
        else:
            # An early model's probabilities are almost equal. Dividing the log ratio by its
            # sharpness recovers the raw score difference, which still varies.
            rival = max(share for name, share in shares.items() if name != label)
            lead = math.log(max(shares[label], 1e-300) / max(rival, 1e-300))
            wanted = math.tanh(lead / (2 * sharpness)) if sharpness else 0.0
        self._level -= math.expm1(-elapsed_s / _SMOOTHING_S) * (wanted - self._level)
        self.value = max(self._level, self._floor)


# The end of a training sitting: targets to hit at one's own pace, with waits between them.

_FITTING_S = 120.0  # an upper limit: the step ends as soon as the model is ready
_TARGET_CUE_RATIO = 2.5  # a target stays this many times as long as a cue
_LET_GO_S = 2.0  # after a target, the imagery is still in the window


def free_run_steps(settings: ProtocolSettings, n_targets: int) -> list[Step]:
    """The free run's steps.

    Targets are marked as rejected trials, so calibration uses them as neither imagery nor rest.
    """
    if not n_targets:
        return []
    rng, run = random.Random(settings.seed), settings.runs + 1
    movements = [name for name in settings.classes if name != REST]
    labels = (movements * n_targets)[:n_targets]
    rng.shuffle(labels)
    between_s = settings.cross_s + settings.pause_s + settings.jitter_s / 2

    def wait() -> Step:
        return Step("wait", _LET_GO_S + between_s * rng.uniform(0.5, 1.5), "Do nothing", run=run)

    steps = [
        Step("fitting", _FITTING_S, "Break: the model is being fitted on all trials", run=run),
        Step("ready", settings.ready_s, "Free run: hit each target, and between them do nothing"),
        wait(),
    ]
    for number, label in enumerate(labels, start=1):
        length_s, marks = (
            _TARGET_CUE_RATIO * settings.imagery_s,
            ((label, TRIAL_REJECTED), (TRIAL_END,)),
        )
        steps += [
            Step("target", length_s, instruction_for(label), label, run, number, *marks),
            wait(),
        ]
    return steps


@dataclass(frozen=True)
class FreeRunResult:
    targets: int = 0  # finished so far
    hits: int = 0
    wrong: int = 0  # other commands while a target was shown
    false: int = 0  # commands in the waits
    waited_s: float = 0.0
    time_s: float | None = None  # median time from showing a target to hitting it

    def __str__(self) -> str:
        time = "" if self.time_s is None else f", in {self.time_s:.1f} s (median)"
        return (
            f"Free run: {self.hits} of {self.targets} targets hit{time}; {self.wrong} wrong "
            f"commands, and {self.false} false ones in {self.waited_s:.0f} s of waiting"
        )


class FreeRun:
    """Scores the frames' commands against the steps on the screen."""

    def __init__(self) -> None:
        self.result = FreeRunResult()
        self._step: Step | None = None
        self._shown_at = 0.0
        self._hit = False
        self._times_s: list[float] = []
        self._command_id = 0

    def show(self, step: Step | None, time: float) -> None:
        """Note a new step. None is a pause: an unfinished target is repeated, so is not a miss."""
        past, result = self._step, self.result
        if past and past.kind == "wait":
            waited_s = max(time - self._shown_at - _LET_GO_S, 0.0)
            self.result = replace(result, waited_s=result.waited_s + waited_s)
        elif past and past.kind == "target" and step and not self._hit:
            self.result = replace(result, targets=result.targets + 1)
        self._step, self._shown_at, self._hit = step, time, False

    def sees_hit(self, frame: Frame) -> bool:
        """True for the frame that hits the target."""
        step, result, since_s = self._step, self.result, frame.time - self._shown_at
        begun = frame.command is not None and frame.command_id != self._command_id
        self._command_id = frame.command_id
        if not step or self._hit or frame.command is None:
            return False
        if step.kind == "wait":
            self.result = replace(result, false=result.false + (begun and since_s >= _LET_GO_S))
        elif step.kind == "target" and frame.command != step.label:
            self.result = replace(result, wrong=result.wrong + begun)
        elif step.kind == "target" and since_s >= REACTION_S:
            self._hit = True
            self._times_s.append(since_s)
            self.result = replace(
                result,
                targets=result.targets + 1,
                hits=result.hits + 1,
                time_s=median(self._times_s),
            )
        return self._hit
