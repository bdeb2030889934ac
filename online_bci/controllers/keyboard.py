"""The computer's keyboard, through pynput, with one key down at most."""

import logging
import os
from collections.abc import Iterable
from typing import Any

from online_bci.errors import UserError

_ALIASES = {"return": "enter", "escape": "esc", "control": "ctrl"}

log = logging.getLogger(__name__)


class Keyboard:
    """`names` are the keys that will be used: single characters, or pynput's names."""

    def __init__(self, names: Iterable[str]) -> None:
        self._pynput = _load()
        self._controller = self._pynput.Controller()
        self._on_x11 = type(self._controller).__module__.endswith("_xorg")
        self._keys = {name: self._find(name) for name in names}
        self._down: str | None = None
        if self._on_x11 and os.environ.get("WAYLAND_DISPLAY"):
            log.warning("under Wayland, only programs that run in XWayland will see the keys")

    def hold(self, name: str | None) -> None:
        """Let go of the key that is down, if it is another, and press this one."""
        if name == self._down:
            return
        before, self._down = self._down, name
        try:
            if before is not None:
                self._controller.release(self._keys[before])
            if name is not None:
                self._controller.press(self._keys[name])
        except Exception as error:  # each system's library has errors of its own
            self._down = None
            raise UserError(f"keys can no longer be pressed: {error}") from error

    def _find(self, name: str) -> Any:
        plain = _ALIASES.get(name.lower(), name.lower())
        named = self._pynput.Key.__members__
        if plain not in named and not (len(plain) == 1 and plain.isprintable()):
            usual = [each for each in named if not each.startswith("media") and each.isalpha()]
            raise UserError(f"'{name}' is not a key; give a character, f1 or {', '.join(usual)}")
        key = named[plain].value if plain in named else self._pynput.KeyCode.from_char(plain)
        if not self._on_x11:
            return key
        # Given a character, pynput only sends an event to the focused window, and many games
        # ignore those. Given its symbol's number, it presses the key.
        from pynput._util.xorg import char_to_keysym

        symbol = key.vk or char_to_keysym(plain)
        if symbol not in self._controller.keyboard_mapping:
            raise UserError(f"'{name}' is not on this keyboard's layout; choose another key")
        return self._pynput.KeyCode.from_vk(symbol)


def _load() -> Any:
    try:
        from pynput import keyboard
    except ModuleNotFoundError as error:
        raise UserError(
            'pynput is not installed; in the project\'s folder, run: pip install ".[press]"'
        ) from error
    except ImportError as error:
        raise UserError(
            "there is no desktop to press keys on; on Linux, run this in an X11 or XWayland "
            "session, with DISPLAY set"
        ) from error
    return keyboard
