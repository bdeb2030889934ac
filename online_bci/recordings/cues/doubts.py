"""Cues that were read, but maybe not as the user meant them."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from online_bci.recordings.channels import list_names
from online_bci.recordings.cues import codes
from online_bci.recordings.cues.advice import events_flag, named, shell_word
from online_bci.recordings.cues.script import Script
from online_bci.recordings.opened_file import refusal, warn

_MOST_NEW_CLASSES = 4
_MOST_NAMES = 8  # in one warning


def voice_doubts(scripts: Sequence[Script], *, strict: bool) -> None:
    """With `strict`, what only the user can settle is asked for and not just pointed out."""
    classes = [word for script in scripts for word in script.meanings if codes.is_class(word)]
    known = dict.fromkeys(filter(None, classes))
    told: set[str] = set()
    for script in scripts:
        name = script.source.name
        _ask_about_783(script, known, strict)
        _point_out_origins(script)
        if script.n_repeats:
            warn(name, f"repeats its cues within their trials; took {script.n_repeats} as repeats")
        if new := [code for code in _class_like(script) if code not in told]:
            told.update(new)
            warn(
                name,
                f"has what looks like one more class under the unknown code "
                f"{_counted(script, new)}; to use it, give "
                + _adding(script, known, named(new, known)),
            )
        if rare := [code for code in _rare_in_table(script) if code not in told]:
            warn(
                script.table_name,
                f"has the unknown name {_counted(script, rare)}; left that out. If it is a cue, "
                "correct its spelling, or give its class as in "
                + _adding(script, known, named(rare[:1], known)),
            )


def _counted(script: Script, found: Sequence[str]) -> str:
    counts = script.counts
    return list_names([f"{code} ({counts[code]}×)" for code in found], _MOST_NAMES)


def _rare_in_table(script: Script) -> list[str]:
    """Names that may be slips of the pen. Those that most trials have, such as a cross, are not."""
    unknown = script.unknown if script.table_name else Counter()
    n_cues = script.n_cues
    return [code for code, count in unknown.items() if 2 * count < n_cues]


def _adding(script: Script, classes: Mapping[str, None], new: Mapping[str, str]) -> str:
    """An `--events` that adds `new`. Naming two classes drops the others, so it then names all."""
    events = {**script.events, **new}
    if len({*filter(codes.is_class, events.values())}) > 1:
        events = {name: name for name in classes if name not in events.values()} | events
    return events_flag(events)


def _ask_about_783(script: Script, classes: Mapping[str, None], strict: bool) -> None:
    """It hides a cue's class in Graz's files, and is the cue to rest in those of the CNBI labs."""
    counts = script.counts
    if not 0 < counts["783"] < script.n_cues or "783" in script.events or not script.n_hidden:
        return
    question = (
        f"has {counts['783']} cues of code 783, which is rest in some laboratories and a hidden "
        f"class in others; give {_adding(script, classes, {'783': 'rest'})} if it is rest, or else "
        f"{_adding(script, classes, {'783': 'hidden_cue'})} and any labels with --labels"
    )
    is_cnbi = not counts["768"] and any(counts[code] for code in ("773", "781", "786"))
    if strict and is_cnbi:
        raise refusal(script.source.name, question)
    warn(script.source.name, question)


def _point_out_origins(script: Script) -> None:
    cueing = {
        mark.code
        for mark, word in zip(script.marks, script.meanings, strict=True)
        if codes.is_cue(word)
    }
    counts = Counter(mark.origin for mark in script.in_file if mark.code in cueing and mark.origin)
    if len(counts) < 2 or script.source.origins_chosen:
        return
    # Streams that only mirror each other's cues need no warning.
    if len(script.session().cues) + script.n_repeats > max(counts.values()):
        listed = " and ".join(f"'{origin}' ({n})" for origin, n in counts.most_common())
        warn(
            script.source.name,
            f"has cues from {listed}, and all were taken; to take one's alone, give "
            f"--markers {shell_word(counts.most_common(1)[0][0])}",
        )


def _class_like(script: Script) -> list[str]:
    """Unknown codes that are about as frequent as a class, and come where no known cue is near.

    The other codes of a trial, such as its cross or its feedback, lie closer to its cue.
    """
    unknown, cues, sizes = defaultdict(list), [], Counter[str | None]()
    for mark, word in zip(script.marks, script.meanings, strict=True):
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
