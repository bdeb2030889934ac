import numpy as np
import pytest

from online_bci.decoders.cnn import SIZES, Forward

torch = pytest.importorskip("torch")
learning = pytest.importorskip("online_bci.decoders.cnn_training")


def test_the_papers_size_has_the_shapes_of_its_table():
    assert SIZES["paper"].shapes(128, 2) == [
        (250, 1, 3, 1),
        (150, 250, 1, 2),
        (2048, 15750),
        (2, 2048),
    ]


@pytest.mark.parametrize(("name", "n_sources"), [("small", 1), ("small", 28), ("paper", 18)])
def test_the_forward_pass_equals_pytorchs(name, n_sources):
    size, rows = SIZES[name], SIZES[name].rows(n_sources)
    torch.manual_seed(0)
    network, images = learning.build(size, rows, 3).eval(), 3 * torch.randn(2, rows, size.width)
    logits = Forward(learning.export(network), size, rows, 3)(images.numpy())
    np.testing.assert_allclose(logits, network(images[:, None]).detach().numpy(), atol=1e-5)


def test_training_neither_reads_nor_changes_the_callers_random_state():
    images = np.random.default_rng(0).normal(size=(8, 16, 16)).astype(np.float32)
    fits = []
    for seed in (1, 2):
        state = torch.manual_seed(seed).get_state()
        fits.append(learning.train(SIZES["small"], images, np.arange(8) % 2, 2))
        assert torch.equal(torch.get_rng_state(), state)
    np.testing.assert_equal(*fits)
