"""XDF, as LabRecorder and our own recorder write it."""

import gzip
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import chain, combinations
from mmap import ACCESS_READ, mmap
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from online_bci import limits
from online_bci.arrays import Floats, Ints
from online_bci.recordings.channels import kind_of, list_names
from online_bci.recordings.formats.rates import undeclared_rate_hz
from online_bci.recordings.formats.stamps import (
    Damage,
    Timeline,
    checked_timeline,
    true_rate_hz,
)
from online_bci.recordings.formats.xdf_chunks import (
    MAGIC,
    Samples,
    Stream,
    index_streams,
    read_samples,
)
from online_bci.recordings.formats.xdf_clocks import (
    FAR_S,
    clock_name,
    is_unix,
    synchronised,
    tie_by_order,
)
from online_bci.recordings.opened_file import (
    COPY_AGAIN,
    Hints,
    Mark,
    Source,
    check_size,
    check_size_at_any_rate,
    is_marker_value,
    is_trigger,
    not_a,
    refusal,
    spare_origins,
    trigger_marks,
    true_date,
    warn,
)
from online_bci.recordings.recording import DESC_TAG, FRAMES_TYPE
from online_bci.recordings.units import microvolts_per

_OWN = f"desc/{DESC_TAG}"
_ONE_CLOCK = "let both senders use LSL's own clock (muse-lsl: --lsltime)"
_BLOCK = 50_000  # samples converted at a time
_LINK_DELAY_S = 0.7  # by which samples may reach the recorder late
_MOST_PLACES = 5  # in one warning
_BEGAN, _HEADER_BYTES = re.compile("<datetime>([^<]*)"), 1000  # in the file's header


def open_xdf(name: str, path: Path, hints: Hints) -> Source:
    with _mapped(name, path) as data:
        streams, damage = index_streams(data)
        began = _BEGAN.search(data[:_HEADER_BYTES].partition(b"</info>")[0].decode("latin-1"))
        is_cut_off = bool(damage) and damage[-1].stop == len(data)
        parts = _choose_eeg(name, streams, damage[: len(damage) - is_cut_off])
        eeg, n_samples = parts[0], sum(part.n_samples for part in parts)
        check_size_at_any_rate(name, eeg.n_channels, hints.rate_hz or eeg.rate_hz, n_samples)
        wanted = [*parts, *filter(_holds_cues, streams)]
        markers = {each: synchronised(each, read_samples(data, each)) for each in wanted}
        series, stamps, breaks = _joined(name, [markers.pop(part) for part in parts])

    rate_hz = hints.rate_hz or _rate_hz(name, eeg, series, stamps)
    n_lost = sum(part.n_recorded or part.n_samples for part in parts) - len(stamps)
    is_counted = all(part.n_recorded for part in parts) and not {0, len(stamps)} & set(breaks)
    lost = Damage(breaks.tolist(), n_lost if is_counted else None)
    timeline = checked_timeline(name, stamps, rate_hz, eeg.n_channels, lost)
    rows, n_rows = timeline.rows, int(timeline.rows[-1]) + 1
    if is_cut_off or not eeg.is_closed:
        warn(name, f"was cut off; read the {n_rows / rate_hz:.0f} s that are whole")
    losses = _eeg_losses(n_lost, breaks, timeline, rate_hz, is_cut_off)

    labels, types = eeg.labels, _types(eeg)
    scales = np.array([microvolts_per(unit) or 1.0 for unit in eeg.column("unit")])

    def load(columns: Sequence[int]) -> Floats:
        signal = np.full((n_rows, len(columns)), np.nan)
        for start in range(0, len(rows), _BLOCK):
            block = slice(start, start + _BLOCK)
            signal[rows[block]] = series[block, columns] * scales[list(columns)]
        return signal

    marks = [
        replace(mark, sample=int(rows[mark.sample]))
        for column, label in enumerate(labels)
        if is_trigger(label, types[column])
        for mark in trigger_marks(series[:, column].astype(float), rate_hz, label)
        if mark.sample not in breaks  # the level changed at an unknown time
    ]
    why_no_cues, marker_gaps = "", []
    cueing = {stream: samples for stream, samples in markers.items() if len(samples.stamps)}
    for (stream, samples), origin in zip(cueing.items(), _origins(cueing), strict=True):
        samples = markers[stream] = _on_eeg_clock(name, parts, stamps, stream, samples)
        placed = _place(stream, samples, origin, timeline)
        marks += placed or []
        if placed is None:
            why_no_cues = _why_unplaced(stream, samples.stamps, stamps)
    if why_no_cues and marks:  # the cues that there are may not be the ones that were meant
        warn(f"{name}:", why_no_cues)
    for stream, samples in markers.items():
        spans = _spans_of_lost_markers(samples, timeline, is_cut_off)
        # The streams' chunks alternate, so markers were most likely lost where the EEG was.
        marker_gaps += [
            next((hole.start for hole in timeline.damaged if hole.start in span), span.start + 1)
            for span in spans
        ]
        if spans:
            count = max((stream.n_recorded or 0) - len(samples.stamps), 0) or "any"
            losses.append(f"{count} markers of '{stream.name}' within {_places(spans, rate_hz)}")
    if losses:
        warn(name, f"is damaged; read what is whole, and lost {', and '.join(losses)}")
    elif len(damage) > is_cut_off:
        warn(name, f"is damaged at byte {damage[0].start:,}; read what is whole, and lost no EEG")
    classes = [
        node.text.strip()
        for stream in cueing
        for node in stream.xml.findall(f"{_OWN}/classes/class")
        if node.text
    ]
    return Source(
        name,
        rate_hz,
        n_rows,
        labels,
        types,
        load,
        marks,
        path,
        own_classes=tuple(classes),
        ends_trials=bool(classes),
        simulated=_is_simulated(eeg),
        spare_origins=spare_origins(labels),
        why_no_cues=why_no_cues,
        marker_gaps=marker_gaps,
        date=true_date(began[1]) if began else None,
    )


