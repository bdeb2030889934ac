"""The training windows: several from each trial, and others from the time around the trials."""

from dataclasses import dataclass, replace

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.decoders.training import Tape, Training, hop_at
from online_bci.dsp.window import WINDOW_S, Layout

PAUSE = -1  # a window with no imagery in it
_PASSING = -2  # any other window that is not an example of a class
_FIRST_END_S = 2.0
STEP_S = 0.5

_BANDS_HZ = ((7.0, 11.0), (10.0, 14.0), (13.0, 20.0), (18.0, 28.0), (26.0, 40.0))
_ORDER = 2  # gentle slopes: little delay, and no rhythm falls between two bands
_LAST_END_S = 8.0
_LINGER_S = 0.5  # imagery starts and stops about this long after it is told to
_LONGEST_STRETCH_S = 600.0
_MOST_WINDOWS = 2400  # inside the trials
_MOST_REGULAR = 1200  # spread over the time
_MOST_ENTRIES = 3_000_000  # windows × channels², which bounds the memory


@dataclass(frozen=True, eq=False)
class Examples:
    covariances: Floats  # windows × bands × channels × channels
    states: Ints  # a class, PAUSE or _PASSING
    stretches: Ints  # windows with the same number are from one run of signal, and share an offset
    regular: np.ndarray  # marks windows that are spread evenly over the time
    n_trials: float  # with unequal weights, the effective sample size
    weights: Floats | None = None  # of each window; None for equal weights

    @property
    def shares(self) -> Floats:
        """The windows' weights, with a mean of 1."""
        return (
            np.ones(len(self.states))
            if self.weights is None
            else self.weights / self.weights.mean()
        )

    @property
    def n_classes(self) -> int:
        return int(self.states.max()) + 1


def filter_bank(rate_hz: float) -> tuple[Floats, Floats]:
    """The bands in hertz, and their filters."""
    from online_bci.dsp.design import bands_below_nyquist, butterworth_bank

    bands_hz = bands_below_nyquist(_BANDS_HZ, rate_hz)
    return np.array(bands_hz), butterworth_bank(bands_hz, rate_hz, _ORDER)


def narrowed(layout: Layout, channels: Ints) -> tuple[Layout, Ints]:
    """The layout with only these EEG channels, and its columns in the whole one."""
    columns = np.concatenate([channels, np.arange(len(layout.eeg), layout.n_channels)])
    eeg = tuple(layout.eeg[index] for index in channels)
    correction = layout.correction[np.ix_(columns, channels)]
    return replace(layout, eeg=eeg, correction=correction), columns


def examples_from(training: Training, bank: Floats, channels: Ints) -> Examples:
    training = on_channels(training, channels)
    layout, tape = training.layout, training.tape
    most = min(_MOST_WINDOWS, _MOST_ENTRIES // len(channels) ** 2)
    cued, trials = _cued_windows(training, most)
    regular, owners, states = _regular_windows(training, min(most, _MOST_REGULAR))
    hops = np.concatenate([cued, regular])
    age = tape.age[hops]
    # A break in the signal is where one run ends and the next begins.
    piece = round(_LONGEST_STRETCH_S / layout.hop_s)
    weights = np.ones(len(training.cues)) if training.weights is None else training.weights
    used = weights[np.unique(trials)]
    return Examples(
        # Float32 halves the largest array; shrinkage hides its rounding.
        training.covariances(bank, hops, np.float32),
        np.concatenate([training.labels[trials], states]),
        hops - age % piece,
        np.arange(len(hops)) >= len(cued),
        float(used.sum() ** 2 / (used**2).sum()),
        weights[np.concatenate([trials, owners])],
    )


def on_channels(training: Training, channels: Ints) -> Training:
    """The same trials with only these EEG channels."""
    if len(channels) == len(training.layout.eeg):
        return training
    layout, columns = narrowed(training.layout, channels)
    whole, key = training.tape, ("columns", columns.tobytes())
    tape = whole.cache.get(key)
    if not isinstance(tape, Tape):
        tape = whole.cache[key] = Tape(whole.hops[..., columns], whole.age, whole.ok)
    return replace(training, layout=layout, tape=tape)


def _cued_windows(training: Training, most: int) -> tuple[Ints, Ints]:
    """Windows inside the trials, and the trial of each.

    Windows with artifacts are dropped, except in a class where they are the majority.
    """
    lingering = replace(training, durations_s=training.durations_s + _LINGER_S)
    ends_s = np.arange(_FIRST_END_S, _LAST_END_S + STEP_S, STEP_S).tolist()
    hops, trials = lingering.windows(ends_s)
    # With many trials, each gives fewer windows, from differing times after the cue.
    place = np.arange(len(hops)) - np.searchsorted(trials, trials)
    counts = np.bincount(trials)[trials]
    stride = np.minimum(-(-len(hops) // most), counts)
    kept = (place + training.cues[trials]) % stride == 0
    hops, trials = hops[kept], trials[kept]

    labels, ok = training.labels[trials], training.tape.ok[hops]
    kept = ok | (np.bincount(labels, ok) < np.bincount(labels) / 2)[labels]
    return hops[kept], trials[kept]


def _regular_windows(training: Training, most: int) -> tuple[Ints, Ints, Ints]:
    """About one window a second, wholly inside these trials' spans; each one's trial and state."""
    layout, (starts, stops) = training.layout, training.spans.T
    stride = round(1 / layout.hop_s)
    while len(training.tape.age) > most * stride:
        stride *= 2  # so that all folds use the same windows, which the tape caches
    hops = training.owned_hops(stride)
    trials = np.searchsorted(starts, hops, "right") - 1
    follows_on = np.append(False, starts[1:] == stops[:-1])
    inside = follows_on[trials] | (hops + 1 - layout.window_hops >= starts[trials])
    hops, trials = hops[inside], trials[inside]
    if (ok := training.tape.ok[hops]).any():
        hops, trials = hops[ok], trials[ok]

    idle_from = hop_at(training.cues, training.durations_s + _LINGER_S + WINDOW_S, layout.rate_hz)
    idle_until = hop_at(training.cues, _LINGER_S, layout.rate_hz)
    idle = (hops >= idle_from[trials]) | (
        (hops <= idle_until[trials]) & (starts[trials] > idle_from[trials - 1])
    )
    return hops, trials, np.where(idle, PAUSE, _PASSING)
