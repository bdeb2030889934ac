"""The tables that headsets' programs write, with cues 1 and 2 at a tenth and at half the length."""

import numpy as np

from tests.recordings.makers import noise

EPOCH = 1_700_000_000.0
MUSE = ("TP9", "AF7", "AF8", "TP10")


def eeg(n_channels, n=1000):
    return noise(n / 250, n_channels).round(3)


def _rows(n_channels, n):
    codes = {n // 10: 1, n // 2: 2}
    return ((i, values, codes.get(i, 0)) for i, values in enumerate(eeg(n_channels, n).tolist()))


def _text(rows, *above, delimiter=","):
    return "\n".join([*above, *(delimiter.join(map(str, row)) for row in rows)]) + "\n"


def _clock(time_s):
    """A time of day, chosen so that the recording crosses midnight."""
    minutes, seconds = divmod((86_398 + time_s) % 86_400, 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"


def openbci(n=1000):
    names = ["Sample Index", *(f"EXG Channel {i}" for i in range(8)), "Accel Channel 0", "Other"]
    names += ["Digital Channel 0 (D11)", "Timestamp", "Marker Channel", "Timestamp (Formatted)"]
    rows = (
        [
            i % 256,
            *x,
            0.04,
            192,
            int(i == 7),
            f"{EPOCH + i / 250:.3f}",
            float(code),
            _clock(i / 250),
        ]
        for i, x, code in _rows(8, n)
    )
    head = ["%OpenBCI Raw EXG Data", "%Number of channels = 8", "%Sample Rate = 250 Hz"]
    return _text(rows, *head, ", ".join(names), delimiter=", ")


def old_openbci(n=1000, n_channels=8, stated=True, n_times=2):
    rows = (
        [i % 256, *x, 0.04, 0.4, 0.2, *[_clock(i / 250), int(EPOCH * 1000) + 4 * i][:n_times]]
        for i, x, _ in _rows(n_channels, n)
    )
    head = ["%OpenBCI Raw EEG Data", f"%Number of channels = {n_channels}" if stated else "%"]
    head += ["%Sample Rate = 250.0 Hz", "%First Column = SampleIndex", "%Last Column = Timestamp "]
    return _text(rows, *head, "%Other Columns = EEG data in microvolts", delimiter=", ")


def brainflow(n=1000, width=24, first=1, n_channels=8, rate=250):
    def row(i, x, code):
        cells = [i % 256, *[0] * (width - 3), EPOCH + i / rate, code]
        cells[first : first + n_channels] = x
        return [f"{cell:.6f}" for cell in cells]

    return _text((row(*each) for each in _rows(n_channels, n)), delimiter="\t")


def unicorn(n=1000):
    names = [*(f"EEG {i}" for i in range(1, 9)), "Accelerometer X", "Battery Level", "Counter"]
    rows = ([*x, 0.03, 100.0, 63_513.0 + i, 1.0, code] for i, x, code in _rows(8, n))
    return _text(rows, ",".join([*names, "Validation Indicator", "Trigger"]))


def emotiv(n=1000):
    names = "Timestamp,EEG.Counter,EEG.Interpolated,EEG.AF3,EEG.T7,EEG.Pz,EEG.RawCq,MarkerIndex,"
    names += "MarkerType,MarkerValueInt,EEG.MarkerHardware,CQ.AF3,EQ.OVERALL,POW.AF3.Theta"
    rows = (
        [EPOCH + i / 128, i % 128, 0, *x, 500, *([i, 1, code] if code else [""] * 3), 0, 4, "", ""]
        for i, x, code in _rows(3, n)
    )
    return _text(rows, "title:run, start timestamp:1.7e9, sampling rate:eeg_128;mot_32", names)


def mind_monitor(n=1000):
    rows = [[f"2024-03-01 {_clock(0)}", *[""] * 7, "/muse/event/connected"]]
    for i, x, code in _rows(4, n):
        stamp = f"2024-03-01 {_clock(i / 256)}"
        if code or i % 300 == 1:
            rows.append([stamp, *[""] * 7, f"/Marker/{code}" if code else "/muse/elements/blink"])
        rows.append([stamp, 0.5, *x, 800.1, 1.0])
    raw = ",".join(f"RAW_{name}" for name in MUSE)
    return _text(rows, f"TimeStamp,Delta_TP9,{raw},AUX_RIGHT,HSI_TP9,Elements")


def muse_lsl(n=1000):
    rows = ([f"{EPOCH + i / 256:.3f}", *x, 0.0, code] for i, x, code in _rows(4, n))
    return _text(rows, "timestamps,TP9,AF7,AF8,TP10,Right AUX,Marker0")


def openvibe(n=1000):
    events = {n // 10 - 2: ["1", n / 2500, 0], n // 2: ["2:786", f"{n / 500}:{n / 400}", "0:0"]}
    rows = ([i / 250, i // 32, *x, *events.get(i, [""] * 3)] for i, x, _ in _rows(3, n))
    return _text(rows, "Time:250Hz,Epoch,C3,Cz,C4,Event Id,Event Date,Event Duration")


def plain(n=1000, headings="time,C3,Cz,C4,label", time=lambda i: i / 250):
    rows = ([time(i), *x, code] for i, x, code in _rows(3, n))
    return _text(rows, *[headings] * bool(headings))


def bare(n=1000):
    return _text(np.asarray(eeg(3, n)).tolist())


def write(path, columns, *, headed=True, delimiter=",", decimal="."):
    """`columns` maps each heading to its cells."""

    def cell(value):
        return value if isinstance(value, str) else f"{value:.15g}".replace(".", decimal)

    rows = (map(cell, row) for row in zip(*map(list, columns.values()), strict=True))
    path.write_text(_text(rows, *[delimiter.join(columns)] * headed, delimiter=delimiter), "utf-8")
    return path


def channels(signal, names=("C3", "Cz", "C4")):
    return dict(zip(names, signal.T, strict=True))


def pulses(n, at, rest=0):
    return [at.get(i, rest) for i in range(n)]
