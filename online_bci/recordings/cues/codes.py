"""What event codes mean: the built-in ones, PhysioNet's, JSON markers, and `--events`."""

import json
import re
import unicodedata
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from online_bci.recordings.opened_file import Mark, Source, warn
from online_bci.recordings.recording import (
    BLOCK_END,
    HIDDEN_CUE,
    RESERVED,
    RUN_START,
    TRIAL_END,
    TRIAL_REJECTED,
    TRIAL_START,
)

CLASSES = ("left_hand", "right_hand", "feet", "tongue", "both_hands", "rest")
BAD_SPAN = "bad span"  # rejects the trials that it overlaps
_LEFT_OUT = "left out"  # a cue of a class that was not chosen: neither a trial nor idle time

# GDF's event table, which Graz and OpenViBE share.
_GDF = {
    "276": "eyes_open",
    "277": "eyes_closed",
    "768": TRIAL_START,
    "769": "left_hand",
    "770": "right_hand",
    "771": "feet",
    "772": "tongue",
    "773": "both_hands",  # in the CNBI laboratories; GDF itself only calls it class 5
    "783": HIDDEN_CUE,
    "800": TRIAL_END,
    "1023": TRIAL_REJECTED,
    "32766": RUN_START,
    "32775": "baseline",
    "32776": BLOCK_END,
    **dict.fromkeys(("1072", "1077", "1078", "1079", "1081"), "eye_movements"),
}
_OPENVIBE = {
    "ovtk_gdf_start_of_trial": "768",
    "ovtk_gdf_left": "769",
    "ovtk_gdf_right": "770",
    "ovtk_gdf_foot": "771",
    "ovtk_gdf_tongue": "772",
    "ovtk_gdf_down": "774",
    "ovtk_gdf_up": "780",
    "ovtk_gdf_end_of_trial": "800",
    "ovtk_stimulationid_baselinestart": "32775",
    "ovtk_stimulationid_baselinestop": "32776",
}
_WORDS = {word.replace("_", ""): word for word in (*CLASSES, *RESERVED)} | {
    "bothfeet": "feet",
    "edgeboundary": RUN_START,  # where MNE joined two files
    "newsegment": RUN_START,  # BrainVision
}
_SHORT_NAMES = {"left": "left_hand", "right": "right_hand", "foot": "feet", "hands": "both_hands"}

# PhysioNet's EEG Motor Movement/Imagery set, in which T1 and T2 depend on the run.
_SIDES = {"T1": "left_hand", "T2": "right_hand"}
_LIMBS = {"T1": "both_hands", "T2": "feet"}
_RUNS = dict.fromkeys((3, 4, 7, 8, 11, 12), _SIDES) | dict.fromkeys((5, 6, 9, 10, 13, 14), _LIMBS)
_BASELINES = {1: "eyes_open", 2: "eyes_closed"}
_UNKNOWN_RUN = (
    "what PhysioNet's T1 and T2 mean depends on the run, which only a name such as S001R04.edf "
    "tells; give --events T1=left_hand,T2=right_hand or --events T1=both_hands,T2=feet"
)

# The keys and events of markers that are JSON objects, in order of preference.
_CLASS_KEYS = ("label", "class", "classname", "trialtype", "condition", "cue", "target")
_EVENT_KEYS = ("event", "eventtype", "type", "phase", "state", "status", "name", "marker")
_CUE_EVENTS = ("cue", "cueonset", "cuestart", "cueon", "stimulus", "imagery", "task", "trialstart")
_LONGEST_JSON = 10_000  # characters


def is_number(text: str) -> bool:
    return re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?", text) is not None


def tidy(code: str) -> str:
    """A code as users would type it: 2 for 2.000000, S1 for BrainVision's `Stimulus/S  1`."""
    code = re.sub(
        r"^(Stimulus|Response|Comment|Event)/(?=.)", "", unicodedata.normalize("NFC", code).strip()
    )
    code = re.sub(r"^([SR]) +(?=[0-9]+$)", r"\1", code)
    if is_number(code) and abs(number := float(code)) < 1e15:
        return str(int(number)) if number.is_integer() else str(number)
    return code


def _letters(code: str) -> str:
    return re.sub(r"[\s_/-]+", "", code.casefold())


def _number(code: str) -> str:
    """The number that a BrainVision or OpenViBE name stands for; any other code as it is."""
    return _OPENVIBE.get(code.lower()) or re.sub(r"^S(?=[0-9]+$)", "", code)


def class_name(text: str) -> str:
    """`Left Hand` is left_hand; a name that is none of ours stays as it is."""
    return _WORDS.get(_letters(text), text.strip())


def likely_class(code: str) -> str | None:
    """The class that a short name such as `left` stands for. Only for text known to be a label."""
    return _SHORT_NAMES.get(_letters(code))


def labelled(mark: Mark, code: str, *aliases: str) -> Mark:
    """`mark` with the label `code`, and with left_hand as an alias if that is `left`, and so on."""
    likely = filter(None, map(likely_class, (code, *aliases)))
    return replace(mark, code=code, aliases=(*aliases, *likely))


