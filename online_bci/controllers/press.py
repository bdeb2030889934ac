"""Pressing keys: a `Presser` says which one is down for each frame, and a `Keyboard` holds it."""

import logging
import os
import platform
import re
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from importlib import import_module
from typing import Any

from online_bci.controllers.notices import Notices, may_be_of_choices
from online_bci.errors import UserError
from online_bci.frame import NO_COMMANDS, NOT_ABOVE_CHANCE, REST, Frame

log = logging.getLogger(__name__)

_TAP_S = 0.06  # a game that polls the keys once per video frame could miss a shorter tap
_ALIASES = {"return": "enter", "escape": "esc", "control": "ctrl", "left_click": "click"}
_BUTTONS = {"click": "left", "right_click": "right", "middle_click": "middle"}
_ONE_KEY = r"(\+|[^+]+)"
_MAC_MAIN_KEYS = range(0x33)  # macOS's key codes; those of the keypad begin at 0x41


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


def keys_of(chord: str) -> list[str]:
    """The names in a `chord` such as "ctrl+tab", in the order of pressing. "+" is a key too."""
    if not re.fullmatch(rf"{_ONE_KEY}(\+{_ONE_KEY})*", chord):
        raise UserError(f"'{chord}' is not a key or a chord; write it like space or ctrl+tab")
    names = [name.lower() for name in re.findall(rf"{_ONE_KEY}\+?", chord)]
    return [_ALIASES.get(name.strip(), name.strip() or name) for name in names]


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
        self._told, self._notices = "", Notices()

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
        event, state = self._state(frame, ignored) or (None, self._told)
        notices = [each for each in self._notices.step(frame) if each.text != NO_COMMANDS]
        if notices or state != self._told:
            # The log may block. So no key is down meanwhile, and this frame is not acted on.
            self._hold(None)
            if state != self._told:
                log.info("%s", state, extra={"event": event})
            for notice in notices:
                notice.log(log)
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

    def _state(self, frame: Frame, ignored: bool) -> tuple[str, str] | None:
        """A fixed word and the line for the user; None for an artifact, which is too brief."""
        if frame.status == "artifact":
            return None
        if frame.status != "ok":
            return "no_keys", f"no keys: {frame.detail or frame.status}"
        if ignored:
            return "no_keys", (
                "no keys: the signal is not from a person; pass --allow-replay to try it anyway"
            )
        if frame.reason == NOT_ABOVE_CHANCE:
            return "no_keys", f"no keys: {NO_COMMANDS}"
        classes = [label for label in frame.probabilities or () if label != REST]
        if unknown := [label for label in self._bindings if label not in classes]:
            owner = "board or model" if may_be_of_choices(frame) else "model"
            return "ready" if len(unknown) < len(self._bindings) else "no_keys", (
                f"ready, but the {owner} has no {' or '.join(unknown)}: it has {', '.join(classes)}"
            )
        bound = ", ".join(f"{label} presses {key}" for label, key in self._bindings.items())
        return "ready", f"ready: {bound}"


