"""From a file's columns to named EEG and EOG in microvolts."""

import logging
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from online_bci.arrays import Floats
from online_bci.errors import printable
from online_bci.recordings.channels import (
    ChannelKind,
    canonical_name,
    channel_key,
    is_electrode,
    kind_of,
    list_names,
    numbered_names,
    pick_channels,
    true_labels,
)
from online_bci.recordings.opened_file import Source, refusal
from online_bci.recordings.recording import Column, Role
from online_bci.recordings.units import PLAUSIBLE_EOG_UV, amplitudes, unit_factor

_SHORTEST_GAP = 10  # samples

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Montage:
    names: tuple[str, ...]  # of all the file's columns
    columns: list[int]  # those that hold EEG or EOG
    eog: tuple[str, ...]

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(self.names[column] for column in self.columns)


def _kinds(source: Source, labels: Sequence[str]) -> list[ChannelKind]:
    """A table's column is signal if its reader or the user says so, whatever its heading."""
    kinds = list(map(kind_of, labels, source.types))
    for i, column in enumerate(source.columns):
        is_as_read = (column.name, "") == (source.labels[i], source.types[i])
        if column.role != "signal" and kinds[i] == "eog" and column.name == source.labels[i]:
            kinds[i] = "other"
        elif column.role == "signal" and kinds[i] == "other" and is_as_read:
            kinds[i] = "eeg"
    return kinds


def columns_as_used(source: Source, montage: Montage) -> tuple[Column, ...]:
    """A table's columns, after the options that name and choose channels."""

    def used(i: int, column: Column) -> Column:
        if (i in montage.columns) != (column.role == "signal"):
            role: Role = "signal" if i in montage.columns else "other"
            column = replace(column, role=role, told_by="given")
        return replace(column, name=montage.names[i]) if column.role == "signal" else column

    return tuple(used(i, column) for i, column in enumerate(source.columns))


def renamed(source: Source, names: Sequence[str]) -> Source:
    """`source` with the user's names for all its columns, or for those that hold EEG."""
    kinds = _kinds(source, source.labels)
    choices = [
        [column for column, kind in enumerate(kinds) if kind in wanted]
        for wanted in (("eeg", "eog", "other"), ("eeg",), ("eeg", "eog"))
    ]
    columns = next((choice for choice in choices if len(choice) == len(names)), None)
    if columns is None:
        raise refusal(
            source.name,
            f"has {len(kinds)} columns, {kinds.count('eeg')} of them EEG, but --channel-names "
            f"gives {len(names)}; name all columns or all the EEG, with misc for any unused one",
        )
    labels, types = list(source.labels), list(source.types)
    for column, name in zip(columns, names, strict=True):
        labels[column] = name
        if is_electrode(name):
            types[column] = "eeg"

    def following(old: Sequence[str]) -> list[str]:
        return [new for label, new in zip(source.labels, labels, strict=True) if label in old]

    return replace(
        source,
        labels=labels,
        types=types,
        bad_labels=following(source.bad_labels),
        unusable_labels=following(source.unusable_labels),
    )


def montage_of(
    source: Source,
    eog_channels: Sequence[str] | None,
    unusable: Collection[str],
    needed: Sequence[str],
) -> Montage:
    """Name the columns and choose among them, leaving out the `unusable` labels.

    Whatever the file says, `eog_channels` are EOG and the `needed` channels are kept.
    """
    labels = true_labels(source.labels)
    names = _distinct_names(labels)
    kinds = _kinds(source, labels)
    keys = set(map(channel_key, needed))
    for column, name in enumerate(names):
        if channel_key(name) in keys:
            kinds[column] = "eog" if kinds[column] == "eog" else "eeg"
        elif source.labels[column] in unusable:
            kinds[column] = "other"
    named_eog = [eog_channels] if isinstance(eog_channels, str) else eog_channels or ()
    for column in pick_channels(named_eog, names, source.name):
        kinds[column] = "eog"
    if "eeg" not in kinds:
        raise refusal(
            source.name,
            f"has no EEG channel, only {list_names(names)}; if some of these are EEG, give "
            "all columns in order to --channel-names, those as electrodes such as C3",
        )
    return Montage(
        names,
        columns=[column for column, kind in enumerate(kinds) if kind != "other"],
        eog=tuple(name for name, kind in zip(names, kinds, strict=True) if kind == "eog"),
    )


def _distinct_names(labels: Sequence[str]) -> tuple[str, ...]:
    """A unique name for each column.

    This is the standard electrode name, or the file's label if two labels mean the same electrode.
    Labels that are identical get their column number, as in C3#2.
    """
    places = numbered_names(len(labels))
    labels = [label.strip() or place for label, place in zip(labels, places, strict=True)]
    electrodes = Counter(map(canonical_name, labels))
    names = [name if electrodes[name := canonical_name(label)] == 1 else label for label in labels]
    counts = Counter(names)
    return tuple(
        name if counts[name] == 1 else f"{name}#{place}"
        for name, place in zip(names, places, strict=True)
    )


def load_signal(source: Source, montage: Montage) -> Floats:
    """The EEG and EOG in true microvolts, with NaN for what was not recorded."""
    signal = source.load(montage.columns)
    is_eog = np.isin(montage.channels, montage.eog)
    is_gdf = source.path is not None and source.path.suffix.lower() == ".gdf"
    if is_gdf or any(mark.code == "32766" for mark in source.marks):
        _blank_run_gaps(signal, np.flatnonzero(~is_eog).tolist())

    sizes = amplitudes(signal, source.rate_hz)
    factor = unit_factor(sizes[~is_eog])
    eog_factor = factor * unit_factor(factor * sizes[is_eog], PLAUSIBLE_EOG_UV)
    if factor != 1 or eog_factor != 1:
        signal *= np.where(is_eog, eog_factor, factor)
        kind, wrong = ("EEG", factor) if factor != 1 else ("EOG", eog_factor)
        log.warning(
            "%s: its unit is missing or wrong, since the %s would be %s times too %s; rescaled it",
            printable(source.name),
            kind,
            f"{max(wrong, 1 / wrong):,.0f}",
            "small" if wrong > 1 else "large",
        )
    return signal


def _blank_run_gaps(signal: Floats, eeg: list[int]) -> None:
    """Set the gaps between runs to NaN.

    GDF stores a missing sample as the lowest digital value, and MNE returns that as signal.
    """
    lowest = np.fmin.reduce(signal, axis=0)
    missing = np.ones(len(signal), dtype=bool)
    for column in eeg:
        missing &= signal[:, column] == lowest[column]
    stretches = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)
    for start, stop in stretches:
        if _SHORTEST_GAP <= stop - start < len(signal):
            signal[start:stop] = np.nan
