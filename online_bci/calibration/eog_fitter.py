"""Fitting the weights that regress the EOG out of the EEG."""

import numpy as np
from scipy.signal import sosfilt

from online_bci.arrays import Bools, Floats
from online_bci.calibration.conditioning import BLOCK_HOPS
from online_bci.dsp.design import butterworth_bank
from online_bci.dsp.eog import eog_correction
from online_bci.dsp.hop_filter import HOP

EOG_BAND_HZ = (1.0, 6.0)  # the eyes dominate here, so little brain rhythm gets into the weights
_MIN_EYE_BLOCK_S = 10.0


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
        for start in range(0, len(hops), BLOCK_HOPS):
            if self.uses_eye_block and not eye_hops[start : start + 2 * BLOCK_HOPS].any():
                continue  # one block ahead is enough for the filter to settle
            block = hops[start : start + BLOCK_HOPS]
            slow, state = sosfilt(sos, block.reshape(-1, n_channels), axis=0, zi=state)
            slow = slow.reshape(block.shape)
            self._products[start : start + len(block)] = slow[..., n_eeg:].mT @ slow

    def correction(self, allowed: Bools | bool = True) -> Floats:
        use = self._eye_hops if self.uses_eye_block else self._good & allowed
        moments = np.zeros((self._products.shape[2],) * 2)
        moments[self._n_eeg :] = np.tensordot(use, self._products, 1)
        return eog_correction(moments, self._n_eeg)
