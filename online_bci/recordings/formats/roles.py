"""What each column of a table is for: signal, clock, counter, cue, trial or something other.

The user's word comes first. Then a heading counts, unless the values belie it. Columns that no
heading explains are told by a board's known layout, or else by their values alone.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import cast, get_args

import numpy as np

from online_bci import limits
from online_bci.arrays import Floats
from online_bci.errors import shell_word
from online_bci.recordings.channels import is_electrode, kind_of, list_names
from online_bci.recordings.formats.sheet import Cells
from online_bci.recordings.formats.stamps import unix_unit
from online_bci.recordings.opened_file import Hints, is_trigger, refusal, warn
from online_bci.recordings.recording import Role, ToldBy
from online_bci.recordings.units import microvolts_per


@dataclass(frozen=True)
class Guess:
    """One column's role."""

    role: Role
    told_by: ToldBy
    label: str = ""  # the channel's name, or that of the cues' origin
    scale: float = 1.0  # microvolts in the heading's unit
    is_doubtful: bool = False  # it is left out, and yet may be EEG


@dataclass(frozen=True)
class Layout:
    """Columns are counted from 0."""

    headings: Sequence[str]
    guesses: list[Guess]
    usual_hz: float | None = None  # of the board that the columns suggest
    at_256_hz: Sequence[str] = ()  # the electrodes, if that turns out to be the rate

    def having(self, role: Role) -> list[int]:
        return [i for i, guess in enumerate(self.guesses) if guess.role == role]

    def flag_name(self, column: int) -> str:
        """What a user types for a column."""
        heading = self.headings[column]
        if re.fullmatch(r"[^\W0-9][\w .]*", heading) and self.headings.count(heading) == 1:
            return heading
        return f"column{column + 1}" if str(column + 1) in self.headings else str(column + 1)

    def flag(self, columns: Sequence[int], role: Role) -> str:
        return "--columns " + shell_word(",".join(f"{self.flag_name(i)}={role}" for i in columns))


def layout_of(
    name: str, headings: Sequence[str], columns: Sequence[Cells], preamble: str, hints: Hints
) -> Layout:
    """`headings` has one for each of `columns`, which is "" where the file has none."""
    shapes = _shapes(columns)
    told = _by_headings(headings, shapes)
    board = _board(told, shapes, columns, preamble)
    for column, guess in board.guesses.items():
        told[column] = guess
    guesses = _by_values(told, headings, shapes, columns)
    layout = Layout(headings, guesses, board.usual_hz, board.at_256_hz)
    if _is_unicorn(headings):
        layout = replace(layout, usual_hz=_UNICORN_HZ)
    _number_channels(layout)
    if hints.channel_names and len(hints.channel_names) == len(columns):
        named = zip(guesses, hints.channel_names, strict=True)
        layout = replace(layout, guesses=[_renamed(*each) for each in named], at_256_hz=())
    _obey(name, layout, hints)
    _keep_the_best(layout, shapes, columns)
    return layout


def warn_of_doubts(name: str, layout: Layout, rate_hz: float) -> None:
    """Name the columns that were left out and may be EEG."""
    doubtful = [i for i, guess in enumerate(layout.guesses) if guess.is_doubtful]
    if doubtful and not (layout.at_256_hz and rate_hz == 256):
        warn(
            name,
            f"may have EEG in column {list_names([layout.flag_name(i) for i in doubtful], 8)}, "
            "but it is flat or unlike the other channels; left that out. If it is EEG, give "
            + layout.flag(doubtful[:8], "signal"),
        )


# What the values look like.


class _Shape(Enum):
    EMPTY = auto()
    WORDS = auto()
    UNIX_TIME = auto()
    RISING = auto()
    COUNTING = auto()  # in equal steps, every row or packet, perhaps starting again
    NUMBERING = auto()  # 1, 2, 3 ..., each for a second or more
    CODES = auto()  # small whole numbers that seldom change
    CONSTANT = auto()
    SLOW = auto()
    LIVELY = auto()


