"""A `Memory` as the arrays `memory/*` of a model file. docs/model-file.md has the format."""

from collections.abc import Sequence

import numpy as np
from scipy.signal import resample_poly

from online_bci.calibration.memory import PER_CUE, PER_HOP, Memory
from online_bci.decoders.protocol import Parameters
from online_bci.dsp.design import HUM_HZ
from online_bci.dsp.hop_filter import HOP
from online_bci.engine.model import Model
from online_bci.errors import UserError

MOST_BYTES = 10_000_000
_BYTES_A_HOP = 12  # beside its signal and scores
_WINDOW = ("kaiser", 5.0)
_LARGEST = float(np.finfo(np.float16).max)


def packed(memory: Memory, classes: Sequence[str]) -> Parameters:
    """The newest part of `memory` that fits in MOST_BYTES. It must have `held_out`."""
    step, width = _decimation(memory.rate_hz), len(memory.channels)
    hop_bytes = 2 * (HOP * width / step + len(classes)) + _BYTES_A_HOP
    memory = memory.newest(int(0.99 * MOST_BYTES / hop_bytes) * HOP * width)
    assert memory.held_out is not None
    halves = {
        "signal": memory.hops.reshape(-1, width)[::step],  # the front filter prevents aliasing
        "held_out": np.nan_to_num(memory.held_out),
    }
    return (
        {
            name: each.clip(-_LARGEST, _LARGEST, np.empty(each.shape, np.float16))
            for name, each in halves.items()
        }
        | {name: getattr(memory, name).astype(np.int32) for name in PER_HOP}
        | {name: getattr(memory, name) for name in PER_CUE if name != "names"}
        | {"labels": memory.cue_table(classes).labels}
    )


def unpacked(model: Model) -> Memory:
    """Raises UserError if the arrays do not fit each other, or the model."""
    try:
        return _unpacked(model, model.memory)
    except (KeyError, ValueError, IndexError, TypeError) as error:
        raise UserError(
            "the signal that the model keeps for learning is damaged; calibrate again"
        ) from error


def _unpacked(model: Model, arrays: Parameters) -> Memory:
    n_hops, n_cues, step = len(arrays["age"]), len(arrays["cues"]), _decimation(model.rate_hz)
    shapes = {name: (n_cues,) for name in (*PER_CUE, "labels") if name != "names"}
    shapes |= dict.fromkeys(PER_HOP, (n_hops,))
    wrong = [name for name, shape in shapes.items() if arrays[name].shape != shape]
    whole = {name: arrays[name].astype(np.int64) for name in shapes}
    rising = [(np.diff(whole[name], prepend=0) >= 0).all() for name in ("cues", "parts", "numbers")]
    signal = arrays["signal"].astype(np.float64)
    if wrong or not all(rising) or (np.diff(whole["age"], prepend=0) > 1).any():
        raise ValueError("out of order")
    if step > 1:
        signal = resample_poly(signal, step, 1, axis=0, window=_WINDOW)
    return Memory(
        eeg=model.eeg,
        eog=model.eog,
        rate_hz=model.rate_hz,
        hops=signal[: n_hops * HOP].reshape(n_hops, HOP, len(model.channels)),
        age=whole["age"],
        blocks=whole["blocks"],
        parts=whole["parts"],
        cues=whole["cues"],
        names=np.array([*model.classes, ""])[whole["labels"]],
        durations_s=arrays["durations_s"].astype(np.float64),
        rejected=whole["rejected"] > 0,
        runs=whole["runs"],
        numbers=whole["numbers"],
        source_channels=model.source_channels,
        simulated=bool(model.scores.get("simulated")),
        held_out=arrays["held_out"].astype(np.float64).reshape(n_hops, len(model.classes)),
    )


def _decimation(rate_hz: float) -> int:
    """The largest decimation factor that keeps the front filter's pass band free of aliasing."""
    return max(1, int(rate_hz / (2 * HUM_HZ + 3)))
