"""A simulated person doing motor imagery, for the demo, tests and benchmarks.

Imagery weakens the mu and beta rhythms of sources over the motor cortex. They lie under a 1/f
background, visual alpha, blinks and glances, and wax and wane by themselves, so that some trials
cannot be decoded. It is no model of a brain, and scores on it say nothing about people.
"""

import json
import zlib
from collections.abc import Sequence
from os import PathLike

import numpy as np

from online_bci.arrays import Floats
from online_bci.recordings.channels import GRAZ_2A_EEG, GRAZ_2A_EOG
from online_bci.recordings.recording import (
    BLOCK_KINDS,
    DESC_TAG,
    FORMAT,
    HIDDEN_CUE,
    RUN_START,
    TRIAL_REJECTED,
    Block,
    BlockKind,
    Cue,
    Recording,
)

_CLASSES = ("left_hand", "right_hand", "feet", "tongue")

# Scalp positions as (rightwards, forwards), in steps of the 10-10 system from Cz.
_ROWS = {"F": 2.0, "FC": 1.0, "C": 0.0, "CP": -1.0, "P": -2.0, "PO": -3.0}
_COLUMNS = {"5": -3.0, "3": -2.0, "1": -1.0, "z": 0.0, "2": 1.0, "4": 2.0, "6": 3.0}
_SOURCES = np.array([[-2, 0], [2, 0], [0, 0], [-3.4, 0.5], [3.4, 0.5], [0, -3.5]])
# How far each class weakens each motor source: two hand areas, feet, two face areas.
_DESYNCHRONISATION = {
    "left_hand": (0.2, 1.0, 0.0, 0.0, 0.0),
    "right_hand": (1.0, 0.2, 0.0, 0.0, 0.0),
    "both_hands": (1.0, 1.0, 0.0, 0.0, 0.0),
    "feet": (-0.2, -0.2, 1.0, 0.0, 0.0),
    "tongue": (-0.3, -0.3, -0.2, 1.0, 1.0),
}
_DEPTH = 0.55  # a source at full desynchronisation keeps exp(-_DEPTH) of its amplitude
_WAXING = 0.22  # standard deviation of the spontaneous drift in a source's log amplitude
_N_BACKGROUND = 16
# A cap that was put on anew. Shifts are in steps of the 10-10 system, and gains are logarithms.
_CAP_SHIFT, _ELECTRODE_SHIFT, _GAIN_SPREAD = 0.5, 0.1, 0.25
_ALPHA_TIMES, _NOISE_TIMES = (1.7, 2.0), (0.8, 1.4)


class _Filter:
    """A causal filter that keeps its state between chunks."""

    def __init__(self, b: Sequence[float] | Floats, a: Sequence[float] | Floats, n: int) -> None:
        self._b, self._a = b, a
        self._state = np.zeros((max(len(a), len(b)) - 1, n))

    def __call__(self, x: Floats) -> Floats:
        from scipy.signal import lfilter

        y, self._state = lfilter(self._b, self._a, x, axis=0, zi=self._state)
        return np.asarray(y)


def _noise_filter(poles: Sequence[complex], zeros: Sequence[float], n: int) -> _Filter:
    """A filter with these poles and zeros, scaled so that white noise keeps its variance."""
    b, a = np.atleast_1d(np.poly(zeros)).astype(float), np.poly(poles).real.astype(float)
    response = np.fft.rfft(b, 2**16) / np.fft.rfft(a, 2**16)
    return _Filter(b / np.sqrt(np.mean(np.abs(response) ** 2)), a, n)


def _montage(n_eeg: int) -> tuple[tuple[str, ...], Floats]:
    """Electrode names and positions.

    These are Graz 2a's 22 electrodes. With fewer, the motor ones are kept; any more lie on a
    spiral.
    """
    by_use = ["C3", "C4", "Cz", "FC3", "FC4", "CP3", "CP4", "Pz", "C5", "C6", *GRAZ_2A_EEG]
    kept = list(dict.fromkeys(by_use))[:n_eeg]
    names = [name for name in GRAZ_2A_EEG if name in kept]
    places = [(_COLUMNS[name[-1]], _ROWS[name[:-1]]) for name in names]
    extra = n_eeg - len(names)
    for i in range(extra):
        radius, angle = 4 * np.sqrt((i + 0.5) / extra), 2.4 * i
        names.append(f"E{len(names) + 1}")
        places.append((radius * np.cos(angle), radius * np.sin(angle)))
    return tuple(names), np.array(places)


def _spread(sources: Floats, electrodes: Floats, width: float) -> Floats:
    """How much of each source reaches each electrode."""
    squared = ((sources[:, None] - electrodes[None]) ** 2).sum(axis=2)
    return np.asarray((1 + squared / width**2) ** -1.5)


