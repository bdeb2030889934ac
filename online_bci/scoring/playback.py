"""Running a recording through the live engine."""

import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from online_bci.engine.engine import Engine
from online_bci.engine.model import Model
from online_bci.frame import Frame
from online_bci.recordings.inputs import converted
from online_bci.recordings.recording import Recording

log = logging.getLogger(__name__)

_BLOCKED_SHARE = 0.2


def frames_of(model: Model, recording: Recording, **engine_options: Any) -> Iterator[Frame]:
    """The frames that a fresh daemon would publish for this signal."""
    blocks = converted(recording, model.channels, model.rate_hz)
    engine = Engine(model, source=PurePath(recording.name).name, replayed=True, **engine_options)
    return _noting_faults((frame for block in blocks for frame in engine.push(block)), recording)


def _noting_faults(frames: Iterator[Frame], recording: Recording) -> Iterator[Frame]:
    """Pass the frames on, then warn with the main cause if bad signal blocked many of them."""
    faults: Counter[str] = Counter()
    n_frames = 0
    for frame in frames:
        n_frames += 1
        if frame.status in ("artifact", "bad_signal") and frame.detail:
            faults[frame.detail] += 1
        yield frame
    if faults.total() > _BLOCKED_SHARE * n_frames:
        advised = [detail for detail, _ in faults.most_common() if ";" in detail]
        share, cause = faults.total() / n_frames, (advised or [faults.most_common(1)[0][0]])[0]
        log.warning(
            "%s: bad signal blocks %.0f%% of the frames (%s)", recording.name, 100 * share, cause
        )