_TIMES = (_Shape.UNIX_TIME, _Shape.RISING)
_QUIET = (_Shape.CONSTANT, _Shape.SLOW)
_COUNTS = {_Shape.COUNTING, _Shape.CONSTANT}  # some boards leave their counter at 0
_NO_SIGNAL = (*_TIMES, _Shape.COUNTING, _Shape.NUMBERING, _Shape.WORDS)
_LARGEST_CODE = 2**16
_MOST_CODES = 256
_RAIL = 1e4  # a flat line this far from 0 is an amplifier at its limit, and no setting or flag
_FAR_QUIETER = 300  # than the other channels, from sample to sample
_GRAVITY = (1.0, 9.81)  # in g and in m/s²
_GRAVITY_IN_COUNTS = (*_GRAVITY, 256, 1000, 2048, 4096, 8192, 16384)  # of the usual chips


def _known(cells: Cells) -> Floats:
    return cells.values[np.isfinite(cells.values)]


def _shapes(columns: Sequence[Cells]) -> list[_Shape]:
    n_rows = max(int(cells.filled.sum()) for cells in columns)
    shapes = [_shape(cells, n_rows) for cells in columns]
    # A script that writes faster than samples come repeats them, so liveliness is relative.
    changes = {
        i: np.count_nonzero(np.diff(_known(columns[i])))
        for i, shape in enumerate(shapes)
        if shape is _Shape.LIVELY
    }
    for i, count in changes.items():
        if count < 0.3 * max(changes.values()):
            shapes[i] = _Shape.SLOW
    return shapes


def _shape(cells: Cells, n_rows: int) -> _Shape:
    known = _known(cells)
    if np.count_nonzero(cells.word_numbers) > len(known):
        return _Shape.WORDS
    if not len(known):
        return _Shape.EMPTY
    steps = np.diff(known)
    changes = steps[steps != 0]
    is_sparse, is_seldom = 2 * len(known) < n_rows, len(changes) < n_rows / 20
    is_whole = bool(np.all(known == np.rint(known)))
    if cells.is_time_of_day:
        return _Shape.RISING
    if not is_sparse and unix_unit(known):
        return _Shape.UNIX_TIME
    runs = np.diff(np.flatnonzero(steps))
    # An electrode that lives for a moment, and then lies at its limit, neither counts nor cues.
    if is_seldom and len(runs) > 5 and np.mean(runs == 1) > 0.75:
        return _Shape.SLOW
    if not is_sparse and len(changes) > 3 and np.mean(changes > 0) > 0.85:
        step = np.median(changes)
        is_even = is_whole and np.mean(changes == step) > 0.7
        if is_even and step == 1 and len(known) >= limits.MIN_RATE_HZ * len(changes):
            return _Shape.NUMBERING
        wraps = np.ptp(known) < np.sum(changes[changes > 0]) / 1.5
        if is_even and (step == 1 or (wraps and step == 2)):  # a Cyton with Daisy steps by 2
            return _Shape.COUNTING
        if not is_seldom or np.all(changes > 0):
            return _Shape.RISING
    is_draining = len(changes) and np.all(changes < 0) and known.min() > 9  # a battery
    is_small = is_whole and np.abs(known).max() < _LARGEST_CODE and not is_draining
    if is_small and is_seldom and (len(changes) or is_sparse) and len({*known}) <= _MOST_CODES:
        return _Shape.CODES
    if not len(changes):
        return _Shape.CONSTANT
    return _Shape.SLOW if is_sparse or is_seldom else _Shape.LIVELY


def _is_whole(cells: Cells) -> bool:
    return not np.any(_known(cells) % 1)


def _is_accelerometer(axes: Sequence[Cells], eeg: Cells) -> bool:
    """Whether three columns feel gravity. A Cyton writes zeros between two readings."""
    size = np.sqrt(sum(axis.values**2 for axis in axes))
    size = size[size > 0]
    # EEG in counts may have offsets of the same size.
    in_counts = all(map(_is_whole, axes)) and not _is_whole(eeg)
    units = _GRAVITY_IN_COUNTS if in_counts else _GRAVITY
    return len(size) > 0 and any(np.mean(np.abs(size / g - 1) < 0.15) > 0.9 for g in units)


