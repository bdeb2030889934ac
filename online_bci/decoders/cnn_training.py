"""Training the network in PyTorch, for a fixed number of epochs with no early stopping."""

from typing import Any

import numpy as np
import torch
from torch import nn

from online_bci.arrays import Ints
from online_bci.decoders.cnn import Singles, Size
from online_bci.decoders.protocol import Parameters

EPOCHS = 20
_BATCH = 32
_DROPOUT = 0.4


def build(size: Size, rows: int, n_classes: int) -> Any:
    """The untrained network, which takes images × 1 × rows × columns."""
    *convolutions, (hidden, flat), _ = size.shapes(rows, n_classes)
    layers = []
    for layer, (_, depth, *_) in zip(size.convolutions, convolutions, strict=True):
        convolution = nn.Conv2d(depth, layer.filters, layer.kernel, layer.stride)
        # The rectifier gives the same after pooling as before it, for less work.
        layers += [convolution, nn.MaxPool2d(layer.pool), nn.ReLU()]
    layers += [nn.Flatten(), nn.Linear(flat, hidden), nn.ReLU(), nn.Dropout(_DROPOUT)]
    return nn.Sequential(*layers, nn.Linear(hidden, n_classes))


def export(network: Any) -> Parameters:
    """The weights, as `network.Forward` reads them."""
    layers = [layer for layer in network if isinstance(layer, nn.Conv2d | nn.Linear)]
    return {
        f"{name}{index}": tensor.detach().contiguous().numpy()
        for index, layer in enumerate(layers)
        for name, tensor in (("weights", layer.weight), ("bias", layer.bias))
    }


def train(size: Size, images: Singles, labels: Ints, n_classes: int) -> Parameters:
    """Fit on images × rows × columns. The caller's random state is left as it was."""
    inputs, targets = torch.from_numpy(images)[:, None], torch.from_numpy(labels)
    balance = torch.from_numpy(1 / np.bincount(labels, minlength=n_classes)).float()
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        network = build(size, images.shape[1], n_classes).to(memory_format=torch.channels_last)
        optimiser = torch.optim.Adam(network.parameters(), size.learning_rate)
        for _ in range(EPOCHS):
            for batch in torch.randperm(len(inputs)).split(_BATCH):
                optimiser.zero_grad()
                logits = network(inputs[batch])
                nn.functional.cross_entropy(logits, targets[batch], balance).backward()
                optimiser.step()
    return export(network)
