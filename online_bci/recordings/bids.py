"""Applying a BIDS data set's channels.tsv to a recording."""

from dataclasses import replace

import numpy as np

from online_bci.recordings.channels import channel_key, list_names
from online_bci.recordings.cues.text import read_text, split_rows
from online_bci.recordings.formats.triggers import is_trigger, trigger_marks
from online_bci.recordings.opened_file import Source, refusal, warn
from online_bci.recordings.related_files import bids_sidecars


def with_channels_table(source: Source) -> Source:
    """`source` with the table's types and bad channels, if it has such a table."""
    tables = bids_sidecars(source.path, "channels") if source.path else []
    if not tables:
        return source
    name = str(tables[0])
    rows = split_rows(read_text(name, tables[0]))
    headings = [cell.lower() for cell in rows[0].cells] if rows else []
    if "name" not in headings:
        raise refusal(name, "has no column `name`; put name, type and status in its first row")
    label, kind, status = (
        headings.index(each) if each in headings else None for each in ("name", "type", "status")
    )
    exact = {row.cell(label): row for row in rows[1:]}
    loose = {channel_key(text): row for text, row in exact.items()}
    found = [exact.get(text) or loose.get(channel_key(text)) for text in source.labels]
    if absent := [text for text, row in exact.items() if row not in found]:
        warn(name, f"names channels that {source.name} does not have: {list_names(absent)}")

    types, marks, bad = list(source.types), list(source.marks), []
    for column, (text, row) in enumerate(zip(source.labels, found, strict=True)):
        if row is None:
            continue
        if row.cell(status).lower() == "bad":
            bad.append(text)
        if is_trigger("", row.cell(kind)) and not is_trigger(text, types[column]):
            levels = source.load([column])[:, 0]
            in_volts = np.nanmax(np.abs(levels)) >= 1e6  # MNE reads a channel with no unit as volts
            marks += trigger_marks(levels / 1e6 if in_volts else levels, source.rate_hz, text)
        types[column] = row.cell(kind) or types[column]
    return replace(
        source, types=types, marks=marks, bad_labels=[*source.bad_labels, *bad], unusable_labels=bad
    )
