import numpy as np
import pytest
from scipy import signal

from online_bci.decoders.ica_cwt_cnn import (
    MAX_A_SIDE,
    SIZES,
    Forward,
    Scalograms,
    build,
    export,
    frequencies_hz,
    hemispheres,
    sorted_unmixing,
    train,
)

ROWS = ("F", "FC", "C", "CP", "P")


def sides(names):
    return [[names[channel] for channel in side] for side in hemispheres(names)]


def test_a_full_cap_keeps_the_papers_electrodes_and_the_midline_between():
    left, right = sides([row + place for row in ROWS for place in "531z246"] + ["Fp1", "O2", "T7"])
    assert len(left) == len(right) == MAX_A_SIDE
    assert {row + place for row in ROWS[1:4] for place in "531z"} <= set(left)
    assert {row + place for row in ROWS[1:4] for place in "246z"} <= set(right)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["C3", "Cz", "C4"], [["C3", "Cz"], ["Cz", "C4"]]),
        (["1", "2", "3"], [["1", "2"], ["3"]]),
        (["TP10", "x", "fp1", "A12"], [["x", "fp1"], ["TP10", "A12"]]),
        (["C3"], [["C3"], []]),
    ],
)
def test_small_and_unnamed_montages_lose_no_channel(names, expected):
    assert sides(names) == expected


@pytest.mark.parametrize("ica", ["fastica", "sobi"])
def test_sources_are_sorted_mu_then_beta_then_the_rest(ica):
    rng = np.random.default_rng(0)
    bursts = rng.exponential(size=(3, 40)).repeat(500, axis=1) * rng.normal(size=(3, 20_000))
    bands = [
        signal.butter(2, hz, "band", fs=250, output="sos") for hz in ((1, 3), (17, 23), (9, 12))
    ]
    sources = np.array([signal.sosfilt(sos, x) for sos, x in zip(bands, bursts, strict=True)])
    samples = sources.T @ rng.normal(size=(3, 4))
    unmixing = sorted_unmixing(samples.reshape(40, 500, 4), [0, 2, 3], 250.0, ica)
    assert not unmixing[1].any()
    likeness = np.abs(np.corrcoef((samples @ unmixing).T, sources)[:3, 3:])
    assert likeness.argmax(axis=1).tolist() == [2, 1, 0]


@pytest.mark.parametrize("rate_hz", [125.0, 160.0, 250.0])
def test_a_burst_shows_in_its_source_frequency_and_time(rate_hz):
    time_s = np.arange(2 * rate_hz) / rate_hz
    sources = np.zeros((len(time_s), 2))
    sources[:, 1] = 3 * np.sin(2 * np.pi * frequencies_hz(rate_hz)[2] * time_s) * (time_s > 1.25)
    images = Scalograms(2, rate_hz, None, 16, 5)(sources)
    assert images.shape == (5, 16, 16)
    assert not images[:2].any()
    assert not images[:, :8].any()
    assert images[4, :, 10].argmax() == 8 + 2
    assert images[4, 8 + 2, [0, 10]] == pytest.approx([0, 3], abs=0.1)


@pytest.mark.parametrize("n_sources", [3, 28])
def test_resizing_to_the_papers_height_loses_no_row(n_sources):
    sources = np.random.default_rng(0).normal(size=(500, n_sources))
    resized, plain = (Scalograms(n_sources, 250.0, rows, 256, 1)(sources) for rows in (128, None))
    assert resized.shape == (1, 128, 256)
    assert resized.mean(axis=1) == pytest.approx(plain.mean(axis=1), rel=1e-4)


def test_the_papers_size_has_the_shapes_of_its_table():
    assert SIZES["paper"].shapes(128, 2) == [
        (250, 1, 3, 1),
        (150, 250, 1, 2),
        (2048, 15750),
        (2, 2048),
    ]


@pytest.mark.parametrize(("name", "n_sources"), [("small", 1), ("small", 28), ("paper", 18)])
def test_the_forward_pass_equals_pytorchs(name, n_sources):
    torch = pytest.importorskip("torch")
    size, rows = SIZES[name], SIZES[name].rows(n_sources)
    torch.manual_seed(0)
    network, images = build(size, rows, 3).eval(), 3 * torch.randn(2, rows, size.width)
    logits = Forward(export(network), size, rows, 3)(images.numpy())
    np.testing.assert_allclose(logits, network(images[:, None]).detach().numpy(), atol=1e-5)


def test_training_neither_reads_nor_changes_the_callers_random_state():
    torch = pytest.importorskip("torch")
    images = np.random.default_rng(0).normal(size=(8, 16, 16)).astype(np.float32)
    fits = []
    for seed in (1, 2):
        state = torch.manual_seed(seed).get_state()
        fits.append(train(SIZES["small"], images, np.arange(8) % 2, 2))
        assert torch.equal(torch.get_rng_state(), state)
    np.testing.assert_equal(*fits)
