"""Loading BrainFlow, which is an extra, and putting its error codes into words."""

from functools import cache
from importlib.resources import files
from typing import Any

from online_bci.errors import UserError

_BUSY = "is in use; close the maker's program and any other bridge"
_GARBLED = "answered in a way that was not expected; check --board, and switch it off and on"
_ADVICE = {  # by BrainFlow's exit code
    1: _BUSY,
    2: "has a port that cannot be opened; check the port or address, close other programs that "
    "use it, and on Linux join the dialout group",
    3: "has a port that cannot be set up; check that it is the dongle's, and plug that in again",
    4: "cannot be written to; check the dongle or the link, and switch it off and on",
    5: _GARBLED,
    6: _GARBLED,
    7: "was not found or does not answer; check that it is on, charged, in range, and connected "
    "to no other program",
    8: _BUSY,
    13: "was given a port, address or file that BrainFlow does not take; see 'online-bci bridge "
    "--list'",
    14: "is not supported by BrainFlow on this system",
    15: "was not found; check that it is on, and that Bluetooth is",
    16: _BUSY,
    18: "sent nothing in time; check that it is on and in range, and any firewall",
}
_OTHER_ADVICE = "failed; check that it is on and paired, and run again with --verbose"


@cache
def load() -> Any:
    """BrainFlow's `board_shim` module, with its own log silenced."""
    try:
        from brainflow import board_shim
    except ImportError as error:
        raise UserError(
            'BrainFlow is not installed; in the project\'s folder, run: pip install ".[brainflow]"'
        ) from error
    # BrainFlow finds its binary by calling `files` on a module, which Python 3.11 allows only for a
    # package. Its fallback is pkg_resources, which setuptools has dropped.
    board_shim.files = lambda _: files("brainflow")
    # Sessions are keyed by board and address, so the finaliser of an old object would close the
    # session of a new one.
    board_shim.BoardShim.__del__ = lambda _: None
    try:
        board_shim.BoardShim.disable_board_logger()
    except (ImportError, OSError) as error:
        raise UserError(
            f"BrainFlow's library cannot be loaded ({error}); on ARM Linux, build it from source"
        ) from error
    return board_shim


def explain(board: str, error: Any) -> UserError:
    """One line for a BrainFlowError."""
    code = str(error).partition(" ")[0]  # as BOARD_NOT_READY_ERROR:7, which users search for
    return UserError(f"board '{board}' {_ADVICE.get(error.exit_code, _OTHER_ADVICE)} ({code})")