class SimulatedPerson:
    """An endless source of EEG and EOG. `seed` fixes the head, and `session` the noise.

    On each `day` after 0 the cap was put on anew: its electrodes lie elsewhere, their contacts
    differ in gain and noise, and the alpha rhythm is stronger.
    """

    def __init__(
        self,
        seed: int = 0,
        classes: Sequence[str] = _CLASSES,
        *,
        session: int = 0,
        rate_hz: float = 250.0,
        n_eeg: int = 22,
        day: int = 0,
    ) -> None:
        eeg, places = _montage(n_eeg)
        self.classes = tuple(classes)
        self.rate_hz = rate_hz
        self.eog = GRAZ_2A_EOG
        self.channels = eeg + self.eog
        self._noise = np.random.default_rng([seed, session, 1])

        head = np.random.default_rng([seed, 0])
        mu_hz, beta_hz = head.uniform(9.5, 12), head.uniform(19, 24)
        sources = _SOURCES + head.normal(0, 0.15, _SOURCES.shape)
        background = head.uniform(-4.5, 4.5, (_N_BACKGROUND, 2))
        morning = np.random.default_rng([seed, day, 3])
        if day:
            turn = morning.uniform(0, 2 * np.pi)
            places = places + _CAP_SHIFT * np.array([np.cos(turn), np.sin(turn)])
            places += morning.normal(0, _ELECTRODE_SHIFT, places.shape)
        places = np.vstack([places, [[-2.5, 5.0], [0.0, 5.0], [2.5, 5.0]]])
        self._rhythms_uv = 7.0 * _spread(sources, places, 1.6)
        self._background_uv = 11.0 * _spread(background, places, 3.0)
        frontal = np.exp(0.42 * (places[:, 1] - 5))
        self._eyes_uv = np.array(  # blinks, looking up and down, looking sideways
            [130 * frontal * (1 - np.abs(places[:, 0]) / 8), 25 * frontal, 12 * frontal]
        )
        self._eyes_uv[2] *= places[:, 0]
        self._sensors_uv = np.full(len(places), 1.5 * np.sqrt(rate_hz / 250))
        if day:
            gains = np.exp(morning.uniform(-_GAIN_SPREAD, _GAIN_SPREAD, len(places)))
            for spread_uv in (self._rhythms_uv, self._background_uv, self._eyes_uv):
                spread_uv *= gains
            self._rhythms_uv[-1] *= morning.uniform(*_ALPHA_TIMES)
            self._sensors_uv *= morning.uniform(*_NOISE_TIMES, len(places))

        def pole(hz: float) -> float:
            return float(np.exp(-2 * np.pi * hz / rate_hz))

        def rhythm(hz: float, width_hz: float) -> _Filter:
            turn = pole(width_hz / 2) * np.exp(2j * np.pi * hz / rate_hz)
            return _noise_filter([turn, turn.conjugate()], [1, -1], len(_SOURCES))

        self._mu, self._beta = rhythm(mu_hz, 2.0), rhythm(beta_hz, 5.0)
        self._pink = _noise_filter(
            [pole(0.3), pole(3), pole(25)], [pole(1), pole(10)], _N_BACKGROUND
        )
        self._waxing = _noise_filter([pole(0.08)], [], len(_SOURCES))
        self._reaction = _Filter([1 - pole(0.6)], [1, -pole(0.6)], len(_SOURCES))
        self._blink = _Filter(np.hanning(round(0.3 * rate_hz)) ** 2, [1.0, 0.0], 1)
        self._gaze = _Filter([1 - pole(6)], np.poly([pole(6), pole(0.25)]).astype(float), 2)
        self.generate(round(4 * rate_hz))  # the filters start from silence

    def generate(self, n_samples: int, state: str | None = None) -> Floats:
        """The next samples × channels in microvolts, for a class, a block's kind or None (idle).

        The signal does not depend on how it is cut into calls.
        """
        if n_samples == 0:
            return np.empty((0, len(self.channels)))
        edges = np.cumsum([len(_SOURCES)] * 3 + [_N_BACKGROUND, 3, 2])
        noise = self._noise.standard_normal((n_samples, edges[-1] + len(self.channels)))
        mu, beta, waxing, background, chance, glance, sensors = np.split(noise, edges, axis=1)

        level = self._reaction(np.tile(_log_amplitudes(state), (n_samples, 1)))
        amplitude = np.exp(level + _WAXING * self._waxing(waxing))
        rhythms = amplitude * (self._mu(mu) + 0.5 * self._beta(beta))

        per_s = {"eye_movements": (0.8, 1.5), "eyes_closed": (0, 0)}.get(state or "", (0.15, 0.1))
        odds = np.array(per_s)[[0, 1, 1]] / self.rate_hz
        moved = np.abs(chance) < odds * np.sqrt(np.pi / 2)  # the normal density is flat near 0
        eyes = np.hstack([self._blink(1.0 * moved[:, :1]), self._gaze(moved[:, 1:] * glance)])

        signal: Floats = rhythms @ self._rhythms_uv + self._pink(background) @ self._background_uv
        signal += eyes @ self._eyes_uv + self._sensors_uv * sensors
        return signal


