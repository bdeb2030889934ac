"""Telling users why a file has no usable cues, and what to type."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from string import ascii_lowercase

from online_bci.errors import UserError
from online_bci.recordings.channels import list_names
from online_bci.recordings.cues import codes
from online_bci.recordings.cues.script import Script
from online_bci.recordings.opened_file import refusal, warn

_MOST_CODES = 20
_LONGEST_CODE = 60
_GIVE_A_TABLE = "give a table of onsets and classes with --labels"


def check_cues(scripts: Sequence[Script], events: Mapping[str, str]) -> None:
    """Refuse files with no labelled cues. A rest recording passes if another file has cues."""
    cued = [script for script in scripts if not script.is_idle]
    if not cued:
        raise refusal(
            scripts[0].source.name,
            "has no cues, only blocks of rest; give it beside a recording with cues, "
            "or to evaluate --idle",
        )
    found = [{cue.label for cue in script.session().cues if cue.label} for script in cued]
    for script, classes in zip(cued, found, strict=True):
        if not classes:
            raise _no_cues(script, events)

    absent = [code for code in events if not any(s.had(code) for s in scripts)]
    first = cued[0]
    if absent:
        problem = f"has no code {list_names(absent)}, which --events names; {_listing(first)}"
        if len(absent) == len(events):
            raise refusal(first.source.name, f"{problem}; correct --events or leave it out")
        warn(first.source.name, problem)
    elif len(set().union(*found)) == 1 and first.may_have_unknown_cues:
        advice = f"has cues of one known class only; {_listing(first)}; name more with --events"
        warn(first.source.name, advice)


def _no_cues(script: Script, events: Mapping[str, str]) -> UserError:
    name, why = script.source.name, script.source.why_no_cues
    if script.n_hidden:
        return refusal(
            name, f"the classes of its {script.n_hidden} cues are hidden; give them with --labels"
        )
    if script.n_cues and script.source.ends_trials:
        return refusal(name, "has no finished trial; record it again")
    if not script.marks:
        return refusal(
            name, f"has no cues: {why}" if why else f"has no cues or events; {_GIVE_A_TABLE}"
        )
    what = "none of the codes in --events" if events else "no cues that are known"
    return refusal(name, f"has {what}; {_listing(script)}; {why or _suggestion(script)}")


def _sort_key(code: str) -> tuple[float, str]:
    return float(code) if codes.is_number(code) else float("inf"), code


def _listing(script: Script) -> str:
    counts = script.counts
    shown = sorted((code for code, _ in counts.most_common(_MOST_CODES)), key=_sort_key)
    more = f" and {len(counts) - len(shown)} more" if len(counts) > len(shown) else ""
    listed = ", ".join(f"{code[:_LONGEST_CODE]} ({counts[code]}×)" for code in shown)
    return f"its codes are {listed or 'none'}{more}"


def _suggestion(script: Script) -> str:
    """Advice with an `--events` option to paste.

    It guesses that the classes are the largest group of about equally frequent codes.
    """
    counts = {code: n for code, n in script.unknown.items() if len(code) <= _LONGEST_CODE}
    if script.source.zero_marks and "0" not in script.events and len(counts) == 1:
        counts["0"] = len(script.source.zero_marks)
    # If the codes hardly repeat, they identify single trials and not classes.
    if not counts or (len(counts) > len(codes.CLASSES) and max(counts.values()) <= 2):
        return _GIVE_A_TABLE

    def peers(n: int) -> list[str]:
        return sorted((code for code in counts if 0.75 * n <= counts[code] <= n), key=_sort_key)

    groups = [(min(len(peers(n)), 4) if n > 2 else 0, n) for n in set(counts.values())]
    chosen = peers(max(groups)[1])[: len(codes.CLASSES)]
    if len(chosen) < 2:
        chosen = sorted(sorted(counts, key=lambda code: -counts[code])[:2], key=_sort_key)
    events = named(chosen, ())
    own_names = "" if set(events.values()) <= set(codes.CLASSES) else " under your own names"
    return f"say which are the classes{own_names}, as in {events_flag(events)}"


def named(unknown: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """A class name for each code: the one that the code suggests, or else class_a, class_b, ..."""
    spare = (name for letter in ascii_lowercase if (name := f"class_{letter}") not in taken)
    return {code: codes.likely_class(code) or next(spare, "other") for code in unknown}


def events_flag(events: Mapping[str, str]) -> str:
    return "--events " + shell_word(",".join(f"{code}={word}" for code, word in events.items()))


def shell_word(text: str) -> str:
    if re.fullmatch(r"[\w=,./:+-]+", text):
        return text
    # Double quotes work in every shell, but leave these characters active in some.
    if re.search(r'["$`!\\]', text):
        return "'{}'".format(text.replace("'", "'\\''"))
    return f'"{text}"'
