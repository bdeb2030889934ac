"""A large table as text: its delimiter, headings and numbers, and which column is what."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from pathlib import Path
from statistics import median

from online_bci.recordings.channels import is_electrode, kind_of
from online_bci.recordings.opened_file import is_trigger, refusal
from online_bci.recordings.text import (
    DELIMITERS,
    WITH_THOUSANDS,
    check_is_text,
    encoding_of,
    is_comment,
    normalised,
    parse_number,
    plain,
)

NO_TABLE = "is not a recording: it holds no table of samples; give one with a row for each sample"

_HEAD_LINES = 200
_LONGEST_LINE = 2**16  # characters
_BLOCK_ROWS = 2000
_SPACED_COMMA = ", "
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}

_NEVER = "(?!)"

# BrainFlow writes no headings, but the number of columns tells which hold the EEG.
_BRAINFLOW = {
    7: range(1, 5),  # Muse 2016
    8: range(1, 5),  # Muse
    12: range(1, 9),  # Neurosity
    15: range(1, 5),  # Ganglion
    19: range(8),  # Unicorn
    24: range(1, 9),  # Cyton
    32: range(1, 17),  # Cyton with Daisy, and the synthetic board
    35: range(1, 33),  # FreeEEG32
}
# A Muse and a Crown are told from other boards with as many columns by their rate.
_MUSE = ("TP9", "AF7", "AF8", "TP10")
_AT_256_HZ = {7: _MUSE, 8: _MUSE, 12: ("CP3", "C3", "F5", "PO3", "PO4", "F6", "C4", "CP4")}
_BRAINBIT = (
    "was read as 8 channels of EEG. If it is a BrainBit's, the last 4 are resistances: "
    "give --channel-names T3,T4,O1,O2,misc,misc,misc,misc"
)
_UNICORN = (
    *(f"EEG {i}" for i in range(1, 9)),
    *(f"{sensor} {axis}" for sensor in ("Accelerometer", "Gyroscope") for axis in "XYZ"),
    *("Battery Level", "Counter", "Validation Indicator"),
)
# Headings in a table of no known vendor.
_TIME = (
    r"(?:lsl |unix )?(?:time ?stamps?|times?|t|seconds|date ?time)(?: ?\W?(?:[mun]?s|sec\w*)\W?)?"
)
_CUES = r"labels?|class(?:es)?|y|target|condition|cue|task|trial ?type|annotations?|stimulus"
_BOOKKEEPING = (
    r"(?:epoch|trial|run|block|session|subject|participant)(?: ?(?:id|no|number))?"
    r"|id|n|no|row|unnamed.*|sampling ?rate|fs|"
)


@dataclass(frozen=True)
class Sheet:
    path: Path
    encoding: str
    delimiter: str
    decimal: str
    first_line: int  # the first data line, counted from 0
    margin: int  # empty columns at the left
    width: int
    preamble: str  # the text above the headings
    headings: tuple[str, ...]  # empty if the table has none
    first_rows: Sequence[Sequence[str]]  # the first data rows, for guessing the layout

    def count_lines(self) -> int:
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            return sum(text.count("\n") for text in iter(lambda: file.read(2**20), "")) + 1

    def blocks(self) -> Iterator[list[tuple[int, list[str]]]]:
        """Each row's line and cells. Empty lines are left out."""
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            reader = _reader(islice(file, self.first_line, None), self.delimiter)
            rows = (
                (self.first_line + reader.line_num, cells[self.margin :])  # type: ignore[attr-defined]
                for cells in reader
                if cells
            )
            while block := list(islice(rows, _BLOCK_ROWS)):
                yield block


def number(cell: str, decimal: str) -> float | None:
    """The cell's value: NaN if it is empty or a placeholder such as n/a, None if not a number."""
    text = normalised(plain(cell))
    return math.nan if text.lower() in _MISSING else parse_number(text, decimal)


