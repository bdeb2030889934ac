"""Regressing the eyes out of the EEG (Wang et al. 2012, equations 2 and 4).

Signals hold the EEG columns first and the EOG columns after them.
"""

import numpy as np

from online_bci.arrays import Floats


def eog_correction(moments: Floats, n_eeg: int) -> Floats:
    """The channels × EEG matrix that turns a signal into its corrected EEG, Y = X − UK.

    `moments` is the signal's covariance at any scale, from which K = ⟨UᵀU⟩⁻¹⟨UᵀX⟩. The
    pseudo-inverse lets EOG channels be copies or sums of each other.
    """
    if len(moments) == n_eeg:
        return np.eye(n_eeg)
    inverse = np.linalg.pinv(moments[n_eeg:, n_eeg:], rcond=1e-9, hermitian=True)
    return np.vstack([np.eye(n_eeg), -inverse @ moments[n_eeg:, :n_eeg]])
