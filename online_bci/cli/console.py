"""`online-bci console`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from online_bci.cli.options import Trust
from online_bci.cli.output import say


def console(
    folder: Annotated[
        Path,
        Option(metavar="DIR", help="The working folder: the console reads and writes only there."),
    ] = Path(),
    port: Annotated[
        int | None,
        Option(
            min=0, max=65535, metavar="N", help="The page's port. By default 8750, or a free one."
        ),
    ] = None,
    no_browser: Annotated[
        bool, Option("--no-browser", help="Only print the page's address.")
    ] = False,
    person: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Open on this person's one button. A new name leads through their first day.",
        ),
    ] = None,
    trust: Trust = False,
) -> None:
    """Go from cap on head to control in the browser: connect, record, calibrate, use."""
    from online_bci.console.server import run_console

    run_console(
        folder,
        person=person,
        port=port,
        trust=trust,
        browser=not no_browser,
        on_ready=lambda url: say(f"The console is at {url} (Ctrl-C ends it)"),
    )
