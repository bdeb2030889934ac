"""What event codes mean: the built-in ones, and those that `--events` maps."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache

from online_bci.recordings import markers
from online_bci.recordings.opened_file import Mark

CLASSES = ("left_hand", "right_hand", "feet", "tongue", "both_hands", "rest")
BAD_SPAN = "bad span"  # rejects the trials that it overlaps
LEFT_OUT = "left out"  # a cue of a class that was not chosen: neither a trial nor idle time

# GDF's event table, which Graz and OpenViBE share.
_GDF = {
    "276": "eyes_open",
    "277": "eyes_closed",
    "768": markers.TRIAL_START,
    "769": "left_hand",
    "770": "right_hand",
    "771": "feet",
    "772": "tongue",
    "773": "both_hands",  # in the CNBI laboratories; GDF itself only calls it class 5
    "783": markers.HIDDEN_CUE,
    "800": markers.TRIAL_END,
    "1023": markers.TRIAL_REJECTED,
    "32766": markers.RUN_START,
    "32775": "baseline",
    "32776": markers.BLOCK_END,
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
_WORDS = {word.replace("_", ""): word for word in (*CLASSES, *markers.RESERVED)} | {
    "bothfeet": "feet",
    "edgeboundary": markers.RUN_START,  # where MNE joined two files
    "newsegment": markers.RUN_START,  # BrainVision
}
_SHORT_NAMES = {"left": "left_hand", "right": "right_hand", "foot": "feet", "hands": "both_hands"}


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


def letters(code: str) -> str:
    return re.sub(r"[\s_/-]+", "", code.casefold())


def _number(code: str) -> str:
    """The number that a BrainVision or OpenViBE name stands for; any other code as it is."""
    return _OPENVIBE.get(code.lower()) or re.sub(r"^S(?=[0-9]+$)", "", code)


def class_name(text: str) -> str:
    """`Left Hand` is left_hand; a name that is none of ours stays as it is."""
    return _WORDS.get(letters(text), text.strip())


def likely_class(code: str) -> str | None:
    """The class that a short name such as `left` stands for. Only for text known to be a label."""
    return _SHORT_NAMES.get(letters(code))


def labelled(mark: Mark, code: str, *aliases: str) -> Mark:
    """`mark` with the label `code`, and with left_hand as an alias if that is `left`, and so on."""
    likely = filter(None, map(likely_class, (code, *aliases)))
    return replace(mark, code=code, aliases=(*aliases, *likely))


@lru_cache(maxsize=1024)
def usual_meaning(code: str) -> str | None:
    """A code's built-in meaning: a class, a marker from `markers`, `BAD_SPAN` or None."""
    if code == "boundary" or re.match(r"bad(?![a-z])", code, re.IGNORECASE):
        return BAD_SPAN
    return _GDF.get(_number(code)) or _WORDS.get(letters(code))


def is_class(meaning: str | None) -> bool:
    return meaning is not None and meaning not in (*markers.RESERVED, BAD_SPAN, LEFT_OUT)


def is_cue(meaning: str | None) -> bool:
    return is_class(meaning) or meaning in (markers.HIDDEN_CUE, LEFT_OUT)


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
        if (letters(code) == letters(wanted) and not is_number(code))
        or _number(code) == _number(wanted)
        or (is_class(usual) and usual_meaning(code) == usual)
    }


def meanings(
    marks: list[Mark], events: Mapping[str, str], own_classes: Iterable[str]
) -> list[str | None]:
    """Each mark's meaning, or None if its code is unknown.

    If `events` names two classes or more, cues of any other class become `LEFT_OUT`. If it names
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
        return LEFT_OUT if chooses and is_class(usual) else usual

    return [meaning(mark) for mark in marks]