@contextmanager
def _mapped(name: str, path: Path) -> Iterator[mmap]:
    """The file's bytes, unpacked if need be, without holding them in memory."""
    is_packed = path.suffix.lower() != ".xdf"
    with gzip.open(path) if is_packed else path.open("rb") as file:
        if file.read(len(MAGIC)) != MAGIC:
            raise not_a(name, "XDF")
        with TemporaryFile() if is_packed else nullcontext(file) as plain:
            if is_packed:
                plain.writelines(chain([MAGIC], iter(lambda: file.read(2**20), b"")))
                plain.flush()
            with mmap(plain.fileno(), 0, access=ACCESS_READ) as data:
                yield data


def _rate_hz(name: str, eeg: Stream, series: Floats, stamps: Floats) -> float:
    declared_hz = eeg.rate_hz
    if not declared_hz > 0:
        if rate_hz := undeclared_rate_hz(name, list(series.T), stamps):
            return rate_hz
        raise refusal(name, "declares no rate, and its time stamps tell none; give it with --rate")
    if eeg.text("desc/origin") in ("replay", "simulation") or _is_simulated(eeg):
        return declared_hz  # these may run at any speed
    return true_rate_hz(name, stamps, declared_hz)


def _is_simulated(eeg: Stream) -> bool:
    if (origin := eeg.text("desc/origin")) in ("replay", "simulation"):
        return origin == "simulation"  # earlier releases also marked a replay as simulated
    return eeg.text(f"{_OWN}/simulated") == "true"


def _types(stream: Stream) -> list[str]:
    types = stream.column("type")
    layout = (stream.text("type"), stream.n_channels, stream.rate_hz, any(stream.labels))
    is_unicorn = layout == ("Data", 17, 250, False)  # then motion, battery, counter, validation
    return ["eeg"] * 8 + ["misc"] * 9 if is_unicorn else types


def _holds_cues(stream: Stream) -> bool:
    return stream.is_markers and stream.n_samples > 0 and stream.text("type") != FRAMES_TYPE


