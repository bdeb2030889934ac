"""Living long enough to clean up when the terminal is closed, or the user logs off or shuts down.

On every system that arrives as one signal, `HANGUP`. Linux and macOS send it themselves. Windows
sends none, and ends the process as soon as its news has been taken, or after about 5 s.
"""

import signal
import sys
import threading
import time
from contextlib import suppress
from functools import cache
from typing import Any, TextIO

if sys.platform == "win32":
    import ctypes
    from ctypes import wintypes

    HANGUP = signal.SIGBREAK
else:
    HANGUP = signal.SIGHUP

_CTRL_CLOSE_EVENT = 2  # logoff and shutdown are higher; Ctrl-C and Ctrl-Break are lower
_WM_ENDSESSION = 0x16
_BEFORE_OTHER_PROGRAMS = 0x300  # Windows shuts the higher levels down first; the usual is 0x280
_HELD_S = 60.0  # longer than Windows waits


def outlive_terminal() -> None:
    """For a command's `main`: a hangup acts as one Ctrl-C, and writing to the terminal never fails.

    A terminal refuses writes from the moment that it closes, which may be before the signal comes.
    """
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) and stream.isatty():
            setattr(sys, name, _MayClose(stream))

    def interrupt(*_: object) -> None:
        signal.signal(HANGUP, lambda *_: None)  # both the shell and the system send one
        raise KeyboardInterrupt

    if hangs_up():
        signal.signal(HANGUP, interrupt)
    if sys.platform == "win32":  # so that a child which we need for cleaning up is still there
        ctypes.WinDLL("kernel32").SetProcessShutdownParameters(_BEFORE_OTHER_PROGRAMS, 0)


def hangs_up() -> bool:
    """See to it that `HANGUP` comes. False if it is not wanted, as under nohup."""
    if sys.platform == "win32":
        _listen_to_windows()
    return signal.getsignal(HANGUP) is not signal.SIG_IGN


class _MayClose:
    """A terminal's stream, which drops what the terminal no longer takes."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with suppress(OSError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


if sys.platform == "win32":
    _MESSAGE = (wintypes.HWND, wintypes.UINT, wintypes.WPARAM, wintypes.LPARAM)
    _WindowProcedure = ctypes.WINFUNCTYPE(wintypes.LPARAM, *_MESSAGE)

    class _WindowClass(ctypes.Structure):
        _fields_ = (
            ("style", wintypes.UINT),
            ("procedure", _WindowProcedure),
            ("extra_bytes", ctypes.c_int * 2),
            ("handles", wintypes.HANDLE * 4),
            ("menu", wintypes.LPCWSTR),
            ("name", wintypes.LPCWSTR),
        )

    def _hang_up() -> None:
        """Hold Windows' call, while the main thread cleans up and exits."""
        signal.raise_signal(HANGUP)
        time.sleep(_HELD_S)

    def _on_console_event(event: int) -> bool:
        if event >= _CTRL_CLOSE_EVENT:
            _hang_up()
        return False  # Python's own handler comes next

    @cache
    def _listen_to_windows() -> object:
        """For the rest of the process's life. The cache keeps the callback alive."""
        handler = ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)(_on_console_event)
        ctypes.WinDLL("kernel32").SetConsoleCtrlHandler(handler, True)
        threading.Thread(target=_await_logoff, name="watch for logoff", daemon=True).start()
        return handler

    def _await_logoff() -> None:
        """A program that has loaded user32, as Python has, hears of it only through a window."""
        user32 = ctypes.WinDLL("user32")
        user32.DefWindowProcW.argtypes, user32.DefWindowProcW.restype = _MESSAGE, wintypes.LPARAM

        def on_message(window: int, message: int, ending: int, detail: int) -> int:
            if message == _WM_ENDSESSION and ending:
                _hang_up()
            return int(user32.DefWindowProcW(window, message, ending, detail))

        kind = _WindowClass(procedure=_WindowProcedure(on_message), name="online-bci")
        user32.RegisterClassW(ctypes.byref(kind))
        # With no style, it is never shown.
        if user32.CreateWindowExW(0, kind.name, kind.name, 0, 0, 0, 0, 0, None, None, None, None):
            message = ctypes.byref(wintypes.MSG())
            while user32.GetMessageW(message, None, 0, 0) > 0:
                user32.DispatchMessageW(message)
