"""Frames as OSC messages. Sending never blocks."""

from collections.abc import Sequence
from typing import Any

from online_bci.frame import Frame
from online_bci.live.outputs.udp import Datagrams


class OscOutput(Datagrams):
    """Each frame as a few OSC messages over UDP. They carry state, so a lost one does no harm.

    `classes` are sent until a frame names others, as it does after the model is swapped.
    """

    def __init__(self, target: str, classes: Sequence[str]) -> None:
        # python-osc's own client cannot be closed before its version 1.10.
        from pythonosc.osc_message_builder import build_msg

        super().__init__("--osc", target)
        self._build, self._classes = build_msg, list(classes)

    def __call__(self, frame: Frame) -> None:
        # Zeros, since a NaN would spread through a game's physics.
        known = frame.probabilities or dict.fromkeys(self._classes, 0.0)
        self._classes = list(known)
        messages: dict[str, list[Any]] = {
            "/bci/command": [frame.command or "", frame.command_id],
            "/bci/status": [frame.status],
            "/bci/classes": self._classes,
            "/bci/probabilities": list(known.values()),
        }
        for address, values in messages.items():
            self.send(self._build(address, values).dgram)