def _choose_eeg(name: str, streams: Sequence[Stream], damage: Sequence[range]) -> list[Stream]:
    """The EEG stream; several if the amplifier was restarted during the recording."""
    signals = [stream for stream in streams if not stream.is_markers and stream.n_samples]
    if not signals and damage:
        raise refusal(
            name, f"is damaged at byte {damage[0].start:,}, and no EEG is left; {COPY_AGAIN}"
        )
    if not signals:
        found = list_names([f"'{stream.name}'" for stream in streams]) or "none"
        raise refusal(
            name, f"holds no EEG samples (its streams: {found}); record it with the amplifier on"
        )
    for stream in signals:
        if stream.n_channels > limits.MAX_CHANNELS:
            check_size(name, stream.n_channels, stream.rate_hz, stream.n_samples)

    def fitness(stream: Stream) -> tuple[bool, ...]:
        return (
            stream.rate_hz >= limits.MIN_RATE_HZ or stream.rate_hz == 0,
            "eeg" in map(kind_of, stream.labels, stream.column("type")),
            stream.text("type").lower() == "eeg",
            kind_of("", stream.text("type")) == "eeg",
            stream.rate_hz > 0,
            any(stream.labels),
        )

    def identity(stream: Stream) -> tuple[object, ...]:
        sender = map(stream.text, ("name", "hostname", "source_id"))
        return (*sender, stream.rate_hz, stream.labels, stream.column("unit"))

    # OpenBCI's spectra claim the EEG's type and rate, but come less often.
    best = max(signals, key=lambda stream: (fitness(stream), stream.n_samples))
    parts = [stream for stream in signals if identity(stream) == identity(best)]
    rivals = [f"'{h.name}'" for h in signals if fitness(h) == fitness(best) and h not in parts]
    if rivals:
        warn(name, f"has several EEG streams; read '{best.name}' and not {list_names(rivals)}")
    return parts


def _joined(name: str, parts: Sequence[Samples]) -> Samples:
    """The samples of an amplifier that was restarted, in order of time."""
    parts = sorted((part for part in parts if len(part.stamps)), key=lambda part: part.stamps[0])
    if not parts:
        raise refusal(name, f"is damaged: none of its EEG samples is whole; {COPY_AGAIN}")
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *(len(part.stamps) for part in parts[:-1])])
    return Samples(
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.stamps for part in parts]),
        np.concatenate([part.breaks + start for part, start in zip(parts, starts, strict=True)]),
    )


def _eeg_losses(
    n_lost: int, breaks: Ints, timeline: Timeline, rate_hz: float, is_cut_off: bool
) -> list[str]:
    """What damage took of the EEG, as phrases for a warning."""
    n_read, n_inside = len(timeline.rows), sum(map(len, timeline.damaged))
    losses = []
    if n_inside:
        losses.append(f"{n_inside / rate_hz:.2f} s of EEG at {_places(timeline.damaged, rate_hz)}")
    ends = ["start"] * (0 in breaks) + ["end"] * (n_read in breaks and not is_cut_off)
    if ends:  # no stamp tells how much, but the footers may
        n_outside = n_lost - n_inside
        amount = f"{n_outside / rate_hz:.2f} s of" if n_outside > 0 else "any"
        losses.append(f"{amount} EEG at its {' and '.join(ends)}")
    return losses


def _spans_of_lost_markers(samples: Samples, timeline: Timeline, is_cut_off: bool) -> list[range]:
    """For each break in a marker stream, the rows from the marker before it to the one after."""
    last = int(timeline.rows[-1])
    spans = []
    for at in samples.breaks.tolist():
        if at < len(samples.stamps) or not is_cut_off or timeline.damaged:
            before = timeline.rows_at(samples.stamps[:at][-1:]) or [0]
            after = timeline.rows_at(samples.stamps[at:][:1]) or [last]
            spans.append(range(before[0] or 0, last if after[0] is None else after[0]))
    return spans


def _places(spans: Sequence[range], rate_hz: float) -> str:
    texts = [f"{span.start / rate_hz:.1f} to {span.stop / rate_hz:.1f} s" for span in spans]
    return list_names(texts, _MOST_PLACES)


