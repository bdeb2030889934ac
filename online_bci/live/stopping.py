"""Where the released wheelchair example, which users copy and edit, finds `stop_requests`."""

from online_bci.processes import stop_requests

__all__ = ["stop_requests"]