def _log_amplitudes(state: str | None) -> Floats:
    """Where each source's log amplitude settles. The last source is visual alpha."""
    if state is None or state in ("rest", *BLOCK_KINDS):
        return np.array([0, 0, 0, 0, 0, 1.0 if state == "eyes_closed" else 0.0])
    own = np.random.default_rng(zlib.crc32(state.encode())).permutation([1, 1, 0.3, -0.3, -0.3])
    return np.append(-_DEPTH * np.array(_DESYNCHRONISATION.get(state, own)), 0.0)


def simulate_session(
    *,
    person: int = 0,
    session: int = 0,
    classes: Sequence[str] = _CLASSES,
    trials_per_class: int = 24,
    rate_hz: float = 250.0,
    n_eeg: int = 22,
    runs: int = 4,
    imagery_s: float = 4.0,
    pause_s: float = 4.0,
    block_s: float = 15.0,
    day: int = 0,
) -> Recording:
    """Three eye blocks of `block_s` each, then runs of trials in shuffled order.

    A pause of about `pause_s` comes before each cue, and after the last. On each `day` after 0,
    the cap was put on anew.
    """
    subject = SimulatedPerson(
        person, classes, session=session, rate_hz=rate_hz, n_eeg=n_eeg, day=day
    )
    order = np.random.default_rng([person, session, 2])
    steps: list[tuple[int, int, str | None]] = []

    def add(seconds: float, state: str | None) -> tuple[int, int]:
        start = steps[-1][1] if steps else 0
        steps.append((start, start + round(seconds * rate_hz), state))
        return steps[-1][:2]

    kinds: tuple[BlockKind, ...] = ("eyes_open", "eyes_closed", "eye_movements")
    blocks = [Block(kind, *add(block_s, kind)) for kind in kinds if block_s > 0]
    cues, run_starts = [], []
    for rounds in np.array_split(range(trials_per_class), max(1, min(runs, trials_per_class))):
        run_starts.append(add(0, None)[0])
        for index in order.permutation(np.repeat(range(len(classes)), len(rounds))):
            add(pause_s * order.uniform(0.875, 1.125), None)
            cues.append(Cue(add(imagery_s, classes[index])[0], classes[index], imagery_s))
    signal = np.empty((add(pause_s, None)[1], len(subject.channels)))
    for start, stop, state in steps:
        signal[start:stop] = subject.generate(stop - start, state)
    return Recording(
        name=f"simulated person {person}, session {session}" + f", day {day}" * bool(day),
        signal=signal,
        rate_hz=float(rate_hz),
        channels=subject.channels,
        eog=subject.eog,
        cues=tuple(cues),
        blocks=tuple(blocks),
        run_starts=tuple(start for start in run_starts if start > 0),
        source_channels=subject.channels,
        simulated=True,
    )


def write_fif(recording: Recording, path: str | PathLike[str]) -> None:
    """Write a FIF file that keeps the cues and blocks, and opens in MNE.

    `path` must end in .fif. Any file there is replaced.
    """
    import mne

    types = ["eog" if name in recording.eog else "eeg" for name in recording.channels]
    info = mne.create_info(list(recording.channels), recording.rate_hz, types)
    classes = list(dict.fromkeys(cue.label for cue in recording.cues if cue.label is not None))
    header = {"format": FORMAT, "classes": classes, "simulated": recording.simulated}
    info["description"] = json.dumps({DESC_TAG: header})
    info["bads"] = list(recording.marked_bad)
    raw = mne.io.RawArray(recording.signal.T * 1e-6, info, verbose="error")

    marks = [(start, 0.0, RUN_START) for start in recording.run_starts]
    for block in recording.blocks:
        marks.append((block.start, (block.stop - block.start) / recording.rate_hz, block.kind))
    for cue in recording.cues:
        marks.append((cue.sample, cue.duration_s or 0.0, cue.label or HIDDEN_CUE))
        if cue.rejected:
            marks.append((cue.sample, 0.0, TRIAL_REJECTED))
    annotations = mne.Annotations(
        onset=[sample / recording.rate_hz for sample, _, _ in marks],
        duration=[duration_s for _, duration_s, _ in marks],
        description=[text for _, _, text in marks],
    )
    raw.set_annotations(annotations, emit_warning=False, verbose="error")
    raw.save(path, fmt="double", overwrite=True, verbose="error")