def _stream_marks(stream: Stream, values: Any) -> list[Mark]:
    """A marker stream's marks, with `sample` as an index into that stream."""
    labels = stream.labels
    named = [column for column, label in enumerate(labels) if is_marker_value(label)]
    if stream.is_text:
        columns = named or range(stream.n_channels)
        return [Mark(i, row[c]) for i, row in enumerate(values) for c in columns if row[c].strip()]
    if not named and (stream.n_channels > 1 or stream.text("type").lower() == "annotations"):
        # MNE-LSL's player: a channel for each code, which holds the duration or -1.
        hits = np.argwhere(values).tolist()
        if all(labels) and len(hits) == len(values):
            return [Mark(i, labels[j], max(float(values[i, j]), 0)) for i, j in hits]
        named = [c for c, label in enumerate(labels) if is_trigger(label, "")] or [
            c for c, column in enumerate(values.T) if _holds_codes(column)
        ]
        if len(named) != 1:
            return []
    column = values[:, named[0] if named else 0]
    if stream.rate_hz > 0:
        return trigger_marks(column.astype(float), stream.rate_hz, "")
    return [Mark(i, str(value)) for i, value in enumerate(column)]


def _holds_codes(column: Floats) -> bool:
    """Codes are whole numbers that recur; times and counters do not."""
    few = 1 < len(np.unique(column)) <= min(len(column) / 3, limits.MAX_CLASSES)
    return few and bool(np.all(column == np.rint(column)))


def _origins(markers: Mapping[Stream, Samples]) -> list[str]:
    """The streams' names. Namesakes that overlap in time, and so are not a restart, get numbers."""
    stamps = [samples.stamps for samples in markers.values()]
    names = [stream.name for stream in markers]
    shared = {
        names[i]
        for i, j in combinations(range(len(names)), 2)
        if names[i] == names[j] and stamps[i][0] <= stamps[j][-1] and stamps[j][0] <= stamps[i][-1]
    }
    return [
        f"{name}:{names[: i + 1].count(name)}" if name in shared else name
        for i, name in enumerate(names)
    ]


def _on_eeg_clock(
    name: str, eeg: Sequence[Stream], eeg_stamps: Floats, stream: Stream, samples: Samples
) -> Samples:
    """Markers on a clock of their own, moved to the EEG's if the file tells by how much."""
    stamps = samples.stamps
    is_far = (stamps < eeg_stamps.min() - FAR_S) | (stamps > eeg_stamps.max() + FAR_S)
    # Nothing relates two computers' wall clocks, and they are often seconds apart.
    may_differ = is_unix(stamps) and stream.text("hostname") != eeg[0].text("hostname")
    tie = tie_by_order(eeg, eeg_stamps, stream, stamps) if is_far.all() or may_differ else None
    if tie and abs(tie.shift_s) > tie.error_s + _LINK_DELAY_S:
        warn(
            name,
            f"has the markers of '{stream.name}' and the EEG on different clocks; placed them by "
            f"their order in the file, so all may be off by about {tie.error_s:.1f} s. Next time, "
            + _ONE_CLOCK,
        )
        return samples._replace(stamps=stamps + tie.shift_s)
    if is_far.any() and not is_far.all():
        warn(
            name,
            f"has {is_far.sum()} of the {len(stamps)} markers of '{stream.name}' far outside the "
            "EEG's time, as if on another clock; left them out",
        )
    return samples


def _why_unplaced(stream: Stream, stamps: Floats, eeg_stamps: Floats) -> str:
    cause = "all lie outside the EEG's time, as if on another clock"
    if (own := clock_name(stamps)) != (other := clock_name(eeg_stamps)):
        cause = f"are on {own} and the EEG is on {other}, which the file does not relate"
    return (
        f"the markers of stream '{stream.name}' {cause}; give the cues as a table of onsets with "
        f"--labels, and next time {_ONE_CLOCK}"
    )


def _place(stream: Stream, samples: Samples, origin: str, timeline: Timeline) -> list[Mark] | None:
    """A marker stream's marks at the EEG's rows; None if all of them fall outside the EEG."""
    found = [replace(mark, origin=origin) for mark in _stream_marks(stream, samples.values)]
    if stream.rate_hz > 0 and not stream.is_text:  # after a break, a level changed at no known time
        found = [mark for mark in found if mark.sample not in samples.breaks]
    rows = timeline.rows_at(samples.stamps[[mark.sample for mark in found]])
    placed = [replace(m, sample=row) for m, row in zip(found, rows, strict=True) if row is not None]
    return placed if placed or not found else None