def is_number(cell: str) -> bool:
    """Whether `cell` is a number, with either decimal mark."""
    if not re.fullmatch(
        r"[-+−]?(?:[0-9][0-9.,'’]*(?:\s[0-9]{3}[0-9.,]*)*|[.,][0-9]+)(?:[eE].{1,4})?", cell
    ):
        return False
    return any(number(cell, decimal) is not None for decimal in ".,")


def is_remark(row: Sequence[str]) -> bool:
    return bool(row) and row[0].startswith(("#", "%")) and (row[0][0] == "%" or is_comment(row[0]))


def read_sheet(name: str, path: Path, least_width: int) -> Sheet:
    """Detect the table's format from its first lines.

    Empty columns at the right are dropped, except those within the first `least_width` columns.
    """
    with path.open("rb") as binary:
        beginning = binary.read(2**16)
    encoding = encoding_of(name, beginning)
    if encoding == "utf-8" and "\ufffd" in beginning.decode(errors="replace")[:-3]:
        encoding = "cp1252"
    with path.open(encoding=encoding, errors="replace") as file:
        lines = [plain(file.readline(_LONGEST_LINE)) for _ in range(_HEAD_LINES)]
    check_is_text(name, "".join(lines), "give a recording, or a table of samples as CSV")

    def split(delimiter: str) -> list[list[str]]:
        return [[cell.strip() for cell in next(_reader([line], delimiter), [])] for line in lines]

    def numbers_in(row: Sequence[str]) -> int:
        return 0 if is_remark(row) else sum(map(is_number, row))

    tried = {delimiter: split(delimiter) for delimiter in DELIMITERS if delimiter in "".join(lines)}
    found = {each: sum(map(numbers_in, rows[:60])) for each, rows in tried.items()}
    # Spaces count half, since they often only pad another delimiter.
    delimiter = max(found, key=lambda each: found[each] / (1 + (each == " ")), default="\t")
    if _has_spaced_decimal_commas(lines):
        delimiter = _SPACED_COMMA
    rows = tried.get(delimiter) or split(delimiter)
    counts = list(map(numbers_in, rows))
    if not any(counts):
        raise refusal(name, NO_TABLE)
    enough = median(filter(None, counts)) / 2
    full = [i for i, count in enumerate(counts) if count > enough]
    if _is_column_numbering(rows[full[0]]) and len(full) > 1:  # pandas' default: 0, 1, 2, ...
        heading: int | None = full.pop(0)
    else:
        heading = _heading_among(rows[: full[0]], [rows[i] for i in full])
    named = [] if heading is None else [rows[heading][0].lstrip("#% "), *rows[heading][1:]]
    if delimiter == " " and named and not named[0]:
        del named[0]  # the comment sign

    body = [rows[i] for i in full]
    filled = [i for row in (named, *body) for i, cell in enumerate(row) if cell]
    margin, stop = min(filled), max(filled) + 1
    if margin + least_width <= Counter(map(len, body)).most_common(1)[0][0]:
        stop = max(stop, margin + least_width)

    def trimmed(row: Sequence[str]) -> tuple[str, ...]:
        return (*row, *[""] * stop)[margin:stop]

    return Sheet(
        path,
        encoding,
        delimiter,
        _decimal_mark([cell for row in body for cell in row if is_number(cell)], delimiter),
        first_line=full[0] if heading is None else heading + 1,
        margin=margin,
        width=stop - margin,
        preamble="".join(lines[: full[0] if heading is None else heading]),
        headings=trimmed(named) if named else (),
        first_rows=list(map(trimmed, body)),
    )


def _reader(lines: Iterator[str] | list[str], delimiter: str) -> Iterator[list[str]]:
    trimmed = (line.strip("\0\x1a\ufeff \n") for line in lines)
    if delimiter == _SPACED_COMMA:
        trimmed, delimiter = (line.replace(_SPACED_COMMA, "\t") for line in trimmed), "\t"
    return csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)


