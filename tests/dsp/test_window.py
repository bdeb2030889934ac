import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from online_bci.dsp.window import Layout, Window
from scripts.bench_eog import measure


@given(seed=st.integers(0, 999), copy=st.booleans())
def test_regression_on_the_window_is_least_squares(seed, copy):
    rng = np.random.default_rng(seed)
    eyes = rng.normal(size=(200, 3))
    if copy:
        eyes[:, 2] = eyes[:, 0] - eyes[:, 1]
    eyes -= eyes.mean(axis=0)
    eeg = rng.normal(size=(200, 2)) + eyes @ rng.normal(size=(3, 2))
    window = Window(Layout(100.0, ("C3", "C4"), (), np.eye(5, 2), refit_eog=True))
    for hop in np.hstack([eeg, eyes]).reshape(20, 10, 5):
        window.feed(hop)
    expected = eeg - eyes @ np.linalg.lstsq(eyes, eeg, rcond=1e-6)[0]
    np.testing.assert_allclose(window.eeg(), expected, atol=1e-8)


def test_real_blinks_shrink_and_fixed_weights_keep_more_of_the_rhythms(data):
    off, fixed, window = measure(data / "eog/eeglab_data.set").values()
    assert max(fixed["blink_uv"], window["blink_uv"]) < 0.7 * off["blink_uv"]
    assert window["rhythm_kept"] < fixed["rhythm_kept"]
    assert fixed["rhythm_kept"] > 0.8
