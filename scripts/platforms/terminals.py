"""A command in a terminal of its own, which can be closed as a user closes its window.

Linux and macOS get a pseudo-terminal, and the system sends the real SIGHUP. Windows gets a hidden
console. No call closes one under Wine, so we take Windows' part: each of the console's processes,
the newest first, gets CTRL_CLOSE_EVENT by the system's own route, and is ended once it has taken
it. Only the limit of 5 s is left out, since a busy machine would fail by it.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self, TypeVar

import psutil

if sys.platform == "win32":
    import ctypes
    from ctypes import wintypes
else:
    import fcntl
    import select
    import termios

PATIENCE_S = 150.0
_CTRL_CLOSE_EVENT, _WM_QUERYENDSESSION, _WM_ENDSESSION = 2, 0x11, 0x16
_ALL_ACCESS = 0x1FFFFF
_Value = TypeVar("_Value")


class CheckError(Exception):
    """The product did not do what it should."""


def require(holds: object, fault: str) -> None:
    if not holds:
        raise CheckError(fault)


def wait_for(what: str, condition: Callable[[], _Value | None]) -> _Value:
    """The first true value of `condition`."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        require(time.monotonic() < deadline, f"waited in vain for {what}")
        time.sleep(0.05)
    return value


class Terminal:
    """Runs `command` in `folder`. Its standard error is kept, as `errors`.

    With `all_on_screen` that goes to the terminal as well, and is not kept.
    """

    def __init__(
        self,
        command: Sequence[object],
        folder: Path,
        *,
        all_on_screen: bool = False,
        env: Mapping[str, str] | None = None,
    ) -> None:
        self._name = " ".join(map(str, command[1:2]))
        self._log = folder / f"{self._name}-{id(self)}.log"
        self._log.touch()
        self._family: set[psutil.Process] = set()
        shell = [sys.executable, __file__, "shell", "" if all_on_screen else self._log, *command]
        shell = [*map(str, shell)]
        if sys.platform == "win32":
            hidden = subprocess.CREATE_NO_WINDOW
            self._shell = subprocess.Popen(shell, cwd=folder, env=env, creationflags=hidden)
        else:
            self._screen, inside = os.openpty()
            streams = dict.fromkeys(("stdin", "stdout", "stderr"), inside)
            env = {**(env or os.environ), "TERM": "xterm"}
            self._shell = subprocess.Popen(shell, cwd=folder, env=env, **streams)
            os.close(inside)
            self._closing = threading.Event()
            self._reader = threading.Thread(target=self._show)
            self._reader.start()

    @property
    def errors(self) -> str:
        return self._log.read_text(errors="replace")

    def until(self, what: str, condition: Callable[[], _Value | None]) -> _Value:
        """As `wait_for`, but the command must not end meanwhile."""

        def running_and_true() -> _Value | None:
            require(self._shell.poll() is None, f"{self._name} ended before {what}")
            return condition()

        return wait_for(what, running_and_true)

    def close(self, status: int = 0) -> None:
        """Close the terminal. The command and its children must end, with no traceback."""
        self._note_family()
        if sys.platform == "win32":
            self._tell_each(_send_close_event)
        else:
            self._closing.set()
        self._await_end(status)

    def log_off(self) -> None:
        """On Windows: as `close`, but the command's windows hear that the session ends."""
        self._note_family()
        self._tell_each(_send_end_of_session)
        self._await_end(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        if error and self.errors:
            error.add_note(f"{self._name} said:\n{self.errors[-3000:]}")
        self._note_family()
        for process in self._family:
            with suppress(psutil.Error):
                process.kill()
        self._shell.kill()
        self._shell.wait()
        if sys.platform != "win32":
            self._closing.set()
            self._reader.join()

    def _note_family(self) -> None:
        if self._shell.poll() is None:
            with suppress(psutil.Error):
                self._family.update(psutil.Process(self._shell.pid).children(recursive=True))

    def _tell_each(self, tell: Callable[[int], None]) -> None:
        ask = [sys.executable, __file__, "console", str(self._shell.pid)]
        pids = [*map(int, subprocess.check_output(ask, stdin=subprocess.DEVNULL).split())]
        attached = [each for each in self._family if each.pid in pids and not _is_launcher(each)]
        for process in sorted(attached, key=psutil.Process.create_time, reverse=True):
            tell(process.pid)
            with suppress(psutil.Error):
                process.kill()

    def _await_end(self, status: int) -> None:
        wait_for(f"the end of {self._name}", lambda: self._shell.poll() is not None)
        # On Windows our kill may overtake an exit, so there only what was left behind can tell.
        fine = (status, signal.SIGTERM) if sys.platform == "win32" else (status,)
        require(self._shell.returncode in fine, f"{self._name} gave {self._shell.returncode}")
        try:
            wait_for(f"the children of {self._name}", lambda: not any(map(_runs, self._family)))
        except CheckError as error:
            for process in filter(_runs, self._family):
                error.add_note(f"left: {process.as_dict(['pid', 'ppid', 'cmdline'])}")
            raise
        require("Traceback" not in self.errors, f"{self._name} printed a traceback")

    def _show(self) -> None:
        with suppress(OSError):
            while not self._closing.is_set():
                if select.select([self._screen], [], [], 0.05)[0]:
                    os.read(self._screen, 2**16)
        self._closing.wait()
        os.close(self._screen)


def _runs(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and (psutil.WINDOWS or process.status() != psutil.STATUS_ZOMBIE)
    return False


def _is_launcher(process: psutil.Process) -> bool:
    """Such as online-bci.exe, which only waits for its child."""
    with suppress(psutil.NoSuchProcess):
        arguments = process.cmdline()[1:]
        return any(child.cmdline()[-len(arguments) :] == arguments for child in process.children())
    return False


def _send_close_event(pid: int) -> None:
    """Windows starts a thread in the process, at CtrlRoutine, which calls its handlers."""
    kernel32, pointer = ctypes.WinDLL("kernel32"), ctypes.c_void_p
    kernel32.OpenProcess.restype = kernel32.CreateRemoteThread.restype = pointer
    if process := kernel32.OpenProcess(_ALL_ACCESS, False, pid):
        routine, event = ctypes.WinDLL("kernelbase").CtrlRoutine, pointer(_CTRL_CLOSE_EVENT)
        thread = kernel32.CreateRemoteThread(pointer(process), None, None, routine, event, 0, None)
        kernel32.WaitForSingleObject(pointer(thread), round(1000 * PATIENCE_S))


def _send_end_of_session(pid: int) -> None:
    user32, owner, window = ctypes.WinDLL("user32"), wintypes.DWORD(), 0
    while window := user32.FindWindowExW(None, window, None, None):
        user32.GetWindowThreadProcessId(window, ctypes.byref(owner))
        if owner.value == pid and user32.SendMessageW(window, _WM_QUERYENDSESSION, None, None):
            user32.SendMessageW(window, _WM_ENDSESSION, 1, None)


def _be_the_shell(log: str, *command: str) -> None:
    """This process holds the terminal, and gives the command's exit status as its own."""
    if sys.platform == "win32":
        with Path(log or "CONOUT$").open("wb") as errors:
            sys.exit(subprocess.call(command, stderr=errors))
    os.setsid()
    fcntl.ioctl(0, termios.TIOCSCTTY, 0)
    # A shell passes the hangup on to its job's whole group, and so do we.
    signal.signal(signal.SIGHUP, _pass_on)
    with Path(log or os.ttyname(0)).open("wb") as errors:
        sys.exit(subprocess.call(command, stderr=errors))


def _pass_on(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)
    os.killpg(0, number)


def _print_console_processes(pid: str) -> None:
    kernel32, pids = ctypes.WinDLL("kernel32"), (wintypes.DWORD * 64)()
    kernel32.FreeConsole()
    require(kernel32.AttachConsole(int(pid)), "the command has no console")
    count = kernel32.GetConsoleProcessList(pids, len(pids))
    print(*pids[:count])


if __name__ == "__main__":
    {"shell": _be_the_shell, "console": _print_console_processes}[sys.argv[1]](*sys.argv[2:])