# What the headings say.

_WITH_UNIT = re.compile(r"(.+?)[ _]*(?:[(\[]([^)\]]+)[)\]]|_(\w?V))")
_NO_NAME = re.compile(r"(?:col(?:umn)?|var|v|x|field|unnamed)? ?[0-9]+|")
_SERIES = re.compile(r"(?:raw |eeg |exg )?(?:eeg|exg|ch|chan|channel|electrode) ?[0-9]+")
_SAID: tuple[tuple[Role, re.Pattern[str]], ...] = tuple(
    (cast("Role", role), re.compile(pattern))
    for role, pattern in (
        ("other", r"^(?:marker|event) (?:index|type|date|duration|count)|^[xz]$|^(?:dt|delta)\b"),
        ("other", r"\b(?:pred|predicted|predictions?|decoded|decision)\b"),  # a decoder's, no cue
        ("clock", r"time ?stamp|^(?!marker|event|reaction)(?:\w+ )?(?:times?|datetime|elapsed)\b"),
        ("clock", r"^(?:t|ts|secs?|seconds|ms|millis\w*|micros\w*)(?: [mun]?s)?$"),
        ("cue", r"\b(?:labels?|class(?:es)?|target|condition|cue|task|annotations?|stimulus)\b"),
        ("cue", r"^(?:y|trial type|elements)$"),
        ("trial", r"^(?:trial|epoch|repetition)s?(?: ?(?:id|idx|index|n|no|nr|num|number))?$"),
        ("other", r"^(?:run|block|session|subject|participant)(?: ?(?:id|no|number))?$"),
        ("other", r"^(?:sampl\w+ (?:rate|freq\w*)|fs|sfreq|srate)\b"),
        ("counter", r"counter|\b(?:cnt|count|index|idx|seq\w*|packet|package)\b"),
        ("counter", r"^(?:samples?(?: ?(?:id|no|num|number))?|id|n|no|row|frame)$"),
        ("other", r"\b(?:bat|batt|other|not used|hsi|cq|rssi|optics?|heart|resistance)(?![a-z])"),
        ("other", r"\b(?:delta|theta|alpha|beta|gamma|attention|meditation|head band|[xyz]$)"),
    )
)
_UNICORN_HZ = 250.0


def heading_words(heading: str) -> str:
    """`MarkerValueInt` and `marker_value_int` are both `marker value int`."""
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading)).lower().strip()


def said_by(heading: str) -> Guess | None:
    """The role that a heading names, if any."""
    label, scale = _label_and_scale(heading)
    words, bare = heading_words(label), re.sub(r"(?i)^raw[\W_]*", "", label)
    if is_electrode(bare) or kind_of(label) == "eog":
        return Guess("signal", "heading", bare, scale)
    if _SERIES.fullmatch(words):
        return Guess("signal", "heading", label, scale)
    role = next((role for role, pattern in _SAID if pattern.search(words)), None)
    if role in (None, "counter") and is_trigger(label, ""):
        role = "cue"
    if role is None and kind_of(label) == "other":
        role = "other"
    return Guess(role, "heading", heading) if role else None


def _label_and_scale(heading: str) -> tuple[str, float]:
    found = _WITH_UNIT.fullmatch(heading)
    unit = found and (found[2] or found[3])
    scale = microvolts_per(unit) if unit and not unit.lstrip("-").isdigit() else None
    return (found[1], scale) if found and scale else (heading, 1.0)


