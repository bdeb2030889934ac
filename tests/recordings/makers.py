"""Small files in each format, written without the product's help."""

import re
import shlex
import struct
from xml.sax.saxutils import escape

import mne
import numpy as np
import pytest
from scipy.io import savemat

from online_bci.errors import UserError
from online_bci.recordings.read import read_recording

RATE = 250
NAMES = ("C3", "Cz", "C4")
TWO_CUES = ((2, "left_hand"), (10, "right_hand"))


def noise(seconds=20, n_channels=3, rate=RATE):
    """Microvolts, samples × channels."""
    return np.random.default_rng(0).normal(0, 20, (round(seconds * rate), n_channels))


def make_raw(marks=TWO_CUES, signal=None, names=NAMES, types="eeg", rate=RATE, first_samp=0):
    """`marks` are (onset, code) or (onset, code, duration), in seconds."""
    signal = noise(n_channels=len(names), rate=rate) if signal is None else signal
    info = mne.create_info(list(names), rate, types)
    raw = mne.io.RawArray(signal.T * 1e-6, info, first_samp=first_samp, verbose="error")
    durations = [(*mark, 0)[2] for mark in marks]
    notes = mne.Annotations([m[0] for m in marks], durations, [str(m[1]) for m in marks])
    return raw.set_annotations(notes, verbose="error")


def save(raw, path):
    if path.name.endswith((".fif", ".fif.gz")):
        raw.save(path, verbose="error")
    else:
        raw.export(path, verbose="error")
    return path


def cues_of(source, **options):
    """Each cue's time in seconds, and its class."""
    recording = read_recording(source, **options)
    return [(cue.sample / recording.rate_hz, cue.label) for cue in recording.cues]


def refused(source, **options):
    """The one-line error message that reading `source` raises."""
    with pytest.raises(UserError) as caught:
        read_recording(source, require_cues=True, **options)
    assert str(caught.value).isprintable()
    return str(caught.value)


def write_gdf(path, signal, labels, events, unit=b"uV", full_scale=100.0):
    """GDF 1.25, with events of (sample, code, samples it lasts). NaN becomes the lowest number."""
    n = len(labels)
    head = b"GDF 1.25" + b"X X".ljust(160) + b"2020010112000000"
    head += struct.pack("<q44xqIII", 256 * (n + 1), len(signal), 1, RATE, n)
    head += b"".join(label.encode().ljust(16) for label in labels) + b" " * 80 * n
    head += unit.ljust(8) * n
    for kind, value in (("d", -full_scale), ("d", full_scale), ("q", -2048), ("q", 2048)):
        head += struct.pack(f"<{kind}", value) * n
    head += b" " * 80 * n + struct.pack("<I", 1) * n + struct.pack("<I", 3) * n + bytes(32 * n)
    counts = np.nan_to_num(np.rint(signal / full_scale * 2048), nan=-32768).astype("<i2")
    samples, codes, lengths = np.array(events).T
    table = b"\3" + RATE.to_bytes(3, "little") + struct.pack("<I", len(events))
    for column, kind in (
        (samples + 1, "<u4"),
        (codes, "<u2"),
        (0 * codes, "<u2"),
        (lengths, "<u4"),
    ):
        table += column.astype(kind).tobytes()
    path.write_bytes(head + counts.tobytes() + table)
    return path


def eeg_stream(signal=None, stamps=None, labels=NAMES, unit="microvolts", **fields):
    signal = noise() if signal is None else signal
    stamps = 100 + np.arange(len(signal)) / RATE if stamps is None else stamps
    channels = "".join(
        f"<channel><label>{label}</label><unit>{unit}</unit></channel>" for label in labels
    )
    usual = {"name": "amp", "type": "EEG", "nominal_srate": RATE, "channel_format": "double64"}
    desc = f"<channels>{channels}</channels>" + fields.pop("desc", "")
    return {**usual, "desc": desc, **fields, "rows": signal, "stamps": stamps}


def marker_stream(marks=TWO_CUES, **fields):
    """Times count from the usual start of `eeg_stream`."""
    usual = {"name": "cues", "type": "Markers", "nominal_srate": 0, "channel_format": "string"}
    rows = [np.atleast_1d(code).tolist() for _, code in marks]
    return {**usual, **fields, "rows": rows, "stamps": [100 + time for time, _ in marks]}