def _has_spaced_decimal_commas(lines: Sequence[str]) -> bool:
    """As in `0, -12,50, 3,25`, which the older OpenBCI GUI writes in much of Europe."""
    two_cells = re.compile(r"(?:, -?[0-9]+,[0-9]+){2}, ")
    return 2 * sum(bool(two_cells.search(line)) for line in lines) > sum(map(bool, lines))


def _is_column_numbering(row: Sequence[str]) -> bool:
    cells = list(filter(None, row))
    return len(cells) > 1 and cells in ([str(i + n) for i in range(len(cells))] for n in (0, 1))


def _heading_among(above: Sequence[Sequence[str]], body: Sequence[Sequence[str]]) -> int | None:
    """The index of the heading row: the last one above the data that names most columns.

    A row of units does not qualify, since its cells repeat.
    """
    width = median(sum(map(bool, row)) for row in body)
    for i, row in reversed(list(enumerate(above))):
        names = {cell for cell in row if cell.strip("#% ") and not is_number(cell)}
        is_note = any(re.search(r"=|^title:", cell) for cell in names)
        if is_note or (is_remark(row) and (abs(len(row) - len(body[0])) > 1 or width == 1)):
            continue
        are_distinct = len(names) > 0.6 * sum(map(bool, row))
        if are_distinct and 2 * len(names) >= width and (len(names) > 1 or width == 1):
            return i
    return None


def _decimal_mark(numbers: Sequence[str], delimiter: str) -> str:
    commas = [cell for cell in numbers if cell.rfind(",") > cell.rfind(".")]
    if not all(map(WITH_THOUSANDS["."].fullmatch, commas)):
        return ","
    has_points = any("." in cell for cell in numbers)
    return "," if commas and not has_points and delimiter != "," else "."


# Which column is what: by a known vendor's layout, or else by the headings.


@dataclass(frozen=True)
class Vendor:
    """Regular expressions that describe a vendor's export, matched ignoring case.

    All but `sign`, `rate` and `no_cue` must match a whole heading.
    """

    sign: str  # identifies the vendor; searched for in the preamble and the headings
    eeg: str  # its group, if it has one, is the electrode; else the channels are numbered
    time: str = r"time ?stamps?"
    cues: str = _NEVER
    spare_cues: str = _NEVER  # trigger inputs that are often unused
    no_cue: str = _NEVER  # a cell of `cues` that starts with this is not a cue
    cue_times: str = _NEVER
    counter: str = _NEVER  # a sample counter that never wraps
    rate: str = _NEVER  # found in the preamble or the headings; its group is in Hz
    usual_hz: float | None = None
    headings: Callable[[Sheet], list[str]] | None = None  # for a file that has none


def _openbci_headings(sheet: Sheet) -> list[str]:
    """Before version 5: the index, the EEG, three or more other inputs, and up to two times."""
    row = sheet.first_rows[0]
    times = [cell for cell in row[-2:] if ":" in cell or (number(cell, sheet.decimal) or 0) > 1e11]
    n_inputs = sheet.width - 1 - len(times)
    stated = re.search(r"(?i)number of channels\W+([0-9]+)", sheet.preamble)
    n = (
        int(stated[1])
        if stated
        else max((n for n in (4, 8, 16) if n <= n_inputs), default=n_inputs)
    )
    inputs = [f"EXG Channel {i}" if i < n else f"Aux {i - n}" for i in range(n_inputs)]
    return ["Sample Index", *inputs, *["Time of day", "Timestamp"][2 - len(times) :]]


def _emotiv_headings(sheet: Sheet) -> list[str]:
    """Emotiv's older programs list the headings in the title line."""
    found = re.search(r"labels:([^,\n]*)", sheet.preamble)
    return found[1].split() if found else []