def _by_headings(headings: Sequence[str], shapes: Sequence[_Shape]) -> list[Guess | None]:
    told = list(map(said_by, headings))
    series = [i for i, text in enumerate(headings) if _SERIES.fullmatch(heading_words(text))]

    def drifts(i: int) -> bool:
        return shapes[i] is _Shape.RISING and any(guess and guess.role == "clock" for guess in told)

    if any(guess and is_electrode(guess.label) for guess in told):
        for i in series:
            if kind_of(headings[i]) == "other":  # BioSemi's external inputs
                told[i] = Guess("other", "heading", headings[i])
    elif any(shapes[i] in _NO_SIGNAL and not drifts(i) for i in series):
        # Every column was called a channel.
        told = [None if i in series else guess for i, guess in enumerate(told)]
    lower = [heading.lower() for heading in headings]
    for i, text in enumerate(lower):  # a sensor's three axes, though `az` is an electrode too
        if text.endswith(tuple("xyz")) and {text[:-1] + axis for axis in "xyz"} <= set(lower):
            told[i] = Guess("other", "heading", headings[i])
    if any(re.fullmatch(r"Time:.*Hz", heading) for heading in headings):
        for i in (i for i, heading in enumerate(headings) if heading == "Epoch"):
            told[i] = Guess("other", "heading", "Epoch")  # OpenViBE numbers its buffers
    for i, (guess, shape) in enumerate(zip(told, shapes, strict=True)):
        if guess and (role := _unless_belied(guess.role, shape, i in series)) != guess.role:
            is_doubtful = guess.role == "signal"
            told[i] = replace(guess, role=role, told_by="values", is_doubtful=is_doubtful)
    return told


def _unless_belied(role: Role, shape: _Shape, is_numbered: bool) -> Role:
    if shape is _Shape.UNIX_TIME and role != "other":
        return "clock"
    if role == "signal":  # class codes that were read as EEG would score 100 %
        return "cue" if is_numbered and shape is _Shape.CODES else role
    fits = {
        "clock": shape not in (_Shape.EMPTY, _Shape.WORDS),
        "counter": shape in (_Shape.COUNTING, _Shape.NUMBERING, _Shape.RISING),
        "cue": shape not in (_Shape.LIVELY, _Shape.COUNTING),
        "trial": shape not in (_Shape.LIVELY, _Shape.COUNTING, _Shape.EMPTY),
    }
    return role if fits.get(role, True) else "other"


def _is_unicorn(headings: Sequence[str]) -> bool:
    words = list(map(heading_words, headings))
    n_eeg = sum(re.fullmatch("eeg ?[0-9]+", each) is not None for each in words)
    return n_eeg == 8 and any(re.match(r"bat|valid|cnt$", each) for each in words)


def _number_channels(layout: Layout) -> None:
    """Name OpenBCI's and the Unicorn's channels 1, 2, 3 ..., as their live streams are named."""
    numbered = "exg|eeg" if _is_unicorn(layout.headings) else "exg"
    guesses = layout.guesses
    own = [i for i in layout.having("signal") if re.match(f"(?i){numbered}", guesses[i].label)]
    # In the order of their headings, in case the columns were rearranged.
    own.sort(key=lambda i: (len(guesses[i].label), guesses[i].label))
    for place, i in enumerate((i for i in own if not is_electrode(guesses[i].label)), 1):
        guesses[i] = replace(guesses[i], label=str(place))


# Boards whose programs write no headings.


@dataclass(frozen=True)
class _Board:
    guesses: Mapping[int, Guess]
    usual_hz: float | None = None
    at_256_hz: Sequence[str] = ()


_MUSE = ("TP9", "AF7", "AF8", "TP10")
_CROWN = ("CP3", "C3", "F5", "PO3", "PO4", "F6", "C4", "CP4")
# BrainFlow writes a counter, the EEG, other sensors, the Unix time and a marker. By the number of
# columns from the first of the EEG up to the time: its channels, usual rate and electrodes.
# Boards with little but EEG need no entry.
_BRAINFLOW: Mapping[int, tuple[int, float | None, Sequence[str]]] = {
    29: (16, 125.0, ()),  # Cyton with Daisy, and the synthetic board
    22: (4, None, ()),  # Ganglion over Wi-Fi
    21: (8, 250.0, ()),  # Cyton
    17: (8, _UNICORN_HZ, ()),  # Unicorn, whose counter follows its sensors
    12: (4, 200.0, ()),  # Ganglion
    9: (8, 256.0, _CROWN),  # Neurosity, also from its own console; Explore
    5: (4, 256.0, _MUSE),  # Muse 2 and S; Explore
    4: (4, 256.0, _MUSE),  # Muse 2016
}


