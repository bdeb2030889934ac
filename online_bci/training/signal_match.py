"""The signal match, by its earlier names."""

from online_bci.engine.signal_match import ENOUGH_S
from online_bci.engine.signal_match import SignalMatch as Likeness
from online_bci.engine.signal_match import signal_match as likeness

__all__ = ["ENOUGH_S", "Likeness", "likeness"]
