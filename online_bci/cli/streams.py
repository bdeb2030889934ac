"""`online-bci streams`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from online_bci.acquisition.lsl import SEARCH_S, Stream, find_streams
from online_bci.acquisition.wiring import Hints, misfit
from online_bci.cli import options
from online_bci.cli.output import print_json, print_table, say
from online_bci.engine.model import Model
from online_bci.engine.model_file import load_model, look_at_model
from online_bci.errors import UserError
from online_bci.recordings.channels import list_names

_SHOWN_LABELS = 4


def streams(
    model_path: Annotated[
        Path | None,
        Argument(metavar="[MODEL.bci]", help="Also say whether each stream fits this model."),
    ] = None,
    channel_names: options.ChannelNames = None,
    wait: Annotated[float, Option(metavar="SECONDS", help="How long to search.")] = SEARCH_S,
    json: options.Json = False,
    trust: options.Trust = False,
) -> None:
    """List the LSL streams on the network."""
    if not 0 < wait <= 600:
        raise UserError(f"--wait {wait:g} is not between 0 and 600 seconds")
    model = None
    if model_path:  # its channels and rate are all that is needed
        model = load_model(model_path, trust=True) if trust else look_at_model(model_path)
    hints = Hints(options.name_list(channel_names))
    found = find_streams(wait_s=wait)
    if json:
        print_json([_facts(stream, model, hints) for stream in found])
    elif not found:
        say("No LSL streams were found. Start the amplifier's LSL app, and check any firewall.")
    else:
        headings = ("name", "type", "host", "source id", "rate", "channels", "unit", "origin")
        print_table(headings, map(_row, found))
        if model is not None:
            print()
            for stream in found:
                say(f"{_title(stream, found)}: {_verdict(stream, found, model, hints)}")


def _row(stream: Stream) -> tuple[str, ...]:
    labels = list_names(stream.labels, _SHOWN_LABELS) if any(stream.labels) else "no labels"
    return (
        stream.name,
        stream.type,
        stream.host,
        stream.source_id,
        f"{stream.rate_hz:g} Hz" if stream.rate_hz else "irregular",
        f"{stream.n_channels}: {labels if stream.described else 'no answer'}",
        ", ".join(dict.fromkeys(filter(None, stream.units))),
        stream.origin or "live",
    )


def _title(stream: Stream, found: list[Stream]) -> str:
    if sum(other.name == stream.name for other in found) == 1:
        return stream.name
    return f"{stream.name} on {stream.host} with source id '{stream.source_id}'"


def _verdict(stream: Stream, found: list[Stream], model: Model, hints: Hints) -> str:
    if reason := misfit(stream, model, hints):
        return f"does not fit: it {reason}"
    notes = ["fits"]
    if not any(stream.labels) and hints.channel_names is None:
        notes.append("having no labels, it is taken in the calibration's order")
    if stream.rate_hz != model.rate_hz:
        notes.append(f"it is resampled to {model.rate_hz:g} Hz")
    if stream.replayed:
        notes.append(f"a {stream.origin} must be named with --stream")
    if sum(other.is_signal and other.name == stream.name for other in found) > 1:
        notes.append("its name is shared, so it needs --host or --source-id")
    return "; ".join(notes)


def _facts(stream: Stream, model: Model | None, hints: Hints) -> dict[str, Any]:
    keys = ("name", "type", "host", "source_id", "format", "n_channels", "labels", "units")
    facts = {key: getattr(stream, key) for key in (*keys, "replayed")}
    facts["rate_hz"] = stream.rate_hz if stream.is_signal else None
    if model is not None:
        reason = misfit(stream, model, hints)
        facts |= {"fits": reason is None, "reason": reason}
    return facts