def _board(
    told: Sequence[Guess | None], shapes: Sequence[_Shape], columns: Sequence[Cells], preamble: str
) -> _Board:
    if any(guess and guess.role == "signal" for guess in told):
        return _Board({})
    free = [i for i, guess in enumerate(told) if guess is None]

    def placed(eeg: range, stop: int, names: Mapping[int, tuple[Role, str]]) -> dict[int, Guess]:
        """`eeg` as channels, and the numbers from there to `stop` as other sensors."""
        rest = [i for i in range(eeg.stop, stop) if shapes[i] is not _Shape.WORDS]
        may_be_eeg = all(shapes[i] is _Shape.LIVELY for i in rest)
        found = {i: Guess("signal", "layout", str(place)) for place, i in enumerate(eeg, 1)}
        for i in rest:
            role: Role = "counter" if shapes[i] is _Shape.COUNTING else "other"
            found[i] = Guess(role, "layout", f"Misc {i + 1}", is_doubtful=may_be_eeg)
        for i, (role, label) in names.items():
            if i < len(shapes) and shapes[i] is not _Shape.LIVELY:
                found[i] = Guess(role, "layout", label)
        return {i: guess for i, guess in found.items() if i in free}

    def can_be_eeg(eeg: range) -> bool:
        return all(i in free and shapes[i] not in (*_NO_SIGNAL, _Shape.CODES) for i in eeg)

    if re.search(r"%\W*(?:OpenBCI|OBCI)", preamble):  # its GUI before version 5
        stop = next((i for i, shape in enumerate(shapes) if i and shape in _TIMES), len(shapes))
        stated = re.search(r"(?i)number of channels\W+([0-9]+)", preamble)
        n_eeg = int(stated[1]) if stated else max(n for n in (0, 4, 8, 16) if n < stop)
        return _Board(placed(range(1, min(n_eeg + 1, stop)), stop, {}) if n_eeg else {})
    for time in (i for i, shape in enumerate(shapes) if shape is _Shape.UNIX_TIME):
        for span, (n_eeg, usual_hz, electrodes) in _BRAINFLOW.items():
            eeg = range(time - span, time - span + n_eeg)
            before = shapes[: max(eeg.start, 0)]  # the counter, and pandas' index
            is_counted = shapes[time - 2] in _COUNTS if span == 17 else bool(before)
            is_first = 0 <= eeg.start <= 2 and set(before) <= _COUNTS
            # A BrainBit has the Neurosity's columns, with resistances in the last four.
            is_brainbit = span == 9 and _Shape.LIVELY not in shapes[eeg.stop - 4 : eeg.stop]
            if is_counted and is_first and can_be_eeg(eeg) and not is_brainbit:
                ends: dict[int, tuple[Role, str]] = {time: ("clock", "Timestamp")}
                ends[time + 1] = ("cue", "Marker")
                return _Board(placed(eeg, time, ends), usual_hz, electrodes)
    # Unicorn Recorder: the EEG, six motion sensors, a counter and the battery in either order, a
    # flag of validity, and perhaps the time between two samples and a trigger.
    if 17 <= len(shapes) <= 19 and _Shape.COUNTING in shapes[14:16] and can_be_eeg(range(8)):
        is_trigger_last = len(shapes) == 19 or shapes[17:] == [_Shape.CODES]
        last: dict[int, tuple[Role, str]] = {len(shapes) - 1: ("cue", "Trigger")}
        if set(_known(columns[16])) <= {0, 1}:
            return _Board(placed(range(8), len(shapes), last if is_trigger_last else {}), 250.0)
    return _Board({})


# Columns that only their values explain.

_ROLE_OF_SHAPE: Mapping[_Shape, Role] = {
    _Shape.UNIX_TIME: "clock",
    _Shape.RISING: "clock",
    _Shape.COUNTING: "counter",
    _Shape.NUMBERING: "trial",
    _Shape.CODES: "cue",
    _Shape.WORDS: "cue",
    _Shape.LIVELY: "signal",
}


