"""Pressing keys: a `Presser` says which one is down for each frame, and a `Keyboard` holds it."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from online_bci.errors import UserError
from online_bci.frame import NO_COMMANDS, NOT_ABOVE_CHANCE, REST, Frame

log = logging.getLogger(__name__)

_TAP_S = 0.06  # a game that polls the keys once per video frame could miss a shorter tap
_ALIASES = {"return": "enter", "escape": "esc", "control": "ctrl"}


def parse_bindings(words: Iterable[str]) -> dict[str, str]:
    """The key's name for each class, from `words` like "feet=space"."""
    bindings: dict[str, str] = {}
    for word in words:
        # A class may have "=" in its name, and the key may be "=" itself.
        label = word[:-1].rpartition("=")[0]
        if not label:
            raise UserError(f"'{word}' is not CLASS=KEY; write it like feet=space")
        if label == REST:
            raise UserError(f"'{REST}' is never a command, so it cannot press a key")
        if label in bindings:
            raise UserError(f"'{label}' is given twice; a class presses one key")
        bindings[label] = word[len(label) + 1 :]
    return bindings


class Presser:
    """Keeps a command's key down while the command is held, and logs why when none can be.

    Parameters
    ----------
    bindings : mapping of str to str
        The key's name for each class.
    hold : callable
        Called with the key that should be down, or None; as `Keyboard.hold`.
    tap : bool
        Press the key for 60 ms at the start of each command, and do not hold it.
    allow_replay : bool
        Whether a replay or a simulation may press keys.
    """

    def __init__(
        self,
        bindings: Mapping[str, str],
        hold: Callable[[str | None], None],
        *,
        tap: bool = False,
        allow_replay: bool = False,
    ) -> None:
        self._bindings, self._hold = bindings, hold
        self._tap, self._allow_replay = tap, allow_replay
        self._pressed_for: tuple[str, int] | None = None  # the run and its command
        self._told = ""

    def run(self, frames: Iterable[Frame], stop: threading.Event) -> None:
        """Follow the frames. However this ends, the key is let go.

        Parameters
        ----------
        frames : iterable of Frame
            As a `Client`, which also gives frames while the daemon is silent.
        stop : threading.Event
            Once it is set, the next frame ends the run.
        """
        try:
            for frame in frames:
                if stop.is_set():
                    return
                self._step(frame)
        finally:
            self._hold(None)

    def _step(self, frame: Frame) -> None:
        ignored = frame.replayed and not self._allow_replay
        if (state := self._state(frame, ignored)) and state != self._told:
            # The log may block. So no key is down meanwhile, and this frame is not acted on.
            self._hold(None)
            log.info("%s", state)
            self._told = state
            return
        command = frame.command if frame.status == "ok" and not ignored else None
        if command is None or command not in self._bindings:
            self._hold(None)
            return
        if self._pressed_for != (frame.run_id, frame.command_id):
            self._pressed_for = frame.run_id, frame.command_id
            self._hold(None)  # a new command is a new press, even of the same key
            if self._tap:
                self._hold(self._bindings[command])
                time.sleep(_TAP_S)
        self._hold(None if self._tap else self._bindings[command])

    def _state(self, frame: Frame, ignored: bool) -> str | None:
        """The status line for the user; None for an artifact, which is too brief to log."""
        if frame.status == "artifact":
            return None
        if frame.status != "ok":
            return f"no keys: {frame.detail or frame.status}"
        if ignored:
            return "no keys: the signal is not from a person; pass --allow-replay to try it anyway"
        if frame.reason == NOT_ABOVE_CHANCE:
            return f"no keys: {NO_COMMANDS}"
        classes = [label for label in frame.probabilities or () if label != REST]
        if unknown := [label for label in self._bindings if label not in classes]:
            return (
                f"ready, but the model has no {' or '.join(unknown)}: it has {', '.join(classes)}"
            )
        return "ready: " + ", ".join(f"{c} presses {key}" for c, key in self._bindings.items())


class Keyboard:
    """The computer's keyboard, through pynput, with one key down at most.

    Parameters
    ----------
    names : iterable of str
        The keys that will be used: single characters, or pynput's names such as "space".
    """

    def __init__(self, names: Iterable[str]) -> None:
        self._pynput = _load()
        self._controller = self._pynput.Controller()
        self._on_x11 = type(self._controller).__module__.endswith("_xorg")
        self._keys = {name: self._find(name) for name in names}
        self._down: str | None = None
        if self._on_x11 and os.environ.get("WAYLAND_DISPLAY"):
            log.warning("under Wayland, only programs that run in XWayland will see the keys")

    def hold(self, name: str | None) -> None:
        """Press the key `name`, or none, and let go of any other."""
        if name == self._down:
            return
        try:  # after a failure `_down` is the key that may be down, so the next call lets it go
            if self._down is not None:
                self._controller.release(self._keys[self._down])
            self._down = name
            if name is not None:
                self._controller.press(self._keys[name])
        except Exception as error:  # each system's library has errors of its own
            raise UserError(
                f"keys can no longer be pressed ({error!r}); check the desktop, and start again"
            ) from error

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