@lru_cache(maxsize=1024)
def usual_meaning(code: str) -> str | None:
    """A code's built-in meaning: a class, one of `RESERVED`, `BAD_SPAN` or None."""
    if code == "boundary" or re.match(r"bad(?![a-z])", code, re.IGNORECASE):
        return BAD_SPAN
    return _GDF.get(_number(code)) or _WORDS.get(_letters(code))


def is_class(meaning: str | None) -> bool:
    return meaning is not None and meaning not in (*RESERVED, BAD_SPAN, _LEFT_OUT)


def is_cue(meaning: str | None) -> bool:
    return is_class(meaning) or meaning in (HIDDEN_CUE, _LEFT_OUT)


def codes_meant(wanted: str, marks: Iterable[Mark]) -> set[str]:
    """The codes among `marks` that the user's `wanted` refers to.

    An exact match wins. Otherwise other spellings count: S1 for 1, or 769 for left_hand.
    """
    present = {code for mark in marks for code in (mark.code, *mark.aliases)}
    if wanted in present:
        return {wanted}
    usual = usual_meaning(wanted)
    return {
        code
        for code in present
        if (_letters(code) == _letters(wanted) and not is_number(code))
        or _number(code) == _number(wanted)
        or (is_class(usual) and usual_meaning(code) == usual)
    }


def meanings(
    marks: list[Mark], events: Mapping[str, str], own_classes: Iterable[str]
) -> list[str | None]:
    """Each mark's meaning, or None if its code is unknown.

    If `events` names two classes or more, cues of any other class become `_LEFT_OUT`. If it names
    fewer, as T0=rest does, it adds to the built-in classes.
    """
    given = {code: word for wanted, word in events.items() for code in codes_meant(wanted, marks)}
    chooses = any(map(is_class, given.values())) and len({*filter(is_class, events.values())}) > 1
    own = set(own_classes)

    def meaning(mark: Mark) -> str | None:
        codes = (mark.code, *mark.aliases)
        if word := next(filter(None, map(given.get, codes)), None):
            return word
        usual = (
            mark.code if mark.code in own else next(filter(None, map(usual_meaning, codes)), None)
        )
        return _LEFT_OUT if chooses and is_class(usual) else usual

    return [meaning(mark) for mark in marks]


def with_physionet_classes(source: Source, files: Sequence[str]) -> Source:
    """Add class names as aliases of T1 and T2. `source` may be several `files` concatenated."""
    codes = {mark.code for mark in source.marks}
    if "T0" not in codes and not codes >= set(_SIDES):
        return source
    found = [re.search(r"S[0-9]{3}R([0-9]{2})", file, re.IGNORECASE) for file in files]
    runs = [int(match[1]) for match in found if match]
    joins = sorted(mark.sample for mark in source.marks if mark.code == "EDGE boundary")
    if len(runs) != len(joins) + 1 or not set(runs) <= {*_RUNS, *_BASELINES}:
        return replace(source, why_no_cues=_UNKNOWN_RUN)
    if any(run in _RUNS and run % 2 for run in runs):
        warn(source.name, "holds real movements, not imagined ones")

    marks = [
        Mark(start, _BASELINES[run])
        for run, start in zip(runs, [0, *joins], strict=True)
        if run in _BASELINES
    ]
    for mark in source.marks:
        run = runs[bisect_right(joins, mark.sample)]
        if run in _BASELINES and mark.code == "T0":
            continue  # with T0=rest, the whole block would become one trial
        label = _RUNS.get(run, {}).get(mark.code)
        marks.append(replace(mark, aliases=(label,)) if label else mark)
    return replace(source, marks=marks)


def with_plain_codes(marks: Sequence[Mark]) -> list[Mark]:
    """Give each JSON marker a short code. Its full text stays as an alias, for `--events`.

    A trial number or time makes each marker's text unique, so the text itself is useless as a code.
    """
    objects = {i: fields for i, mark in enumerate(marks) if (fields := _fields(mark.code))}
    with_class = [fields for fields in objects.values() if _first(fields, _CLASS_KEYS)]
    events = {_letters(_first(fields, _EVENT_KEYS)) for fields in with_class}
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
        if label and _letters(event) in cue_events:
            plain[i] = labelled(marks[i], tidy(label), *whole)
            continue
        if usual_meaning(event):
            code = event
        elif label:
            code = f"{event}:{label}"
        else:
            code = ":".join(value for key, value in fields.items() if key in recurring)
        plain[i] = replace(marks[i], code=code or event or whole[0], aliases=whole)
    return plain


def _fields(text: str) -> dict[str, str]:
    """A JSON object's scalar values, nested ones too, by normalised key; {} for other text."""
    if not text.lstrip().startswith("{") or len(text) > _LONGEST_JSON:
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
            yield _letters(key), str(inner).strip()


def _first(fields: Mapping[str, str], keys: Sequence[str]) -> str:
    return next(filter(None, map(fields.get, keys)), "")
