"""Reading recordings of any format."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import mne

from online_bci.errors import UserError
from online_bci.recordings.columns import load_signal, montage_of
from online_bci.recordings.cues.advice import check_cues
from online_bci.recordings.cues.given import EventTable, LabelList, parse_events, read_given
from online_bci.recordings.cues.script import Script
from online_bci.recordings.formats import bnci, mne_raw, xdf
from online_bci.recordings.opened_file import Source, check_file, refusal, refusing_damage
from online_bci.recordings.recording import Recording

FilePath: TypeAlias = str | os.PathLike[str]
Readable: TypeAlias = FilePath | Any  # or an mne.io.Raw
Events: TypeAlias = Mapping[str, str] | FilePath | None

_HEADER_OF = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}  # formats of several files


def read_recording(
    source: Readable,
    *,
    events: Events = None,
    labels: FilePath | None = None,
    eog_channels: Sequence[str] | None = None,
    require_cues: bool = False,
) -> Recording:
    """Read a GDF, EDF, BDF, FIF, BrainVision, EEGLAB, XDF or BNCI file, or an `mne.io.Raw`.

    `events` says which code is which class: "1=left_hand,2=feet", a mapping, or a file.
    `labels` is a file with a label for each cue, or a table of events with their onsets.
    `eog_channels` names channels that record the eyes, beyond those that the file marks.
    With `require_cues`, a file that has no labelled cue is refused.
    Raises `UserError`, whose message is meant for the user.
    """
    return read_recordings(
        [source],
        events=events,
        labels=None if labels is None else [labels],
        eog_channels=eog_channels,
        require_cues=require_cues,
    )[0]


def read_recordings(
    sources: Sequence[Readable],
    *,
    events: Events = None,
    labels: Sequence[FilePath] | None = None,
    eog_channels: Sequence[str] | None = None,
    require_cues: bool = False,
) -> list[Recording]:
    """Like `read_recording`. All files are opened and their cues checked before any is loaded.

    `labels` has a file for each source, or for each that lacks labels, or one list for them all.
    """
    given = [*([parse_events(events)] if events else []), *map(read_given, labels or ())]
    mapping = {k: v for part in given if isinstance(part, dict) for k, v in part.items()}
    scripts = [Script(_open(source), mapping) for source in sources]
    _hand_out([part for part in given if not isinstance(part, dict)], scripts)
    for script in scripts:
        if not script.n_cues:
            script.use_bids_events()
    if require_cues and scripts:
        check_cues(scripts, mapping)
    # Each is let go once loaded, since some formats hold a copy of the signal while open.
    return [_load(scripts.pop(0), eog_channels) for _ in sources]


def _open(source: Readable) -> Source:
    if isinstance(source, mne.io.BaseRaw):
        name = str(next(filter(None, source.filenames), "the Raw object"))
        with refusing_damage(name):
            return mne_raw.from_raw(name, source)
    if not isinstance(source, str | os.PathLike):
        raise UserError(f"cannot read a {type(source).__name__}; give a path or an mne.io.Raw")
    name, path = os.fspath(source), Path(source)
    with refusing_damage(name):
        check_file(name, path)
        if header := _HEADER_OF.get(path.suffix.lower()):
            path = path.with_suffix(header)
            if not path.is_file():
                raise refusal(name, f"needs its header {path.name}; put it in the same folder")
        file = path.name.lower()
        if file.endswith(mne_raw.SUFFIXES):
            return mne_raw.open_with_mne(name, path)
        if file.endswith(xdf.SUFFIXES):
            return xdf.open_xdf(name, path)
        if file.endswith(".mat"):
            return bnci.open_bnci(name, path)
    raise refusal(
        name, "is not a recording; give a .gdf, .edf, .bdf, .fif, .vhdr, .set, .xdf or .mat file"
    )


def _hand_out(given: Sequence[LabelList | EventTable], scripts: Sequence[Script]) -> None:
    """Give each file its labels or its table."""
    if not given:
        return
    lacking = [script for script in scripts if script.n_hidden or not script.n_cues]
    for takers in (scripts, lacking):
        if len(takers) == len(given):
            for script, part in zip(takers, given, strict=True):
                script.use(part)
            return
    first, takers = given[0], lacking or scripts
    if len(given) > 1 or not isinstance(first, LabelList):
        raise refusal(
            first.name,
            f"{len(given)} file(s) of labels or events cannot serve {len(takers)} recording(s); "
            "give --labels once for each, in the same order",
        )
    counts = [script.n_hidden or script.n_cues for script in takers]
    if sum(counts) != len(first.labels):
        raise refusal(
            first.name,
            f"has {len(first.labels)} labels, but the recordings have "
            f"{' + '.join(map(str, counts))} cues; give --labels once for each, in the same order",
        )
    labels = iter(first.labels)
    for script, count in zip(takers, counts, strict=True):
        script.use(replace(first, labels=tuple(next(labels) for _ in range(count))))


def _load(script: Script, eog_channels: Sequence[str] | None) -> Recording:
    source, session = script.source, script.session()
    montage = montage_of(source, eog_channels)
    with refusing_damage(source.name):
        signal = load_signal(source, montage)
    bad = [i for i in montage.columns if source.labels[i] in source.bad_labels]
    return Recording(
        name=source.name,
        signal=signal,
        rate_hz=source.rate_hz,
        channels=montage.channels,
        eog=montage.eog,
        cues=session.cues,
        blocks=session.blocks,
        run_starts=session.run_starts,
        source_channels=montage.names,
        simulated=source.simulated,
        path=source.path,
        codes=tuple(script.counts.most_common()),
        marked_bad=tuple(montage.names[column] for column in bad),
    )
