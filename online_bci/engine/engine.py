"""Samples in, frames out. Every way of decoding runs this."""

import math
import os
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from online_bci.arrays import Floats
from online_bci.decoders.registry import method_named
from online_bci.dsp.hop_filter import HOP
from online_bci.dsp.window import Window
from online_bci.engine.artifacts import ArtifactGate
from online_bci.engine.commands import Commander, CommandSettings
from online_bci.engine.front_end import FrontEnd
from online_bci.engine.intent import IntentDetector
from online_bci.engine.model import Model
from online_bci.errors import UserError
from online_bci.frame import FRAME_VERSION, Frame, Status


class Engine:
    """Decodes a signal causally: how it is cut into chunks changes nothing.

    `source` and `replayed` go into the frames. `adapt=False` switches off a decoder's adaptation
    to drift. `commands` replaces the settings chosen at calibration. A model that is not above
    chance gives no commands unless `force_commands` is set.
    """

    def __init__(
        self,
        model: Model,
        *,
        source: str = "",
        replayed: bool = False,
        adapt: bool = True,
        commands: CommandSettings | None = None,
        force_commands: bool = False,
    ) -> None:
        layout = model.layout
        self.model = model
        self.gives_commands = model.above_chance or force_commands
        self._run_id = os.urandom(4).hex()
        self._seq = 0
        self._front = FrontEnd(model.front_filter, model.channels, model.rate_hz, model.flat_uv)
        self._window = Window(layout)
        self._gate = ArtifactGate(layout, model.artifact_uv)
        self._decoder = method_named(model.decoder).load(model.parameters, layout)
        commands = commands or model.commands
        self._commander = Commander(model.classes, commands, layout.hop_s)
        asks_intent = model.intent and commands.intent and self.gives_commands
        self._detector = IntentDetector(model.intent, layout) if asks_intent else None
        self._intents: list[float] | None = None
        self._window_hops = layout.window_hops
        self._learn_s = self._decoder.every * layout.hop_s if adapt else 0.0
        self._probabilities: list[float] = []
        self._label = ""
        self._partial = np.empty((HOP, layout.n_channels))
        self.open_stream(source, replayed)

    def open_stream(self, source: str, replayed: bool) -> None:
        """Start on another stream: `sample` counts from zero again, and `seq` goes on."""
        self._source, self._replayed = source, replayed
        self._sample = self._waiting = 0
        self.restart()

    def restart(self) -> None:
        """Samples were lost: end any command and fill the window anew."""
        self._front.restart()
        self._commander.clear()
        self._torn = self._waiting > 0

    def idle(
        self, status: Literal["no_signal", "stopped"], time: float, detail: str | None = None
    ) -> Frame:
        """A frame for when no samples come. It clears the evidence, but not the window."""
        return self._without_decision(status, detail, time)

    @np.errstate(all="ignore")  # NaN and overflow are expected, and are caught by value
    def push(self, samples: ArrayLike, newest_time: float | None = None) -> list[Frame]:
        """Take samples × `model.channels`, in microvolts at `model.rate_hz`.

        Returns a frame for every tenth sample. Frames are timed back from `newest_time`, the time
        of the last of these samples, or else from the start of the signal.
        """
        chunk = np.ascontiguousarray(samples, dtype=np.float64)
        if chunk.ndim != 2 or chunk.shape[1] != self._partial.shape[1]:
            raise UserError(
                f"samples have the shape {chunk.shape}; the model takes samples × "
                f"{self._partial.shape[1]} channels, in the order of model.channels"
            )
        frames = []
        rate_hz, taken, total = self.model.rate_hz, 0, len(chunk)
        while total - taken >= HOP - self._waiting:
            needed = HOP - self._waiting
            hop = chunk[taken : taken + needed]
            if self._waiting:
                self._partial[self._waiting :] = hop
                hop, self._waiting = self._partial, 0
            taken += needed
            self._sample += needed
            if newest_time is None:
                frames.append(self._step(hop, self._sample / rate_hz))
            else:
                frames.append(self._step(hop, newest_time - (total - taken) / rate_hz))
        if left := total - taken:
            self._partial[self._waiting : self._waiting + left] = chunk[taken:]
            self._waiting += left
            self._sample += left
        return frames

    def _step(self, hop: Floats, time: float) -> Frame:
        if self._torn:  # this hop has samples from both sides of a hole
            self._torn = False
            return self._without_decision("warming_up", None, time)
        filtered = self._front.step(hop)
        if filtered is None:
            return self._without_decision("bad_signal", self._front.fault, time)
        if self._front.age == 1:
            self._decoder.restart()
        self._window.feed(filtered)
        self._gate.feed(filtered)
        self._decoder.feed(filtered)
        since_full = self._front.age - self._window_hops
        if since_full < 0:
            return self._without_decision("warming_up", None, time)

        complaint = self._gate.complaint()
        due = since_full % self._decoder.every == 0
        if due and not self._decide(0.0 if complaint else self._learn_s):
            self._front.restart()
            return self._without_decision("bad_signal", "the decoder cannot use this signal", time)
        if self._detector and since_full % self._detector.every == 0:
            self._intents = self._detector(self._window).tolist()
        probabilities = dict(zip(self.model.classes, self._probabilities, strict=True))
        if complaint:
            self._commander.clear()
            return self._frame("artifact", complaint, time, probabilities, self._label)
        command = None
        if self.gives_commands:
            command = self._commander.step(self._probabilities, self._intents)
        return self._frame("ok", None, time, probabilities, self._label, command)

    def _decide(self, learn_s: float) -> bool:
        try:
            scores: list[float] = self._decoder.scores(self._window, learn_s).tolist()
        except np.linalg.LinAlgError:
            return False
        if not math.isfinite(sum(scores)):
            return False
        top, sharpness = max(scores), self.model.sharpness
        weights = [math.exp(sharpness * (score - top)) for score in scores]
        total = sum(weights)
        self._probabilities = [weight / total for weight in weights]
        self._label = self.model.classes[scores.index(top)]
        return True

    def _without_decision(self, status: Status, detail: str | None, time: float) -> Frame:
        self._commander.clear()
        return self._frame(status, detail, time)

    def _frame(
        self,
        status: Status,
        detail: str | None,
        time: float,
        probabilities: dict[str, float] | None = None,
        label: str | None = None,
        command: str | None = None,
    ) -> Frame:
        self._seq += 1
        return Frame(
            FRAME_VERSION,
            self._run_id,
            self._seq,
            self._source,
            self._replayed,
            self._sample,
            time,
            status,
            detail,
            probabilities,
            label,
            command,
            self._commander.command_id,
        )
