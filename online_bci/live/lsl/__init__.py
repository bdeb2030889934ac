"""All that knows liblsl: discovery, inlets, outlets, and following a stream through restarts."""

from online_bci.live.lsl.library import keep_local, load, now

__all__ = ["keep_local", "load", "now"]
