"""The `online-bci` command: finds the subcommand, and turns a user's mistake into one line."""

import logging
import os
import sys
from importlib import import_module

from online_bci.errors import UserError, printable
from online_bci.limits import ONE_BLAS_THREAD
from online_bci.processes import failure, traceback_of
from online_bci.terminal import outlive_terminal

# Each is a module of this package with a function of the same name.
COMMANDS = (
    "demo",
    "console",
    "record",
    "calibrate",
    "train",
    "recalibrate",
    "evaluate",
    "decode",
    "serve",
    "bridge",
    "replay",
    "listen",
    "press",
    "choose",
    "ros",
    "streams",
    "inspect",
    "share",
    "keys",
)


class _OneLine(logging.Formatter):
    """One line per record, then any traceback. Under systemd the level is a syslog priority."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        if _logs_to_journal():
            priority = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}
            prefix = f"<{priority.get(record.levelno, 3)}>"
        lines = [prefix + record.getMessage(), *(traceback_of(record) or "").splitlines()]
        return "\n".join(map(printable, lines))


def _logs_to_journal() -> bool:
    if not (journal := os.environ.get("JOURNAL_STREAM")):
        return False
    stderr = os.fstat(2)
    return journal == f"{stderr.st_dev}:{stderr.st_ino}"


class _Stderr(logging.Handler):
    """Looks `sys.stderr` up for each record, since a progress bar replaces it while it runs."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except (OSError, ValueError):  # a closed log must not stop the daemon, nor its log thread
            return


def main() -> None:
    for variable, value in ONE_BLAS_THREAD.items():
        os.environ.setdefault(variable, value)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # for code pages that lack a user's letters
    log, handler = logging.getLogger("online_bci"), _Stderr()
    handler.setFormatter(_OneLine())
    if not log.handlers:  # a child of the console logs to its parent
        log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        outlive_terminal()
        _dispatch()
    except UserError as error:
        log.error("%s", error)
        sys.exit(1)
    except MemoryError:
        log.error("out of memory; use fewer files or fewer --channels")
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:  # through the log, so that a parent program learns of it too
        log.exception("%s", failure("command", error))
        sys.exit(1)


def _dispatch() -> None:
    import typer

    from online_bci.cli.options import Command, Group

    def root(
        version: bool = typer.Option(False, "--version", help="Show the version and exit."),
    ) -> None:
        """Real-time motor-imagery decoding: EEG in over LSL, probabilities out over ZeroMQ.

        Start with 'online-bci demo'. Any option but --trust can also come from the environment, as
        ONLINE_BCI_<COMMAND>_<OPTION>.
        """
        if version:
            from importlib.metadata import version as installed

            print(f"online-bci {installed('online-bci')}")
            raise typer.Exit

    app = typer.Typer(
        cls=Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
    )
    app.callback(invoke_without_command=True)(root)
    # Import only the command that runs, so that the daemon starts fast and stays small.
    for name in [name for name in sys.argv[1:2] if name in COMMANDS] or COMMANDS:
        app.command(name, cls=Command)(getattr(import_module(f"online_bci.cli.{name}"), name))
    # Left to read the arguments itself, Typer expands wildcards on Windows, whose shells do not.
    app(prog_name="online-bci", auto_envvar_prefix="ONLINE_BCI")