_VENDORS = (
    Vendor(  # OpenBCI GUI
        sign=r"%\W*(?:OpenBCI|OBCI)|EXG.?Channel.?0",
        eeg=r"EXG ?Channel ?[0-9]+",
        cues=r"Marker.*",
        spare_cues=r"Digital ?Channel.*",
        rate=r"Sample Rate\W+([0-9.]+)",
        headings=_openbci_headings,
    ),
    Vendor(  # Unicorn Recorder
        sign=r"(?s)^(?=.*\bEEG.?8\b)(?!.*\bEEG.?9\b).*(?:Validation.?Indicator|Battery.?Level)",
        eeg=r"EEG ?[0-9]",
        cues=r"Trig(?:ger)?.*",
        counter="Counter",
        usual_hz=250.0,
    ),
    Vendor(  # EmotivPRO
        sign=r"\bEEG.Counter\b|title:.*sampling",
        eeg=r"(?:EEG[. ])?((?:AF|Fp|F|FC|FT|C|CP|T|TP|P|PO|O)(?:z|[0-9]+))",
        cues=r"Marker ?Value ?Int|Marker",
        spare_cues=r"(?:EEG[. ])?Marker ?Hardware",
        rate=r"sampling(?: rate)?: ?(?:eeg_)?([0-9.]+)",
        headings=_emotiv_headings,
    ),
    Vendor(  # Muse, by Mind Monitor; muse-lsl writes a plain table
        sign=r"\bRAW.TP9\b",
        eeg=r"RAW ?(\w+)",
        cues=r"Elements|Marker",
        no_cue="/muse/",
    ),
    Vendor(  # OpenViBE
        sign=r"\bTime:[0-9.]+ ?Hz",
        eeg=r"(?!Epoch$|Event )(.+)",
        time=r"Time:.*",
        cues="Event ?Id",
        cue_times="Event ?Date",
        rate=r"Time:([0-9.]+) ?Hz",
    ),
)


@dataclass(frozen=True)
class Layout:
    """Columns are counted from 0."""

    labels: list[str]
    signals: list[int]  # EEG and EOG
    time: int | None = None
    cues: Sequence[int] = ()
    spare_cues: Sequence[int] = ()
    no_cue: str = _NEVER
    cue_times: int | None = None
    counter: int | None = None
    declared_hz: float | None = None
    is_plain: bool = False  # no vendor's layout matched, so the signal columns are a guess
    at_256_hz: Sequence[str] = ()  # the electrodes, if that turns out to be the rate
    warning: str = ""  # a warning to give if the rate is not 256 Hz

    def labels_at(self, rate_hz: float) -> list[str]:
        known = dict(zip(self.signals, self.at_256_hz, strict=False)) if rate_hz == 256 else {}
        return [known.get(column, label) for column, label in enumerate(self.labels)]


def layout_of(sheet: Sheet, names: Sequence[str] | None) -> Layout:
    """`names` is the value of `--channel-names`, if that names every column."""
    if not sheet.headings and _is_unicorn(sheet):
        last = ("Misc", "Trigger")[len(_UNICORN) + 2 - sheet.width :]
        sheet = replace(sheet, headings=(*_UNICORN, *last))
    text = sheet.preamble + ",".join(sheet.headings)
    vendor = next((each for each in _VENDORS if re.search(each.sign, text, re.IGNORECASE)), None)
    if vendor:
        layout = _by_vendor(vendor, sheet, text)
    elif not sheet.headings and _is_brainflow(sheet):
        layout = _by_board(sheet.width)
    else:
        return _by_names(sheet, list(names or sheet.headings))
    if not names:
        return layout
    taken = (layout.time, layout.counter, *layout.cues)
    signals = [i for i in _by_names(sheet, list(names)).signals if i not in taken]
    return replace(layout, labels=list(names), signals=signals, at_256_hz=())


def _match(pattern: str, heading: str) -> re.Match[str] | None:
    return re.fullmatch(pattern, re.sub(r"[\s_]+", " ", heading).strip(), re.IGNORECASE)