def _by_values(
    told: Sequence[Guess | None],
    headings: Sequence[str],
    shapes: Sequence[_Shape],
    columns: Sequence[Cells],
) -> list[Guess]:
    free = [i for i, guess in enumerate(told) if guess is None]
    are_named = any(guess and guess.role == "signal" for guess in told)
    n_electrodes = sum(bool(guess and is_electrode(guess.label)) for guess in told)
    has_layout = any(guess and guess.told_by == "layout" for guess in told)
    guesses = [
        guess or Guess(_ROLE_OF_SHAPE.get(shape, "other"), "values", *_label_and_scale(heading))
        for guess, shape, heading in zip(told, shapes, headings, strict=True)
    ]

    def leave_out(i: int, *, is_doubtful: bool) -> None:
        guesses[i] = replace(guesses[i], role="other", is_doubtful=is_doubtful)

    def signals() -> list[int]:
        return [i for i, guess in enumerate(guesses) if guess.role == "signal"]

    for i in free:
        is_unnamed = _NO_NAME.fullmatch(heading_words(headings[i])) is not None
        if has_layout and is_unnamed:
            guesses[i] = replace(guesses[i], label="")
        if guesses[i].role == "signal" and are_named and (is_unnamed or n_electrodes > 2):
            leave_out(i, is_doubtful=True)
        elif shapes[i] is _Shape.WORDS and not _may_be_cues(columns[i]):
            leave_out(i, is_doubtful=False)

    # Motion sensors follow the EEG: an accelerometer, and then perhaps a gyroscope.
    sensors = [i for i in free if shapes[i] in (_Shape.LIVELY, _Shape.CODES, *_QUIET)]
    for i in list(sensors):
        is_triple = {i, i + 1, i + 2} <= set(sensors) and min(signals(), default=i) < i
        if is_triple and _is_accelerometer(columns[i : i + 3], columns[signals()[0]]):
            for later in (each for each in sensors if i <= each < i + 6):
                if later < i + 3 or guesses[later].role == "signal":
                    leave_out(later, is_doubtful=later >= i + 3)
            sensors = [each for each in sensors if each < i]

    sizes = {i: _step_size(columns[i]) * guesses[i].scale for i in signals()}
    usual = float(np.median(list(sizes.values()) or 0))
    for i in (i for i in free if sizes.get(i, np.inf) < usual / _FAR_QUIETER):
        leave_out(i, is_doubtful=True)

    # A dead electrode is flat. Among the channels it is one of them; beside them, it may be.
    lively = signals()
    flat = [i for i in sensors if shapes[i] is not _Shape.LIVELY]
    for i in (i for i in flat if i not in sizes and lively and not has_layout):
        is_among = lively[0] < i < lively[-1]
        if shapes[i] is _Shape.CODES:
            guesses[i] = replace(guesses[i], is_doubtful=is_among and not are_named)
        elif not are_named:
            nearest = min(lively, key=lambda each: abs(each - i))
            is_beside = all(
                shape in _QUIET for shape in shapes[min(i, nearest) + 1 : max(i, nearest)]
            )
            if is_beside and (is_among or np.abs(_known(columns[i])).max() > _RAIL):
                guesses[i] = replace(guesses[i], role="signal")
            else:
                leave_out(i, is_doubtful=is_beside)
        else:
            leave_out(i, is_doubtful=is_among)
    return guesses


def _may_be_cues(cells: Cells) -> bool:
    """Words that never change are a name, and those that always do are an identifier."""
    n_changes = int(np.count_nonzero(np.diff(cells.word_numbers)))
    return 0 < n_changes < len(cells.values) / 20


def _step_size(cells: Cells) -> float:
    steps = np.abs(np.diff(_known(cells)))
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


