"""Between refits: scoring new signal with the running decoder, and updating its adaptation."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from online_bci.arrays import Bools
from online_bci.calibration.cross_validation import STEP_S
from online_bci.calibration.memory import Memory
from online_bci.calibration.signal_levels import passing_gate
from online_bci.calibration.trials import sound_trials, training_from
from online_bci.decoders.registry import method_named
from online_bci.decoders.riemann.handover import Handover
from online_bci.decoders.training import Tape, Training
from online_bci.dsp.hop_filter import HOP
from online_bci.engine.model import Model

_RECENT_S = 170.0  # a little more than the signal that `Handover` uses
_LEAD_S = 6.0  # one window, plus time for the filters' transients to die away


class Follower:
    """For one sitting and one set of classes.

    `today_from` is the number in `Memory.parts` at which this sitting starts.
    """

    def __init__(self) -> None:
        self._handover = Handover()

    def scored(self, memory: Memory, later: Memory, new_part: bool, model: Model) -> Memory:
        """`memory` followed by `later`, with `model`'s scores on `later` as held-out scores."""
        n_new = len(later.age)
        later = replace(later, held_out=np.zeros((n_new, len(model.classes))))
        memory = memory.followed_by(later, new_part=new_part)
        recent = memory.only(_last(memory, n_new * model.layout.hop_s + _LEAD_S))
        full = np.flatnonzero(recent.full[-n_new:])
        if len(full) and memory.held_out is not None:
            stride = max(1, round(STEP_S / model.layout.hop_s))
            computed = full[(full % stride == 0) | (np.diff(full, prepend=-2) > 1)]
            decoder = method_named(model.decoder).load(model.parameters, model.layout)
            hops, scores = computed + len(recent.age) - n_new, np.full(1, np.nan)
            with suppress(np.linalg.LinAlgError):
                scores = _training(recent, model).decode(decoder, hops)
            if not np.isfinite(scores).all():  # the next refit will cross-validate
                return replace(memory, held_out=None)
            memory.held_out[full - n_new] = scores[np.searchsorted(computed, full, "right") - 1]
        return memory

    def note(self, fitted: Model, memory: Memory, today_from: int) -> None:
        """Measure `fitted`'s class bias on the newest trial, which it was not fitted on."""
        today = _today(memory, today_from)
        sitting = _training(today, fitted)
        if len(sitting.cues) and sitting.cues[-1] == today.cues[-1]:
            with suppress(np.linalg.LinAlgError):  # skip a trial with a singular covariance
                self._handover.note(fitted.parameters, sitting)

    def continued(self, fitted: Model, memory: Memory, today_from: int) -> Model:
        """`fitted`, adapted to the most recent signal."""
        if memory.parts[-1] < today_from:
            return fitted
        sitting = _training(_today(memory, today_from), fitted)
        if not len(sitting.cues):
            return fitted
        return replace(fitted, parameters=self._handover.continued(fitted.parameters, sitting))


def _last(memory: Memory, length_s: float) -> Bools:
    return np.arange(len(memory.age))[::-1] < length_s * memory.rate_hz / HOP


def _today(memory: Memory, today_from: int) -> Memory:
    return memory.only(_last(memory, _RECENT_S) & (memory.parts >= today_from))


def _training(memory: Memory, model: Model) -> Training:
    ok = passing_gate(memory.hops, memory.full, model.layout, model.artifact_uv)
    table = memory.cue_table(model.classes)
    sound = sound_trials(table, memory.full)
    folds = np.zeros(int(sound.sum()), dtype=np.int64)
    return training_from(table, sound, model.layout, Tape(memory.hops, memory.age, ok), folds)