def _matching(pattern: str, headings: Sequence[str]) -> list[int]:
    return [i for i, heading in enumerate(headings) if _match(pattern, heading)]


def _by_vendor(vendor: Vendor, sheet: Sheet, text: str) -> Layout:
    given = sheet.headings or (vendor.headings(sheet) if vendor.headings else ())
    labels = [*given, *[""] * sheet.width][: sheet.width]
    time, cue_times, counter = (
        next(iter(_matching(pattern, labels)), None)
        for pattern in (vendor.time, vendor.cue_times, vendor.counter)
    )
    cues, spare = _matching(vendor.cues, labels), _matching(vendor.spare_cues, labels)
    eeg = [i for i in _matching(vendor.eeg, labels) if i != time]
    # Number the channels in the order of their headings, in case the columns were rearranged.
    in_order = sorted(eeg, key=lambda i: (len(labels[i]), labels[i]))
    for place, column in enumerate(in_order, 1):
        found = _match(vendor.eeg, labels[column])
        labels[column] = found[1] if found and found.groups() else str(place)
    rate = re.search(vendor.rate, text, re.IGNORECASE)
    return Layout(
        labels,
        [column for column in eeg if _may_be_signal(sheet, column, labels[column])],
        time,
        [*cues, *spare],
        spare,
        vendor.no_cue,
        cue_times,
        counter,
        float(rate[1]) if rate else vendor.usual_hz,
    )


def _may_be_signal(sheet: Sheet, column: int, label: str) -> bool:
    """A column that begins mostly with words is no signal, unless it has an electrode's name."""
    words = sum(number(row[column], sheet.decimal) is None for row in sheet.first_rows)
    return kind_of(label) != "other" and (is_electrode(label) or 2 * words < len(sheet.first_rows))


def _is_unicorn(sheet: Sheet) -> bool:
    """Recognise a Unicorn file with no headings by its rising counter and its 0/1 validity flag."""
    if not 0 <= sheet.width - len(_UNICORN) <= 2 or _is_brainflow(sheet):
        return False
    counts, flags = (
        [number(row[column], sheet.decimal) or 0 for row in sheet.first_rows]
        for column in map(_UNICORN.index, ("Counter", "Validation Indicator"))
    )
    rising = sum(after == before + 1 for before, after in pairwise(counts))
    return rising > 0.9 * len(counts) and set(flags) <= {0, 1}


def _is_brainflow(sheet: Sheet) -> bool:
    """BrainFlow's last two columns are the Unix time and the marker."""
    row = sheet.first_rows[0]
    return sheet.width > 3 and 1e9 < (number(row[-2], sheet.decimal) or 0) < 1e10


def _by_board(width: int) -> Layout:
    eeg = list(_BRAINFLOW.get(width, ()))
    labels = [str(eeg.index(i) + 1) if i in eeg else f"Misc {i + 1}" for i in range(width - 2)]
    labels += ["Timestamp", "Marker"]
    layout = Layout(labels, eeg, width - 2, [width - 1], at_256_hz=_AT_256_HZ.get(width, ()))
    return replace(layout, warning=_BRAINBIT) if width == 12 else layout


def _by_names(sheet: Sheet, names: list[str]) -> Layout:
    columns = range(sheet.width)
    numeric = [
        i
        for i in columns
        if 2 * sum(is_number(row[i]) for row in sheet.first_rows) > len(sheet.first_rows)
    ]
    if not names:
        return Layout([""] * sheet.width, numeric, is_plain=True)
    times = _matching(_TIME, names)
    cues = [i for i in columns if is_trigger(names[i], "") or _match(_CUES, names[i])]
    others = {*times, *cues, *_matching(_BOOKKEEPING, names)}
    signals = [i for i in columns if i not in others and _may_be_signal(sheet, i, names[i])]
    time = min(times, key=lambda i: i not in numeric, default=None)
    return Layout(names, signals, time, cues, is_plain=True)
