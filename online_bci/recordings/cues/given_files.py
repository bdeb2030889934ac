"""Reading the value of `--events` or `--labels`, whichever form it has."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from online_bci.recordings.cues.given import (
    FORMS,
    Event,
    EventTable,
    Given,
    LabelList,
    checked_mapping,
    label_list,
)
from online_bci.recordings.cues.given_tables import (
    CLASS_HEADINGS,
    from_rows,
    plain_heading,
    unix_time_s,
)
from online_bci.recordings.cues.text import (
    is_comment,
    read_text,
    split_rows,
)
from online_bci.recordings.formats.matlab import load_variables
from online_bci.recordings.opened_file import check_file, refusal, refusing_damage

_MNE_EVENTS = re.compile(r"(?i)[-_.]eve(?:\.\w+)?$")


def parse_events(events: Mapping[str, str] | str | os.PathLike[str]) -> Given:
    """The value of `--events`."""
    if isinstance(events, Mapping):
        return checked_mapping("--events", events.items())
    if not isinstance(events, str) or os.path.isfile(events):  # noqa: PTH113 (Path raises on long text)
        return read_given(events)
    if "=" in events:
        return _pairs("--events", events)
    raise refusal(
        f"--events {events}",
        "is neither a file nor CODE=class pairs; write it as in --events 1=left_hand,2=right_hand",
    )


def read_given(file: str | os.PathLike[str]) -> Given:
    """The mapping, list of labels or table of events that a file holds."""
    name, path = os.fspath(file), Path(file)
    with refusing_damage(name):
        check_file(name, path)
        if path.suffix.lower() == ".mat":
            return _matlab_labels(name, path)
        if path.name.lower().endswith((".fif", ".fif.gz")):
            return _fif_events(name, path)
        text = read_text(name, path)
        if path.suffix.lower() == ".json" or text.lstrip().startswith(("{", "[")):
            return _json(name, text)
        lines = [line.strip() for line in text.splitlines()]
        lines = [line for line in lines if line and not is_comment(line) and line[:4] != "sep="]
        if lines and all("=" in line for line in lines):
            return _pairs(name, ",".join(line.strip('",;') for line in lines))
        given = from_rows(name, split_rows(text), _MNE_EVENTS.search(path.name) is not None)
        if isinstance(given, EventTable) and "# MNE-Annotations" in text:
            date = re.search(r"(?m)^\W*# orig_time : ([-0-9 :.T]+)", text)
            zero_s = unix_time_s(date[1]) if date else None
            return replace(given, counted_from="acquisition", zero_s=zero_s)
        return given


def _fif_events(name: str, path: Path) -> EventTable:
    import mne

    with mne.use_log_level("error"):
        if mne.what(path) == "events":
            rows = mne.read_events(path).tolist()
            events = tuple(Event(sample, 0.0, (str(code),)) for sample, _, code in rows)
            table = EventTable(name, events, "samples", "acquisition")
        else:
            notes = mne.read_annotations(path)
            events = tuple(Event(n["onset"], n["duration"], (n["description"],)) for n in notes)
            zero_s = notes.orig_time.timestamp() if notes.orig_time else None
            table = EventTable(name, events, "seconds", "acquisition", zero_s)
    if not events:
        raise refusal(name, f"holds no events; {FORMS}")
    return table


def _json(name: str, text: str) -> Given:
    try:
        value = json.loads(text)
    except json.JSONDecodeError as error:
        raise refusal(
            name, f"line {error.lineno} is not valid JSON ({error.msg}); correct it"
        ) from error
    if isinstance(value, dict):
        return checked_mapping(name, value.items())
    if isinstance(value, list):
        return label_list(name, value)
    raise refusal(name, "holds neither a list of labels nor an object of codes; give one of those")


def _pairs(name: str, text: str) -> dict[str, str]:
    """A code may hold commas; a class may not."""
    *pairs, rest = re.split(r"=([^=,]*)(?:,|$)", text.strip())
    if rest.strip(", "):
        raise refusal(name, f"'{rest.strip()}' has no class; write each as CODE=class")
    return checked_mapping(
        name, zip((code.lstrip(", ") for code in pairs[::2]), pairs[1::2], strict=True)
    )


def _matlab_labels(name: str, path: Path) -> LabelList:
    variables = load_variables(path)
    known = [key for key in variables if plain_heading(key) in (*CLASS_HEADINGS, "truey")]
    keys = known or list(variables)
    if (
        len(keys) != 1
        or (labels := np.asarray(variables[keys[0]])).ndim > 1
        or (labels.dtype == object and not all(isinstance(label, str) for label in labels.flat))
    ):
        raise refusal(name, "holds no list of labels; save them as a vector named classlabel")
    return label_list(name, labels.flat)
