"""Running recordings through the engine's front end, and fitting what needs no labels."""

from collections.abc import Sequence

import numpy as np
from scipy.signal import sosfilt
from scipy.signal.windows import tukey

from online_bci.arrays import Bools, Floats, Ints
from online_bci.dsp.design import butterworth_bank
from online_bci.dsp.eog import eog_correction
from online_bci.dsp.hop_filter import HOP
from online_bci.dsp.window import Layout
from online_bci.engine.artifacts import hop_powers
from online_bci.engine.front_end import FLAT_SHARE, FLAT_UV, FrontEnd
from online_bci.engine.model import COVARIANCE_EDGES_HZ
from online_bci.recordings.inputs import converted
from online_bci.recordings.recording import Recording

EOG_BAND_HZ = (1.0, 6.0)  # the eyes dominate here, so little brain rhythm gets into the weights
_MIN_EYE_BLOCK_S = 10.0
_BLOCK_HOPS = 200  # small enough for the allocator to reuse its memory
# A window is an artifact when a channel's RMS is past both of these.
_TIMES_MEDIAN = 5.0
_TIMES_95TH_PERCENTILE = 2.0
_BLINK_UV = 50.0  # a blink's RMS over a window; no amplitude limit is set lower, so blinks pass
_SPECTRUM_WINDOWS = 300