def write_xdf(path, *streams, footers=True, chunk=50, stamp_every=1):
    """Chunks hold up to `chunk` samples. A stream's `offsets` are (time, clock offset) pairs."""

    def framed(tag, body):
        return struct.pack("<BIH", 4, len(body) + 2, tag) + body

    def sample(kind, stamp, row):
        if kind == "string":
            values = b"".join(struct.pack("<BI", 4, len(t.encode())) + t.encode() for t in row)
        else:
            dtype = {"double64": "<f8", "float32": "<f4", "int32": "<i4"}[kind]
            values = np.asarray(row, dtype).tobytes()
        return struct.pack("<Bd", 8, stamp) + values

    heads, bodies, feet = [framed(1, b"<info><version>1.0</version></info>")], [], []
    for number, stream in enumerate(streams, 1):
        fields, own = dict(stream), struct.pack("<I", number)
        rows, stamps = fields.pop("rows"), fields.pop("stamps")
        offsets, desc = fields.pop("offsets", ()), fields.pop("desc", "")
        fields.setdefault("channel_count", len(rows[0]) if len(rows) else 1)
        xml = "".join(f"<{key}>{escape(str(value))}</{key}>" for key, value in fields.items())
        heads.append(framed(2, own + f"<info>{xml}<desc>{desc}</desc></info>".encode()))
        heads += [framed(4, own + struct.pack("<dd", *pair)) for pair in offsets]
        samples = [
            sample(fields["channel_format"], *pair) for pair in zip(stamps, rows, strict=True)
        ]
        if fields["nominal_srate"]:
            samples = [b"\0" + s[9:] if i % stamp_every else s for i, s in enumerate(samples)]
        for start in range(0, len(samples), chunk):
            part = samples[start : start + chunk]
            bodies.append(framed(3, own + struct.pack("<BI", 4, len(part)) + b"".join(part)))
        feet.append(framed(6, own + b"<info><sample_count>%d</sample_count></info>" % len(rows)))
    path.write_bytes(b"XDF:" + b"".join(heads + bodies + (feet if footers else [])))
    return path


def followed(advice, nth=0):
    """Turn the `nth` option that the message `advice` suggests into `read_recording` keywords."""
    flags = re.findall(
        r"""--(events|markers|rate|columns) ('(?:[^']|'\\'')*'|"[^"]*"|[^\s;]+)""", advice
    )
    flag, word = flags[nth]
    (value,) = shlex.split(word)
    return {"rate_hz": float(value)} if flag == "rate" else {flag: value}


def write_gdf2(path, channels, events=(), version=b"2.51", tag_blocks=0, event_rate=RATE):
    """Records of 1 s. `channels` maps labels to 20 s of microvolts; events are (s, code)."""
    n, lengths = len(channels), [len(values) // 20 for values in channels.values()]
    head = bytearray(256)
    head[:8] = b"GDF " + version
    struct.pack_into("<H", head, 184, n + 1 + tag_blocks)
    duration = struct.pack("<d", 1) if version >= b"2.21" else struct.pack("<II", 1, 1)
    head[236:254] = struct.pack("<q", 20) + duration + struct.pack("<H", n)
    head += b"".join(label.encode().ljust(16) for label in channels) + bytes(86 * n)
    head += struct.pack("<H", 4275) * n
    head += b"".join(struct.pack("<d", value) * n for value in (-1, 1, -1, 1))
    head += bytes(80 * n) + struct.pack(f"<{n}I", *lengths) + struct.pack("<I", 16) * n
    head += bytes(32 * n + 256 * tag_blocks)
    records = np.hstack([np.reshape(values, (20, -1)) for values in channels.values()])
    table = b"\1" + len(events).to_bytes(3, "little") + struct.pack("<f", event_rate)
    table += b"".join(struct.pack("<I", round(s * event_rate) + 1) for s, _ in events)
    table += b"".join(struct.pack("<H", code) for _, code in events)
    path.write_bytes(head + records.astype("<f4").tobytes() + table)
    return path


def write_bci2000(path, counts, states, gain="0.05", names=NAMES):
    """`states` maps each state's name to its levels. They are 8 bits wide, after one of 3 bits."""
    n = counts.shape[1]
    lines = ["[ State Vector Definition ]", "Running 3 0 0 0"]
    lines += [f"{state} 8 0 {i} 3" for i, state in enumerate(states)]
    lines += [
        "[ Parameter Definition ]",
        f"Source int SamplingRate= {RATE}Hz 256 1 % // rate",
        f"Source floatlist SourceChGain= {n} {f'{gain} ' * n}% % % // gain",
        f"Source floatlist SourceChOffset= {n} {'7 ' * n}% % % // offset",
        f"Source list ChannelNames= {len(names)} {' '.join(names)} // names",
    ]
    text = "\r\n".join(lines) + "\r\n\r\n"
    first = f"BCI2000V= 1.1 HeaderLen= %5d SourceCh= {n} StatevectorLen= 4 DataFormat= int16\r\n"
    packed = 7 + sum(levels.astype(int) << 3 + 8 * i for i, levels in enumerate(states.values()))
    rows = np.hstack([counts.astype("<i2").view("u1"), packed.astype("<u4")[:, None].view("u1")])
    path.write_bytes((first % (len(first % 0) + len(text)) + text).encode() + rows.tobytes())
    return path


def write_berlin(path, counts, mrk, **nfo):
    nfo = {"fs": RATE, "clab": np.array(NAMES, dtype=object), **nfo}
    savemat(path, {"cnt": counts.astype("i2"), "nfo": nfo} | ({"mrk": mrk} if mrk else {}))
    return path


def pulses(*marks, n=5000, width=1):
    """A trigger channel, from (sample, code)."""
    levels = np.zeros(n)
    for sample, code in marks:
        levels[sample : sample + width] = code
    return levels
