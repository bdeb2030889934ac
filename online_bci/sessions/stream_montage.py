"""Choosing a training sitting's channels and rate from the stream, before any model is fitted."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from online_bci.calibration.montage import model_rate_hz
from online_bci.engine.model import Model
from online_bci.engine.untrained import blank_model
from online_bci.live.amplifier.wiring import Hints, misfit
from online_bci.live.lsl.stream import Stream
from online_bci.recordings.channels import kind_of, pick_channels
from online_bci.recordings.columns import montage_of
from online_bci.recordings.opened_file import Source
from online_bci.recordings.recording import Recording


def blank_for(
    stream: Stream, hints: Hints, eog: Sequence[str], left_out: Sequence[str], start: Model | None
) -> tuple[Model, Hints]:
    """A decoder-less model of the stream's EEG and EOG, and the hints to connect it with."""
    labels = hints.channel_names or stream.labels
    if start and not any(labels):  # as the daemon would name them
        electrodes = [name for name in start.source_channels if kind_of(name) != "other"]
        layouts = (start.source_channels, electrodes)
        labels = next((names for names in layouts if len(names) == stream.n_channels), labels)
        hints = replace(hints, channel_names=labels) if any(labels) else hints
    types = [""] * len(labels) if hints.channel_names else stream.types
    rate_hz, nothing = hints.rate_hz or stream.rate_hz, np.empty((0, len(labels)))
    source = Source(str(stream), rate_hz, 0, labels, types, lambda _: nothing, [], None)
    montage = montage_of(source, eog, (), start.channels if start else ())
    unwanted = [montage.names[i] for i in pick_channels(left_out, montage.names, str(stream))]
    kept = [name for name in montage.channels if name not in unwanted]
    blank = blank_model(
        tuple(name for name in kept if name not in montage.eog),
        tuple(name for name in kept if name in montage.eog),
        model_rate_hz([Recording(str(stream), nothing, rate_hz, montage.names)]),
        montage.names,
    )
    if misfit(stream, blank, hints):  # some columns have no label, or share one
        hints = replace(hints, channel_names=montage.names)
    return blank, hints