def _keep_the_best(layout: Layout, shapes: Sequence[_Shape], columns: Sequence[Cells]) -> None:
    """Leave one clock, one counter and one column of trials; the others become `other`."""

    def faults(i: int) -> tuple[bool, ...]:
        guess, known = layout.guesses[i], _known(columns[i])
        steps = np.diff(known)
        if guess.role == "counter":  # an index that a script added shows no lost packet
            return guess.told_by != "given", bool(np.all(steps == 1))
        if guess.role == "trial":
            return guess.told_by != "given", guess.told_by == "values"
        return (
            guess.told_by != "given",
            shapes[i] not in _TIMES or not steps.any(),
            bool(np.any(steps < -np.ptp(known) / 2)) if len(known) else True,
            guess.told_by == "values" and shapes[i] is not _Shape.UNIX_TIME,
            int(np.count_nonzero(steps)) < len(steps) / 20,
            columns[i].is_time_of_day,
        )

    def may_be_drifting_eeg(i: int) -> bool:
        if shapes[i] is not _Shape.RISING or layout.guesses[i].told_by != "values":
            return False
        signals = layout.having("signal") or [i]
        wavers = np.mean(np.diff(_known(columns[i])) < 0) > 0.01
        return bool(wavers or signals[0] < i < signals[-1])

    for role in ("clock", "counter", "trial"):
        for i in sorted(layout.having(role), key=faults)[1:]:
            layout.guesses[i] = replace(
                layout.guesses[i],
                role="other",
                told_by="values",
                is_doubtful=may_be_drifting_eeg(i),
            )


# What the user says.


def _renamed(guess: Guess, name: str) -> Guess:
    """A column's role under the name that `--channel-names` gives it."""
    said = said_by(name)
    if said and said.role != "other":
        return replace(said, told_by="given", scale=guess.scale * said.scale)
    if guess.role in ("signal", "other"):
        return Guess("other" if said else "signal", "given", name, guess.scale)
    return replace(guess, label=name, is_doubtful=False)


def _obey(name: str, layout: Layout, hints: Hints) -> None:
    guesses = layout.guesses
    for key, role in _given_roles(hints.columns).items():
        if not (found := _columns_called(key, layout)):
            headed = f", headed {list_names(layout.headings)}" * any(layout.headings)
            raise refusal(
                name,
                f"has no column '{key}'; give --columns a heading or a number of its "
                f"{len(guesses)} columns{headed}",
            )
        for i in found:
            guesses[i] = replace(guesses[i], role=role, told_by="given", is_doubtful=False)
    wanted = hints.markers or ""
    for key in [wanted] if _columns_called(wanted, layout) else map(str.strip, wanted.split(",")):
        for i in _columns_called(key, layout):
            guesses[i] = Guess("cue", "given", key)  # so that the cues' origin is what was typed


def _given_roles(given: Mapping[str | int, str] | str | None) -> dict[str, Role]:
    if isinstance(given, str):  # a heading may hold commas; a role may not
        *parts, rest = re.split(r"=([^=,]*)(?:,|$)", given.strip())
        pairs = [*zip(parts[::2], parts[1::2], strict=True), *[(rest, "")] * bool(rest)]
    else:
        pairs = [(_position(key), role) for key, role in (given or {}).items()]
    roles = {key.strip(): str(role).strip().lower() for key, role in pairs}
    for key, role in roles.items():
        if role not in get_args(Role):
            raise refusal(
                f"--columns {key}={role}",
                f"names no role; write COLUMN=ROLE, with one of {', '.join(get_args(Role))}",
            )
    return cast("dict[str, Role]", roles)


def _position(key: str | int) -> str:
    return key if isinstance(key, str) else f"column{key}"


def _columns_called(key: str, layout: Layout) -> list[int]:
    """By heading, by number from 1, as a range such as 9-11, or by the name that it was given."""

    def among(texts: Sequence[str]) -> list[int]:
        exact = [i for i, text in enumerate(texts) if text == key]
        return exact or [i for i, text in enumerate(texts) if text.casefold() == key.casefold()]

    if not key:
        return []
    if headed := among(layout.headings):
        return headed
    if found := re.fullmatch(r"(?i)(?:columns? ?)?([0-9]{1,9})(?:-([0-9]{1,9}))?", key):
        first, last = int(found[1]), int(found[2] or found[1])
        return list(range(first - 1, last)) if first >= 1 and last <= len(layout.guesses) else []
    return among([guess.label for guess in layout.guesses])