class Keyboard:
    """The computer's keyboard and mouse buttons, through pynput, with one chord down at most.

    Parameters
    ----------
    names : iterable of str
        The keys that will be used: single characters, pynput's names such as "space", "click",
        "right_click" or "middle_click", or a chord of them such as "ctrl+tab".

    Attributes
    ----------
    warning : str or None
        Why the keys may not arrive on this desktop. It has been logged.
    """

    def __init__(self, names: Iterable[str] = ()) -> None:
        pynput = _load()
        self._pynput, self._mouse = pynput.keyboard, pynput.mouse
        self._controller = self._pynput.Controller()
        self._on_x11 = type(self._controller).__module__.endswith("_xorg")
        self._on_macos = type(self._controller).__module__.endswith("_darwin")
        self._chords: dict[str, list[tuple[Any, Any]]] = {}  # each key with its controller
        self._held: str | None = None
        self._down: list[tuple[Any, Any]] = []  # all that may be down, also after a failure
        for name in names:
            self.add(name)
        self.warning = self._doubt()
        if self.warning:
            log.warning("%s", self.warning)

    def add(self, name: str) -> None:
        """Make the key or chord `name` ready for use, or raise UserError."""
        self._chords[name] = [
            (self._mouse.Controller(), self._mouse.Button[_BUTTONS[key]])
            if key in _BUTTONS
            else (self._controller, self._find(key))
            for key in keys_of(name)
        ]

    def hold(self, name: str | None) -> None:
        """Press the key or chord `name`, or none, and let go of any other."""
        if name == self._held and (name is not None or not self._down):
            return
        self._held = None
        try:
            self._let_go()
            for controller, key in self._chords[name] if name is not None else ():
                self._down.append((controller, key))
                controller.press(key)
        except Exception as error:  # each system's library has errors of its own
            raise UserError(
                f"keys can no longer be pressed ({error!r}); check the desktop, and start again"
            ) from error
        self._held = name

    def tap(self, name: str) -> None:
        """Press the key or chord `name` for 60 ms."""
        try:
            self.hold(name)
            time.sleep(_TAP_S)
        finally:
            self.hold(None)

    def _let_go(self) -> None:
        """Last pressed, first released. One that fails is kept, and does not keep the others."""
        with ExitStack() as releases:
            for pressed in self._down:
                releases.callback(self._release, *pressed)

    def _release(self, controller: Any, key: Any) -> None:
        controller.release(key)
        self._down.remove((controller, key))

    def _doubt(self) -> str | None:
        if self._on_x11 and os.environ.get("WAYLAND_DISPLAY"):
            return "under Wayland, only programs that run in XWayland will see the keys"
        # pynput asks this only for its listeners: a key that macOS refuses raises nothing.
        if platform.system() == "Darwin" and not import_module("HIServices").AXIsProcessTrusted():
            return (
                "macOS has not allowed this program to press keys, so none will arrive; allow your "
                "terminal under System Settings, Privacy & Security, Accessibility, and start again"
            )
        return None

    def _find(self, name: str) -> Any:
        named = self._pynput.Key.__members__
        if name not in named and not (len(name) == 1 and name.isprintable()):
            usual = [each for each in named if not each.startswith("media") and each.isalpha()]
            raise UserError(
                f"'{name}' is not a key; give a character, f1, {', '.join([*usual, *_BUTTONS])}"
            )
        key = named[name].value if name in named else self._pynput.KeyCode.from_char(name)
        if self._on_macos and name not in named:
            return self._pynput.KeyCode.from_vk(_main_key_on_macos(name), char=name)
        if not self._on_x11:
            return key
        # Given a character, pynput only sends an event to the focused window, and many games
        # ignore those. Given its symbol's number, it presses the key.
        from pynput._util.xorg import char_to_keysym

        symbol = key.vk or char_to_keysym(name)
        if symbol not in self._controller.keyboard_mapping:
            raise UserError(f"'{name}' is not on this keyboard's layout; choose another key")
        return self._pynput.KeyCode.from_vk(symbol)


def _main_key_on_macos(character: str) -> int | None:
    """The key that gives `character` on today's layout, outside the keypad; else None.

    Left to itself pynput takes the last such key, which for digits and ". / - =" is the keypad's.
    """
    from pynput._util.darwin import keycode_context, keycode_to_string

    with keycode_context() as layout:
        codes = [code for code in _MAC_MAIN_KEYS if keycode_to_string(layout, code) == character]
    return next(iter(codes), None)


def _load() -> Any:
    try:
        import pynput
    except ModuleNotFoundError as error:
        raise UserError(
            'pynput is not installed; in the project\'s folder, run: pip install ".[press]"'
        ) from error
    except ImportError as error:
        raise UserError(
            "there is no desktop to press keys on; on Linux, run this in an X11 or XWayland "
            "session, with DISPLAY set"
        ) from error
    return pynput
