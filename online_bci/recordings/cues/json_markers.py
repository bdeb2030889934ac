"""Deriving event codes from markers that are JSON objects.

A trial number or time makes each marker's text unique, so the text itself is useless as a code.
"""

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from online_bci.recordings.cues import codes
from online_bci.recordings.opened_file import Mark

# In order of preference.
_CLASS_KEYS = ("label", "class", "classname", "trialtype", "condition", "cue", "target")
_EVENT_KEYS = ("event", "eventtype", "type", "phase", "state", "status", "name", "marker")
_CUE_EVENTS = ("cue", "cueonset", "cuestart", "cueon", "stimulus", "imagery", "task", "trialstart")
_LONGEST = 10_000  # characters


def with_plain_codes(marks: Sequence[Mark]) -> list[Mark]:
    """Give each JSON marker a short code. Its full text stays as an alias, for `--events`."""
    objects = {i: fields for i, mark in enumerate(marks) if (fields := _fields(mark.code))}
    labelled = [fields for fields in objects.values() if _first(fields, _CLASS_KEYS)]
    events = {codes.letters(_first(fields, _EVENT_KEYS)) for fields in labelled}
    # Where several events of a trial carry its label, only one of them is the cue.
    cue_events = events if len(events) == 1 else [e for e in _CUE_EVENTS if e in events][:1]
    counts = Counter(pair for fields in objects.values() for pair in fields.items())
    uses = Counter(key for fields in objects.values() for key in fields)
    values = Counter(key for key, _ in counts)
    recurring = {key for key in uses if values[key] <= max(uses[key] / 3, 1)}

    plain = list(marks)
    for i, fields in objects.items():
        label, event = _first(fields, _CLASS_KEYS), _first(fields, _EVENT_KEYS)
        whole = (marks[i].code.strip(), *marks[i].aliases)
        if label and codes.letters(event) in cue_events:
            plain[i] = codes.labelled(marks[i], codes.tidy(label), *whole)
            continue
        if codes.usual_meaning(event):
            code = event
        elif label:
            code = f"{event}:{label}"
        else:
            code = ":".join(value for key, value in fields.items() if key in recurring)
        plain[i] = replace(marks[i], code=code or event or whole[0], aliases=whole)
    return plain


def _fields(text: str) -> dict[str, str]:
    """A JSON object's scalar values, nested ones too, by normalised key; {} for other text."""
    if not text.lstrip().startswith("{") or len(text) > _LONGEST:
        return {}
    for attempt in (text, text.replace("'", '"')):  # the second is Python's str(dict)
        try:
            return dict(_flat(json.loads(attempt)))
        except (ValueError, RecursionError):
            continue
    return {}


def _flat(value: Mapping[str, object]) -> Iterable[tuple[str, str]]:
    for key, inner in value.items():
        if isinstance(inner, dict):
            yield from _flat(inner)
        elif isinstance(inner, str | int | float):
            yield codes.letters(key), str(inner).strip()


def _first(fields: Mapping[str, str], keys: Sequence[str]) -> str:
    return next(filter(None, map(fields.get, keys)), "")
