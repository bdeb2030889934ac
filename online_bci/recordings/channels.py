"""Channels: one spelling for each electrode, what each records, and matching by name."""

import re
from collections.abc import Sequence
from typing import Literal, TypeAlias
from xml.etree.ElementTree import Element

from online_bci.errors import UserError, printable

ChannelKind: TypeAlias = Literal["eeg", "eog", "other"]

# The rows of the 10-5 system, then the ear lobes and mastoids.
_ROWS = "N Fp AFp AF AFF F FFC FFT FC FT FCC FTT C T CCP TTP CP TP CPP TPP P PPO PO POO O OI I A M"
_ROW_SPELLINGS = {row.lower(): row for row in _ROWS.split()}
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_ELECTRODE = re.compile(
    rf"(?:eeg[\s:_.-]*)?(?P<row>{'|'.join(_ROW_SPELLINGS)})(?P<place>z|[0-9]{{1,2}}h?)\.*"
    r"(?:[\s:_-]+(?:ref[0-9]?|le|ar|av|avg|car|a1|a2|m1|m2|a1a2|m1m2))?\.*"
)
_EYES = re.compile(r"eog|^(?:eeg )?(?:loc|roc|[hv]eo[lru]?)\b")
_NOT_BRAIN = re.compile(
    r"counter|trigger|marker|time ?stamp|battery|valid|interpolat|quality|impedance|annotation"
    r"|accel|gyro|magnet|ecg|ekg|emg|^ex(?:g)?[0-9]+$|^erg[0-9]"
    r"|\b(?:trig|trg|sti|stim|status|events?|acc|gyr|mag|aux|digital|analog|dio|cnt|time|sample"
    r"|packet|package|index|resp|ppg|gsr|eda|plet|temp|spo|misc|photo)[xyz]?(?![a-z])"
    r"|^[xyz] dir$|^bip ?[0-9]+$"
    # Emotiv's contact quality, band power, metrics and motion
    r"|^(?:cq|eq|pow|pm|mot|mc|fe) |^(?:eeg )?(?:raw ?cq|sync|fw ?(?:buffer|clock).*)$"
)
_BRAIN_TYPES = {"", "eeg", "exg", "signal", "data", "unknown", "n/a"}

# The electrodes of public data sets whose files do not name them all.
GRAZ_2A_EEG = (
    *("Fz", "FC3", "FC1", "FCz", "FC2", "FC4", "C5", "C3", "C1", "Cz", "C2"),
    *("C4", "C6", "CP3", "CP1", "CPz", "CP2", "CP4", "P1", "Pz", "P2", "POz"),
)
GRAZ_2A_EOG = ("EOG-left", "EOG-central", "EOG-right")
GRAZ_2B_EEG = ("C3", "Cz", "C4")
GRAZ_2B_EOG = ("EOG:ch01", "EOG:ch02", "EOG:ch03")

# 2a's GDF files name five electrodes and call the others EEG, which MNE numbers.
_NAMED = ("Fz", "C3", "Cz", "C4", "Pz")
_UNNAMED = [name for name in GRAZ_2A_EEG if name not in _NAMED]
_GRAZ_2A_LABELS = {f"EEG-{number}": name for number, name in enumerate(_UNNAMED)}


def _electrode(label: str) -> str | None:
    match = _ELECTRODE.fullmatch(label.strip().lower())
    if match is None:
        return None
    name = _ROW_SPELLINGS[match["row"]] + match["place"]
    return _OLD_NAMES.get(name, name)


def is_electrode(label: str) -> bool:
    """Whether `label` names a place in the 10-5 system."""
    return _electrode(label) is not None


def canonical_name(label: str) -> str:
    """The standard name of the electrode that `label` means; any other label is kept."""
    return _electrode(label) or label.strip()


def kind_of(label: str, declared_type: str = "") -> ChannelKind:
    """What a channel records. The label outranks the type: some senders declare everything EEG."""
    words = re.sub(r"[\s:_.-]+", " ", label.lower()).strip()
    declared = declared_type.strip().lower()
    if _EYES.search(words) or "eog" in declared:
        return "eog"
    if _NOT_BRAIN.search(words) or declared not in _BRAIN_TYPES:
        return "other"
    return "eeg"


def true_labels(labels: Sequence[str]) -> list[str]:
    """`labels`, with electrode names for the numbered ones if the file is of Graz data set 2a."""
    if {*_GRAZ_2A_LABELS, *(f"EEG-{name}" for name in _NAMED)} <= set(labels):
        return [_GRAZ_2A_LABELS.get(label, label) for label in labels]
    return list(labels)


def numbered_names(n: int) -> tuple[str, ...]:
    """Names for columns that have no labels: their positions, counted from 1."""
    return tuple(str(place) for place in range(1, n + 1))


def channel_key(label: str) -> str:
    """A key for matching labels that differ only in case, punctuation or an EEG or REF affix."""
    name = canonical_name(label).casefold()
    name = re.sub(r"^eeg[\s:_.-]+(?=[a-z])|[\s:_-]+ref$", "", name)
    return re.sub(r"[\s:_.-]+", "", name)


def pick_channels(wanted: Sequence[str], offered: Sequence[str], owner: str) -> list[int]:
    """The column of `offered` for each of `wanted`. `owner` names the file or stream in errors."""
    by_key: dict[str, list[int]] = {}
    for column, label in enumerate(offered):
        by_key.setdefault(channel_key(label), []).append(column)
    missing = [name for name in wanted if channel_key(name) not in by_key]
    if missing:
        raise UserError(
            printable(
                f"{owner} has no channel {list_names(missing)}; "
                f"its channels are {list_names(offered)}"
            )
        )
    columns = []
    for name in wanted:
        found = by_key[channel_key(name)]
        # Labels such as C3-A1 and C3-A2 mean one electrode, and only the full label tells which.
        exact = [c for c in found if offered[c] == name]
        if len(found) > 1 and len(exact) != 1:
            twins = list_names([offered[column] for column in found])
            raise UserError(
                printable(f"{owner} has several channels that could be {name} ({twins}); ")
                + "give each its own name"
            )
        columns.append((exact or found)[0])
    return columns


def list_names(names: Sequence[str], most: int = 32) -> str:
    """`names` for a one-line message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


# The channels in an LSL stream's description, which XDF files store as it is.


def channel_nodes(header: Element) -> list[Element]:
    """One element for each channel of the stream; an empty one if it is not described."""
    nodes, missing = _described(header)
    return nodes + [Element("channel") for _ in range(missing)]


def channel_column(header: Element, *tags: str) -> tuple[str, ...]:
    """For each channel, the first of `tags` that its description has, or ""."""
    nodes, missing = _described(header)
    found = tuple(next(filter(None, map(node.findtext, tags)), "").strip() for node in nodes)
    return found + ("",) * missing


def _described(header: Element) -> tuple[list[Element], int]:
    count = int(header.findtext("channel_count", "0"))
    nodes = header.findall("desc/channels/channel")
    # If more channels are described than the stream has, the descriptions cannot be matched up.
    return (nodes, count - len(nodes)) if len(nodes) <= count else ([], count)
