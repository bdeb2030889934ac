"""Options that pick an LSL stream and supply the metadata that it lacks."""

from typing import Annotated

from typer import Option

PANEL = "Amplifier"

StreamName = Annotated[
    str | None,
    Option(
        "--stream",
        metavar="NAME",
        help="The LSL stream to take. By default the one live stream that fits, never a replay.",
        rich_help_panel=PANEL,
    ),
]
Host = Annotated[
    str | None,
    Option(metavar="NAME", help="Take only a stream from this host.", rich_help_panel=PANEL),
]
SourceId = Annotated[
    str | None,
    Option(metavar="ID", help="Take only a stream with this source id.", rich_help_panel=PANEL),
]
ChannelNames = Annotated[
    str | None,
    Option(
        metavar="A,B,...",
        help="Names for all of the stream's columns, in order, where its own are missing or wrong.",
        rich_help_panel=PANEL,
    ),
]
EogChannels = Annotated[
    str | None,
    Option(metavar="NAME,...", help="The EOG channels, where the amplifier does not mark them."),
]
Unit = Annotated[
    str | None,
    Option(
        metavar="V|mV|uV|NUMBER",
        help="The stream's unit, or the microvolts in one count. By default it is inferred.",
        rich_help_panel=PANEL,
    ),
]
