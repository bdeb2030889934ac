"""Loading pylsl with its log silenced, and lazily, so that file commands work without it."""

import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from online_bci.errors import UserError

_LOCAL_CONFIG = Path(__file__).parent.with_name("local.cfg")  # the manual names this place
_QUIET = "\n[log]\nlevel = -3\n"


@cache
def load() -> Any:
    """The pylsl module, with liblsl's own log silenced unless the user's settings ask for it."""
    try:
        import pylsl
    except (ImportError, OSError, RuntimeError) as error:
        raise UserError(
            "liblsl, the library behind LSL streams, cannot be loaded: install it with 'conda "
            "install -c conda-forge liblsl' or from https://github.com/sccn/liblsl/releases, and "
            "set PYLSL_LIB to its file (commands that only read files work without it)"
        ) from error
    # This text replaces the user's configuration file, so it must include that file's settings,
    # such as limits on the network.
    with suppress(NotImplementedError):  # liblsl before 1.17.7 stays talkative
        pylsl.set_config_content(_quietened(_users_config()))
    return pylsl


def keep_local() -> None:
    """Keep discovery on this machine, here and in child processes. Call it before any use of LSL.

    liblsl reads its settings once, when the first stream is made or sought.
    """
    os.environ["LSLAPICFG"] = str(_LOCAL_CONFIG)
    load.cache_clear()


def now() -> float:
    """This machine's LSL clock, in seconds."""
    return float(load().local_clock())


def _users_config() -> str:
    """The settings that liblsl would have read: only the first of these files that exists."""
    places = (
        os.environ.get("LSLAPICFG", ""),
        "lsl_api.cfg",
        "~/lsl_api/lsl_api.cfg",
        "/etc/lsl_api/lsl_api.cfg",
    )
    for place in filter(None, places):
        with suppress(OSError, RuntimeError):  # RuntimeError: the account has no home folder
            return Path(place).expanduser().read_text(encoding="utf-8-sig", errors="replace")
    return ""


def _quietened(config: str) -> str:
    # A key given twice makes liblsl drop the whole text.
    has_level = re.search(r"^\s*level\s*=", config, re.MULTILINE)
    return config if has_level else config + _QUIET
