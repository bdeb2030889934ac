"""Telling users why a file has no usable cues, or may have been misread, and what to type."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import PurePath
from string import ascii_lowercase

import numpy as np

from online_bci.errors import UserError, shell_word
from online_bci.recordings.channels import list_names
from online_bci.recordings.cues import codes, file_classes
from online_bci.recordings.cues.annotations import Annotations
from online_bci.recordings.opened_file import refusal, warn

_MOST_CODES = 20
_LONGEST_CODE = 60
_GIVE_A_TABLE = "give a table of onsets and classes with --labels"

_MOST_NEW_CLASSES = 4
_MOST_NAMES = 8  # in one warning


class OnlyRestError(UserError):
    """The files are sound recordings of rest, but cues were required."""


def check_cues(files: Sequence[Annotations], events: Mapping[str, str]) -> None:
    """Refuse files with no labelled cues. A rest recording passes if another file has cues."""
    cued = [file for file in files if not file.is_idle]
    if not cued:
        advice = "give it beside a recording with cues, or to evaluate --idle or recalibrate --from"
        name = files[0].source.name
        raise OnlyRestError(*refusal(name, f"has no cues, only blocks of rest; {advice}").args)
    found = [{cue.label for cue in file.trials().cues if cue.label} for file in cued]
    for file, classes in zip(cued, found, strict=True):
        if not classes:
            raise _no_cues(file, events, [each for each in cued if not each.n_cues])

    absent = [code for code in events if not any(file.had(code) for file in files)]
    first = cued[0]
    if absent:
        problem = f"has no code {list_names(absent)}, which --events names; {_listing(first)}"
        if len(absent) == len(events):
            raise refusal(first.source.name, f"{problem}; correct --events or leave it out")
        warn(first.source.name, problem)
    elif len(set().union(*found)) == 1 and first.may_have_unknown_cues:
        advice = f"has cues of one known class only; {_listing(first)}; name more with --events"
        warn(first.source.name, advice)


def _no_cues(
    file: Annotations, events: Mapping[str, str], uncued: Sequence[Annotations]
) -> UserError:
    name, why = file.source.name, file.source.why_no_cues
    if file.n_hidden:
        return refusal(
            name, f"the classes of its {file.n_hidden} cues are hidden; give them with --labels"
        )
    if file.n_cues and file.source.ends_trials:
        return refusal(name, "has no finished trial; record it again")
    is_bare = not (why or file.n_cues) and len(file.marks) <= 2  # such as a start and a stop
    by_name = _by_name(uncued) if is_bare and file.source.path else ""
    if not file.marks:
        cause = f"has no cues: {why}" if why else f"has no cues or events; {_GIVE_A_TABLE}"
        return refusal(name, cause + by_name)
    what = "none of the codes in --events" if events else "no cues that are known"
    return refusal(name, f"has {what}; {_listing(file)}; {why or _suggestion(file)}{by_name}")


def _by_name(files: Sequence[Annotations]) -> str:
    """Advice for files that each hold one class, with an `--events` option to paste."""
    paths = [file.source.name for file in files]
    names = [PurePath(path).name for path in paths]
    names = names if len(set(names)) == len(names) else paths
    guesses = list(map(file_classes.word_in, paths))
    if len(files) > _MOST_NEW_CLASSES and all(guesses):
        named = dict(filter(None, guesses))
    elif len(files) > _MOST_NEW_CLASSES:
        patterns = file_classes.numbered_series(paths)
        is_few = 1 < len(patterns) <= _MOST_NEW_CLASSES
        example = {"left*": "left_hand", "right*": "right_hand"}
        named = _class_names(patterns, ()) if is_few else example
    else:
        named = _class_names(names, ())
        named |= {name: guess[1] for name, guess in zip(names, guesses, strict=True) if guess}
    given = {code: word for file in files for code, word in file.given_events.items()}
    return f"; or if a file holds one class throughout, name it as in {_events_flag(given | named)}"


def _sort_key(code: str) -> tuple[float, str]:
    return float(code) if codes.is_number(code) else float("inf"), code


def _listing(file: Annotations) -> str:
    counts = file.counts
    shown = sorted((code for code, _ in counts.most_common(_MOST_CODES)), key=_sort_key)
    more = f" and {len(counts) - len(shown)} more" if len(counts) > len(shown) else ""
    listed = ", ".join(f"{code[:_LONGEST_CODE]} ({counts[code]}×)" for code in shown)
    return f"its codes are {listed or 'none'}{more}"


def _suggestion(file: Annotations) -> str:
    """Advice with an `--events` option to paste.

    It guesses that the classes are the largest group of about equally frequent codes.
    """
    counts = {code: n for code, n in file.unknown.items() if len(code) <= _LONGEST_CODE}
    if file.source.zero_marks and "0" not in file.events and len(counts) == 1:
        counts["0"] = len(file.source.zero_marks)
    # If the codes hardly repeat, they identify single trials and not classes.
    if not counts or (len(counts) > len(codes.CLASSES) and max(counts.values()) <= 2):
        return _GIVE_A_TABLE

    def peers(n: int) -> list[str]:
        return sorted((code for code in counts if 0.75 * n <= counts[code] <= n), key=_sort_key)

    groups = [(min(len(peers(n)), 4) if n > 2 else 0, n) for n in set(counts.values())]
    chosen = peers(max(groups)[1])[: len(codes.CLASSES)]
    if len(chosen) < 2:
        chosen = sorted(sorted(counts, key=lambda code: -counts[code])[:2], key=_sort_key)
    events = _class_names(chosen, ())
    own_names = "" if set(events.values()) <= set(codes.CLASSES) else " under your own names"
    return f"say which are the classes{own_names}, as in {_events_flag(events)}"


def warn_of_cues(files: Sequence[Annotations], *, strict: bool) -> None:
    """Warn of doubtful cues. With `strict`, an ambiguous code 783 may be an error instead."""
    classes = [word for file in files for word in file.meanings if codes.is_class(word)]
    known = dict.fromkeys(filter(None, classes))
    told: set[str] = set()
    for file in files:
        name = file.source.name
        _ask_about_783(file, known, strict)
        _point_out_origins(file)
        if file.n_repeats:
            warn(name, f"repeats its cues within their trials; took {file.n_repeats} as repeats")
        if new := [code for code in _possible_classes(file) if code not in told]:
            told.update(new)
            warn(
                name,
                f"has what looks like one more class under the unknown code "
                f"{_counted(file, new)}; to use it, give "
                + _flag_with(file, known, _class_names(new, known)),
            )
        if rare := [code for code in _rare_in_table(file) if code not in told]:
            warn(
                file.table_name,
                f"has the unknown name {_counted(file, rare)}; left that out. If it is a cue, "
                "correct its spelling, or give its class as in "
                + _flag_with(file, known, _class_names(rare[:1], known)),
            )


def _counted(file: Annotations, found: Sequence[str]) -> str:
    counts = file.counts
    return list_names([f"{code} ({counts[code]}×)" for code in found], _MOST_NAMES)


def _rare_in_table(file: Annotations) -> list[str]:
    """Unknown names in the event table that are rare enough to be typos.

    A name that most trials have, such as a fixation cross, is not one.
    """
    unknown = file.unknown if file.table_name else Counter()
    n_cues = file.n_cues
    return [code for code, count in unknown.items() if 2 * count < n_cues]


def _flag_with(file: Annotations, classes: Mapping[str, None], new: Mapping[str, str]) -> str:
    """An `--events` option that adds `new` to the current mapping.

    Naming two classes or more drops all others, so in that case it lists every class.
    """
    events = {**file.events, **new}
    if len({*filter(codes.is_class, events.values())}) > 1:
        events = {name: name for name in classes if name not in events.values()} | events
    return _events_flag(events)


def _ask_about_783(file: Annotations, classes: Mapping[str, None], strict: bool) -> None:
    """Code 783 is a cue of hidden class in Graz's files, but a rest cue in the CNBI labs'."""
    counts = file.counts
    if not 0 < counts["783"] < file.n_cues or "783" in file.events or not file.n_hidden:
        return
    as_rest, as_hidden = (_flag_with(file, classes, {"783": w}) for w in ("rest", "hidden_cue"))
    question = (
        f"has {counts['783']} cues of code 783, which is rest in some laboratories and a hidden "
        f"class in others; give {as_rest} if it is rest, or else {as_hidden} and any labels with "
        "--labels"
    )
    is_cnbi = not counts["768"] and any(counts[code] for code in ("773", "781", "786"))
    if strict and is_cnbi:
        raise refusal(file.source.name, question)
    warn(file.source.name, question)


def _point_out_origins(file: Annotations) -> None:
    cueing = {
        mark.code
        for mark, word in zip(file.marks, file.meanings, strict=True)
        if codes.is_cue(word)
    }
    counts = Counter(mark.origin for mark in file.in_file if mark.code in cueing and mark.origin)
    if len(counts) < 2 or file.source.origins_chosen:
        return
    # Streams that only mirror each other's cues need no warning.
    if len(file.trials().cues) + file.n_repeats > max(counts.values()):
        listed = " and ".join(f"'{origin}' ({n})" for origin, n in counts.most_common())
        warn(
            file.source.name,
            f"has cues from {listed}, and all were taken; to take one's alone, give "
            f"--markers {shell_word(counts.most_common(1)[0][0])}",
        )


def _possible_classes(file: Annotations) -> list[str]:
    """Unknown codes that look like another class: about as frequent, and far from any known cue.

    A trial's other events, such as the fixation cross or feedback, lie close to its cue.
    """
    unknown, cues, sizes = defaultdict(list), [], Counter[str | None]()
    for mark, word in zip(file.marks, file.meanings, strict=True):
        if word is None:
            unknown[mark.code].append(mark.sample)
        elif codes.is_cue(word):
            cues.append(mark.sample)
            sizes[word] += 1
    if len(cues) < 4 or len(sizes) < 2:
        return []
    trial = np.percentile(np.diff(np.unique(cues), append=np.inf), 20, method="lower")
    borders = np.array([-np.inf, *cues, np.inf])
    found = []
    for code, samples in unknown.items():
        if max(3, 0.4 * min(sizes.values())) <= len(samples) <= 3 * max(sizes.values()):
            after = np.searchsorted(borders, samples)
            nearest = np.minimum(borders[after] - samples, samples - borders[after - 1])
            if np.mean(nearest > 0.7 * trial) >= 0.8:
                found.append(code)
    return found[:_MOST_NEW_CLASSES]


def _class_names(unknown: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """A class name for each code: the one that the code suggests, or else class_a, class_b, ..."""
    spare = (name for letter in ascii_lowercase if (name := f"class_{letter}") not in taken)
    return {code: codes.likely_class(code) or next(spare, "other") for code in unknown}


def _events_flag(events: Mapping[str, str]) -> str:
    return "--events " + shell_word(",".join(f"{code}={word}" for code, word in events.items()))
