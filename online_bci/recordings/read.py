"""Reading recordings of any format."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import mne

from online_bci.errors import UserError
from online_bci.recordings import related_files
from online_bci.recordings.columns import columns_as_used, load_signal, montage_of, renamed
from online_bci.recordings.cues.annotations import Annotations, with_chosen_origins
from online_bci.recordings.cues.given import EventTable, LabelList, parse_events, read_given
from online_bci.recordings.cues.warnings import check_cues, warn_of_cues
from online_bci.recordings.formats import (
    arrays,
    bci2000,
    brainvision,
    edf,
    matlab,
    mne_files,
    table,
    xdf,
)
from online_bci.recordings.opened_file import (
    Hints,
    Source,
    check_file,
    refusal,
    refusing_damage,
    warn,
)
from online_bci.recordings.recording import Events, FilePath, Recording, Roles

Readable: TypeAlias = FilePath | Any  # or an mne.io.Raw


def read_recording(
    source: Readable,
    *,
    events: Events = None,
    labels: FilePath | None = None,
    eog_channels: Sequence[str] | None = None,
    require_cues: bool = False,
    markers: str | None = None,
    rate_hz: float | None = None,
    channel_names: Sequence[str] | None = None,
    columns: Roles = None,
) -> Recording:
    """Read a recording in any format of docs/files.md, or an `mne.io.Raw`.

    Parameters
    ----------
    source : str, path-like or mne.io.Raw
        The file, whose extension tells its format, or a `Raw`, which is left unchanged.
    events : str, mapping or path-like, optional
        Which code is which class: "1=left_hand,2=feet", a mapping, or a file. Built-in codes,
        such as GDF's 769 for `left_hand`, need none. A file that holds one class and no cues is
        named in place of a code, as in ``{"left.csv": "left_hand"}``, and is cut into trials.
    labels : str or path-like, optional
        A file with a label for each cue, or a table of events with their onsets in seconds.
    eog_channels : sequence of str, optional
        Channels that record the eyes, beyond those that the file marks.
    require_cues : bool, default False
        Refuse a file that has no labelled cue.
    markers : str, optional
        The marker stream or trigger channel to take the cues from, or any column of a table.
    rate_hz : float, optional
        The samples a second of a table or an XDF stream, where its own rate is missing or wrong.
    channel_names : sequence of str, optional
        Names for all the file's columns in order, or for its EEG columns alone.
    columns : str or mapping, optional
        The roles of a table's columns, where they were guessed wrongly: "Movement=cue,9-11=other"
        or ``{"Movement": "cue", 9: "other"}``. Numbers count from 1. The roles are "signal",
        "clock", "counter", "cue", "trial" and "other".

    Returns
    -------
    Recording
        The EEG and EOG in microvolts, of shape (n_samples, n_channels), at the file's own rate,
        with its cues and blocks. What was lost or may have been misread is logged as a warning.

    Raises
    ------
    UserError
        If the file cannot be read. The message is one line, with the cause and a way out.
    """
    return read_recordings(
        [source],
        events=events,
        labels=None if labels is None else [labels],
        eog_channels=eog_channels,
        require_cues=require_cues,
        markers=markers,
        rate_hz=rate_hz,
        channel_names=channel_names,
        columns=columns,
    )[0]


def read_recordings(
    sources: Sequence[Readable],
    *,
    events: Events = None,
    labels: Sequence[FilePath] | None = None,
    eog_channels: Sequence[str] | None = None,
    require_cues: bool = False,
    markers: str | None = None,
    rate_hz: float | None = None,
    channel_names: Sequence[str] | None = None,
    columns: Roles = None,
    usual_events: Mapping[str, str] | None = None,
    needed_channels: Sequence[str] = (),
) -> list[Recording]:
    """Like `read_recording`. All files are opened and their cues checked before any is loaded.

    `labels` has one file per source, or one per source that lacks labels, or one list for them all.
    `usual_events` is the mapping that a model was calibrated with; `events` overrides it.
    `needed_channels` are the model's channels, kept even if the file marks them bad or not EEG.
    """
    given = [*([parse_events(events)] if events else []), *map(read_given, labels or ())]
    mapping = {k: v for part in given if isinstance(part, dict) for k, v in part.items()}
    hints = Hints(rate_hz, channel_names, columns, markers)
    files = [
        Annotations(source, mapping, usual_events or {})
        for source in with_chosen_origins([open_source(each, hints) for each in sources], markers)
    ]
    _assign_labels([part for part in given if not isinstance(part, dict)], files)
    for file in files:
        if not file.n_cues and not file.named_as:
            file.use_events_beside()
    if require_cues and files:
        check_cues(files, mapping)
    warn_of_cues(files, strict=require_cues)
    # Drop only channels that are bad in every file, so that all keep the same channels. The others
    # stay marked as bad.
    bad_in = [set(file.source.unusable_labels) for file in files]
    unusable = set.intersection(*bad_in) if bad_in else set()
    # Pop each to free it once loaded: some readers hold a copy of the signal.
    return [_load(files.pop(0), eog_channels, unusable, needed_channels) for _ in sources]


def read_signal(
    source: Readable,
    *,
    rate_hz: float | None = None,
    channel_names: Sequence[str] | None = None,
    columns: Roles = None,
    needed_channels: Sequence[str] = (),
) -> Recording:
    """Read a recording for its signal alone, without checking its cues or warning about them."""
    opened = open_source(source, Hints(rate_hz, channel_names, columns))
    return _load(Annotations(opened, {}, {}), None, opened.unusable_labels, needed_channels)


def open_source(source: Any, hints: Hints) -> Source:
    """`source` is a path or an `mne.io.Raw`."""
    if isinstance(source, mne.io.BaseRaw):
        name = str(next(filter(None, source.filenames), "the Raw object"))
        with refusing_damage(name):
            opened = mne_files.from_raw(name, source)
    elif isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        with refusing_damage(name):
            opened = related_files.with_channels_table(_open_file(name, Path(source), hints))
    else:
        raise UserError(f"cannot read a {type(source).__name__}; give a path or an mne.io.Raw")
    if hints.rate_hz not in (None, opened.rate_hz):
        warn(name, f"was read at its own {opened.rate_hz:g} Hz; --rate is for tables and XDF")
    if hints.columns and not opened.columns:
        warn(name, "is no table of samples, so --columns does not apply to it")
    return renamed(opened, hints.channel_names) if hints.channel_names else opened


def _open_file(name: str, path: Path, hints: Hints) -> Source:
    if not (path.suffix.lower() in related_files.FOLDER_SUFFIXES and path.is_dir()):
        check_file(name, path)
    path = related_files.header_of(path)
    related_files.check_parts_fetched(name, path)
    if not path.exists():
        raise refusal(name, f"needs its header {path.name}; put it in the same folder")
    lower = path.name.lower()
    if lower.endswith(related_files.XDF_SUFFIXES):
        return xdf.open_xdf(name, path, hints)
    if lower.endswith(related_files.TABLE_SUFFIXES):
        return table.open_table(name, path, hints)
    if lower.endswith((".edf", ".bdf")):
        return edf.open_edf(name, path)
    if lower.endswith(".gdf"):
        return edf.open_gdf(name, path)
    if lower.endswith(brainvision.SUFFIXES):
        return brainvision.open_brainvision(name, path)
    if lower.endswith(arrays.NUMPY_SUFFIXES):
        raise arrays.numpy_refusal(name, path)
    if lower.endswith(".mat"):
        return matlab.open_matlab(name, path)
    if lower.endswith(".dat") and bci2000.is_bci2000(path):
        return bci2000.open_bci2000(name, path)
    return mne_files.open_with_mne(name, path)


def _assign_labels(given: Sequence[LabelList | EventTable], files: Sequence[Annotations]) -> None:
    """Match the label lists and event tables to the recordings, in order.

    A single list that covers several recordings is split among them.
    """
    if not given:
        return
    lacking = [file for file in files if file.n_hidden or not file.n_cues]
    cued = [file for file in files if not file.is_idle]
    cued_and_lacking = [file for file in cued if file in lacking]
    for takers in (files, lacking, cued_and_lacking, cued):
        if len(takers) == len(given):
            for file, part in zip(takers, given, strict=True):
                file.use(part)
            return
    first, takers = given[0], cued_and_lacking or cued or files
    if len(given) > 1 or not isinstance(first, LabelList):
        raise refusal(
            first.name,
            f"{len(given)} file(s) of labels or events cannot serve {len(takers)} recording(s); "
            "give --labels once for each, in the same order",
        )
    counts = [file.n_hidden or file.n_cues for file in takers]
    if sum(counts) != len(first.labels):
        raise refusal(
            first.name,
            f"has {len(first.labels)} labels, but the recordings have "
            f"{' + '.join(map(str, counts))} cues; give --labels once for each, in the same order",
        )
    labels = iter(first.labels)
    for file, count in zip(takers, counts, strict=True):
        file.use(replace(first, labels=tuple(next(labels) for _ in range(count))))


def _load(
    file: Annotations,
    eog_channels: Sequence[str] | None,
    unusable: Collection[str],
    needed: Sequence[str],
) -> Recording:
    source, trials = file.source, file.trials()
    montage = montage_of(source, eog_channels, unusable, needed)
    with refusing_damage(source.name):
        signal = load_signal(source, montage)
    bad = [i for i in montage.columns if source.labels[i] in source.bad_labels]
    return Recording(
        name=source.name,
        signal=signal,
        rate_hz=source.rate_hz,
        channels=montage.channels,
        eog=montage.eog,
        cues=trials.cues,
        blocks=trials.blocks,
        run_starts=trials.run_starts,
        source_channels=montage.names,
        simulated=source.simulated,
        path=source.path,
        codes=tuple(file.counts.most_common()),
        marked_bad=tuple(montage.names[column] for column in bad),
        events=tuple((code, word) for code, word in file.events.items() if file.has_code(code)),
        why_no_cues=source.why_no_cues,
        date=source.date,
        columns=columns_as_used(source, montage),
    )