@np.errstate(all="ignore")
def condition(
    recordings: Sequence[Recording], channels: Sequence[str], rate_hz: float, sos: Floats
) -> tuple[Floats, Ints, list[int]]:
    """The filtered hops of all recordings, each hop's age, and each recording's count of hops."""
    room = sum(int(recording.duration_s * rate_hz) // HOP + 2 for recording in recordings)
    hops, age = np.zeros((room, HOP, len(channels))), np.zeros(room, dtype=np.int64)
    rows, lengths, start = hops.reshape(-1, len(channels)), [], 0
    for recording in recordings:
        row = start * HOP
        for block in converted(recording, channels, rate_hz):
            rows[row : row + len(block)] = block
            row += len(block)
        front = FrontEnd(sos, channels, rate_hz, np.full(len(channels), FLAT_UV))
        for first in range(start, row // HOP, _BLOCK_HOPS):
            some = slice(first, min(first + _BLOCK_HOPS, row // HOP))
            age[some] = _filter_in_place(front, hops[some])
        lengths.append(row // HOP - start)
        start = row // HOP
    return hops[:start], age[:start], lengths


def _filter_in_place(front: FrontEnd, hops: Floats) -> Sequence[int]:
    """Filter `hops` in place, and give the age of each."""
    if front.filter_if_good(hops):
        return range(front.age + 1 - len(hops), front.age + 1)
    ages = []
    for hop in hops:
        filtered = front.step(hop)
        hop[:] = 0.0 if filtered is None else filtered
        ages.append(front.age)
    return ages


class EogFitter:
    """Fits the EOG weights on the eye-movement blocks, or else on whichever hops it is given."""

    def __init__(self, hops: Floats, good: Bools, eye_hops: Bools, n_eeg: int, rate_hz: float):
        self._n_eeg, self._good = n_eeg, good
        self._eye_hops = eye_hops & good
        self.uses_eye_block = bool(self._eye_hops.sum() * HOP / rate_hz >= _MIN_EYE_BLOCK_S)
        n_channels = hops.shape[2]
        self._products = np.zeros((len(hops), n_channels - n_eeg, n_channels))
        if n_channels == n_eeg:
            return
        (sos,) = butterworth_bank([EOG_BAND_HZ], rate_hz, 2)
        state = np.zeros((len(sos), 2, n_channels))
        for start in range(0, len(hops), _BLOCK_HOPS):
            if self.uses_eye_block and not eye_hops[start : start + 2 * _BLOCK_HOPS].any():
                continue  # one block ahead is enough for the filter to settle
            block = hops[start : start + _BLOCK_HOPS]
            slow, state = sosfilt(sos, block.reshape(-1, n_channels), axis=0, zi=state)
            slow = slow.reshape(block.shape)
            self._products[start : start + len(block)] = slow[..., n_eeg:].mT @ slow

    def correction(self, allowed: Bools | bool = True) -> Floats:
        use = self._eye_hops if self.uses_eye_block else self._good & allowed
        moments = np.zeros((self._products.shape[2],) * 2)
        moments[self._n_eeg :] = np.tensordot(use, self._products, 1)
        return eog_correction(moments, self._n_eeg)


def block_hops(
    kind: str, recordings: Sequence[Recording], n_hops: Sequence[int], rate_hz: float
) -> Bools:
    """Marks the hops that lie in a block of this kind."""
    masks = [np.zeros(length, dtype=bool) for length in n_hops]
    for recording, mask in zip(recordings, masks, strict=True):
        per_sample = rate_hz / recording.rate_hz / HOP
        for block in recording.blocks:
            if block.kind == kind:
                mask[round(block.start * per_sample) : round(block.stop * per_sample)] = True
    return np.concatenate(masks)


def usual_levels(hops: Floats, full: Bools, window_hops: int) -> tuple[Floats, Floats]:
    """Each channel's median RMS over a window, and the threshold under which it counts as flat."""
    ends = np.flatnonzero(full)
    ends = ends[:: max(1, len(ends) // 500)]
    powers = [hop_powers(hops[end + 1 - window_hops : end + 1]).mean(axis=0) for end in ends]
    amplitude_uv, step_uv = np.sqrt(np.median(powers, axis=0))
    return amplitude_uv, np.maximum(FLAT_SHARE * step_uv, FLAT_UV)


def band_covariances(hops: Floats, good: Bools, layout: Layout) -> Floats:
    """Bands × channels × channels, in µV², over a sample of the `good` windows."""
    ends = np.flatnonzero(good)
    length = layout.window_hops * HOP
    taper = tukey(length, 0.25)[:, None]
    band = np.digitize(np.fft.rfftfreq(length, 1 / layout.rate_hz), COVARIANCE_EDGES_HZ) - 1
    total = np.zeros((len(COVARIANCE_EDGES_HZ) - 1, layout.n_channels, layout.n_channels))
    for end in (some := ends[:: max(1, len(ends) // _SPECTRUM_WINDOWS)]):
        window = hops[end + 1 - layout.window_hops : end + 1].reshape(length, -1)
        spectrum = np.fft.rfft(window * taper, axis=0)
        for index, covariance in enumerate(total):
            covariance += (spectrum[band == index].conj().T @ spectrum[band == index]).real
    return total * 2 / (max(len(some), 1) * length * float((taper**2).sum()))


def fit_artifact_gate(hops: Floats, full: Bools, layout: Layout) -> tuple[Floats, Bools]:
    """The gate's limits, and the full windows that pass it."""
    power = _window_powers(hops, layout)
    sample = np.flatnonzero(full)[:: max(1, int(full.sum()) // 10_000)]
    median, high = np.sqrt(np.quantile(power[sample], [0.5, 0.95], axis=0))
    limits_uv = np.maximum(_TIMES_MEDIAN * median, _TIMES_95TH_PERCENTILE * high)
    limits_uv[0] = np.maximum(limits_uv[0], _BLINK_UV)
    return limits_uv, full & (power < limits_uv**2).all(axis=(1, 2))


def passing_gate(hops: Floats, full: Bools, layout: Layout, limits_uv: Floats) -> Bools:
    passing: Bools = full & (_window_powers(hops, layout) < limits_uv**2).all(axis=(1, 2))
    return passing


def _window_powers(hops: Floats, layout: Layout) -> Floats:
    total = np.zeros((len(hops) + layout.window_hops, 2, len(layout.eeg)))
    each = total[layout.window_hops :]
    for start in range(0, len(hops), _BLOCK_HOPS):
        part = slice(start, start + _BLOCK_HOPS)
        each[part] = hop_powers(hops[part] @ layout.correction)
    np.cumsum(total, axis=0, out=total)
    power = each - total[: len(hops)]
    power /= layout.window_hops
    return power
