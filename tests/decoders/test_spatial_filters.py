import numpy as np
import pytest

from online_bci.decoders.spatial_filters import fast_ica, sobi, strongest_channels


@pytest.mark.parametrize("separate", [fast_ica, lambda epochs: sobi(epochs, 250.0)])
def test_recovers_and_names_three_sources_behind_four_channels(separate):
    time_s = np.arange(10_000) / 250
    spikes = np.random.default_rng(0).laplace(size=len(time_s))
    sources = np.column_stack([np.sin(66 * time_s), np.sign(np.sin(17 * time_s)), spikes])
    mixing = np.array([[0.2, 0.1, 1.0, 0.5], [1.0, 0.4, 0.3, 0.2], [0.3, 0.6, 0.5, 1.0]])
    epochs = (sources @ mixing).reshape(20, 500, 4)
    unmixing = separate(epochs)
    assert unmixing.shape == (4, 3)
    likeness = np.abs(np.corrcoef(sources.T, (sources @ mixing @ unmixing).T)[:3, 3:])
    assert likeness.max(axis=1).min() > 0.99
    assert strongest_channels(epochs, unmixing[:, likeness.argmax(axis=1)]) == [2, 0, 3]
