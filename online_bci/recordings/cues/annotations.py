"""One file's marks and their meanings, after applying the user's labels or event table."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from online_bci.errors import UserError
from online_bci.recordings.channels import list_names
from online_bci.recordings.cues import codes, file_classes
from online_bci.recordings.cues.given import Event, EventTable, LabelList, read_given
from online_bci.recordings.cues.trials import (
    LONGEST_TRIAL_S,
    TWIN_S,
    Trials,
    repeats_among,
    trials_of,
)
from online_bci.recordings.opened_file import Mark, Source, refusal, warn
from online_bci.recordings.recording import BLOCK_KINDS, HIDDEN_CUE, TRIAL_DROPPED
from online_bci.recordings.related_files import events_beside

_FROM_THE_START = "give the columns onset and trial_type, in seconds from the recording's start"

_GRAZ_CODES = {"1": "769", "2": "770", "3": "771", "4": "772"}  # of the competition's labels
# Outside its blocks, a rest recording may have a short lead-in and a few start and stop codes.
_MOST_UNMARKED_S, _MOST_UNMARKED_SHARE = 15.0, 0.2
_MOST_STRAY_MARKS = 8


class Annotations:
    """One file's marks, each with its meaning: what the person was told to do, and when."""

    def __init__(
        self, source: Source, events: Mapping[str, str], usual_events: Mapping[str, str]
    ) -> None:
        self.source = source
        self.table_name = ""  # of the table that its cues come from, if any
        self._classes = set(source.own_classes)  # codes that are the names of classes
        zeros = source.zero_marks if "0" in {**usual_events, **events} else ()
        self.in_file = [
            mark if mark.code in self._classes else replace(mark, code=codes.tidy(mark.code))
            for mark in codes.with_plain_codes([*source.marks, *zeros])
        ]
        self.given_events = events
        self.events = {**self._applicable_events(usual_events, events), **events}
        self._set_marks(self.in_file)
        self._drop_repeats()
        names = {key: word for key, word in events.items() if not self.had(key)}
        self.named_as = file_classes.entry_for(source.name, names)  # in `events`, if it is
        if self.named_as:
            self._use_name(self.named_as)
        elif label := self._label_throughout():
            self._cut_into_trials(label.code)

    def _label_throughout(self) -> Mark | None:
        """The only cue of a table that has it in every row, and is too long to be one trial."""
        source = self.source
        cues = [m for m, word in zip(self.marks, self.meanings, strict=True) if codes.is_cue(word)]
        is_long = source.n_samples > LONGEST_TRIAL_S * source.rate_hz
        if not (source.columns and is_long and len(cues) == 1) or self.n_hidden:
            return None
        beside = [mark for mark in self.marks if mark.origin == cues[0].origin]
        is_held = len(beside) == 1 and not cues[0].sample and not cues[0].duration_s
        return cues[0] if is_held else None

    def _cut_into_trials(self, code: str) -> None:
        others = [mark for mark in self.marks if mark.code != code]
        self._set_marks([*others, *file_classes.trial_marks(self.source, code)])

    def _use_name(self, code: str) -> None:
        """Give the whole file one meaning. Its hidden cues are its trials, if it has any."""
        if self.n_cues == 1 and self.meanings[0] == self.events[code] and not self.marks[0].sample:
            self._set_marks(self.marks[1:])  # a label that says the same
        if self.n_cues > self.n_hidden:
            raise refusal(self.source.name, f"has cues of its own; take {code} out of --events")
        if self.events[code] in BLOCK_KINDS:
            self._set_marks([*self.marks, Mark(0, code)])
        elif self.n_hidden:
            self._set_marks(
                codes.labelled(mark, code, mark.code) if word == HIDDEN_CUE else mark
                for mark, word in zip(self.marks, self.meanings, strict=True)
            )
        else:
            self._cut_into_trials(code)

    def _applicable_events(
        self, usual: Mapping[str, str], given: Mapping[str, str]
    ) -> dict[str, str]:
        """The part of a model's event mapping, `usual`, that applies to this file.

        The user's `given` events override entries with the same code or class. If the file has all
        the model's classes under built-in codes, the model's custom codes for them are ignored.
        """
        own = set(codes.meanings(self.in_file, {}, self._classes))
        needs_none = {*filter(codes.is_class, usual.values())} <= own - {None}
        taken = {code for wanted in given for code in codes.codes_meant(wanted, self.in_file)}
        return {
            code: word
            for code, word in usual.items()
            if code not in given
            and not codes.codes_meant(code, self.in_file) & taken
            and word not in given.values()
            and not (needs_none and codes.is_class(word) and not self._has_known(code))
        }

    def _has_known(self, code: str) -> bool:
        """Whether `code` has a built-in meaning and occurs in this file, in any spelling."""
        return bool(codes.usual_meaning(code) and codes.codes_meant(code, self.in_file))

    def _drop_repeats(self) -> None:
        own = self.source.own_classes
        repeats = set() if own else repeats_among(self.marks, self.meanings, self.source.rate_hz)
        self.n_repeats = len(repeats)
        if repeats:
            self._set_marks([mark for i, mark in enumerate(self.marks) if i not in repeats])

    def _set_marks(self, marks: Iterable[Mark]) -> None:
        self.marks: list[Mark] = []
        latest: dict[str, int] = {}
        twin = 0 if self.source.own_classes else TWIN_S * self.source.rate_hz
        for mark in sorted(marks, key=lambda mark: mark.sample):
            inside = 0 <= mark.sample <= self.source.n_samples
            if inside and mark.code and mark.sample >= latest.get(mark.code, -twin) + twin:
                self.marks.append(mark)
                latest[mark.code] = mark.sample
        self.meanings = codes.meanings(self.marks, self.events, self._classes)

    @property
    def counts(self) -> Counter[str]:
        return Counter(mark.code for mark in self.marks)

    @property
    def n_hidden(self) -> int:
        return self.meanings.count(HIDDEN_CUE)

    @property
    def n_cues(self) -> int:
        return sum(map(codes.is_cue, self.meanings))

    @property
    def unknown(self) -> Counter[str]:
        """The codes that have no meaning."""
        pairs = zip(self.marks, self.meanings, strict=True)
        return Counter(mark.code for mark, word in pairs if word is None)

    @property
    def may_have_unknown_cues(self) -> bool:
        unknown = self.unknown
        return max(unknown.values(), default=0) > 2 or unknown.total() > _MOST_STRAY_MARKS

    @property
    def is_idle(self) -> bool:
        """Whether it is a recording of rest, and not one whose cues were missed."""
        source = self.source
        if self.named_as:
            return not self.n_cues
        if self.n_cues or self.may_have_unknown_cues or source.why_no_cues:
            return False
        in_blocks = sum(block.stop - block.start for block in self.trials().blocks)
        allowed = max(_MOST_UNMARKED_S * source.rate_hz, _MOST_UNMARKED_SHARE * source.n_samples)
        # Our own recorder marks every trial, so time outside its blocks cannot hold missed cues.
        return in_blocks > 0 and (source.ends_trials or source.n_samples - in_blocks <= allowed)

    def had(self, code: str) -> bool:
        """Whether `code` names any event, in the file or in what was given for it."""
        return bool(codes.codes_meant(code, [*self.in_file, *self.marks]))

    def has_code(self, code: str) -> bool:
        """As `had`, but not for the file's own name, which says nothing of other files."""
        return code != self.named_as and self.had(code)

    def trials(self) -> Trials:
        return trials_of(self.source, self.marks, self.meanings)

    def use(self, given: LabelList | EventTable) -> None:
        if isinstance(given, EventTable):
            self._use_table(given, all_cues=True)
        elif given.unix_s and self.source.rows_at_unix_s and not self.n_cues:
            pairs = zip(given.unix_s, given.labels, strict=True)
            events = tuple(Event(time_s, 0.0, (label or HIDDEN_CUE,)) for time_s, label in pairs)
            self.use(EventTable(given.name, events, zero_s=0.0, dated_rows=True))
        else:
            self._use_labels(given)

    def use_events_beside(self) -> None:
        """Take the table of events that is kept beside the recording, if there is one."""
        for path in events_beside(self.source.path) if self.source.path else ():
            try:
                if isinstance(table := read_given(path), EventTable):
                    self._use_table(table, all_cues=False)
            except UserError as error:  # the signal may be all that is wanted
                self.source = replace(self.source, why_no_cues=str(error))
                warn(self.source.name, f"was read without the events in {error}")

    def _use_table(self, table: EventTable, *, all_cues: bool) -> None:
        """Replace the file's cues with the table's events.

        With `all_cues`, the table's unknown names become classes, unless `--events` names one of
        them or the table already has two known classes.
        """
        source, marks = self.source, _table_marks(table, self.source)
        usual = codes.meanings(self.marks, {}, self._classes)
        kept = [
            mark
            for mark, word in zip(self.marks, usual, strict=True)
            if word and not codes.is_cue(word) and word != TRIAL_DROPPED
        ]
        self.source = replace(source, ends_trials=False, why_no_cues="", origins_chosen=True)
        self.table_name = table.name
        self._set_marks(kept + marks)
        named = any(codes.codes_meant(code, marks) for code in self.events)
        if all_cues and not named and len({*filter(codes.is_class, self.meanings)}) < 2:
            self._classes.update(_custom_names(marks))
            self._set_marks(self.marks)
        self._drop_repeats()

    def _use_labels(self, given: LabelList) -> None:
        labels = list(given.labels)
        places = self._indices_for(len(labels))
        first = [
            codes.labelled(Mark(0, ""), label) for label in labels[:1] if labels.count(label) == 1
        ]
        if places is None and _custom_names(first):
            labels = labels[1:]  # a heading that we do not know
            places = self._indices_for(len(labels))
        if places is None:
            n_cues = self.n_hidden or self.n_cues
            way_out = (
                "give the labels that belong to that file"
                if n_cues
                else f"name the code of its cues with --events CODE={HIDDEN_CUE}"
            )
            raise refusal(
                given.name,
                f"has {len(given.labels)} labels, but {self.source.name} has {n_cues} cues; "
                + way_out,
            )
        names = self.source.label_names
        as_graz = not names and set(labels) <= {*_GRAZ_CODES, ""}
        marks = list(self.marks)
        for place, label in zip(places, labels, strict=True):
            graz = [_GRAZ_CODES[label]] if label and as_graz else []
            spellings = [names[label], label] if label in names else [label or HIDDEN_CUE]
            marks[place] = codes.labelled(marks[place], *spellings, *graz)
        self._classes.update(_custom_names(marks[place] for place in places))
        self._set_marks(marks)

    def _indices_for(self, n_labels: int) -> list[int] | None:
        """The indices of the hidden cues, or else of all cues, if there are `n_labels` of them."""
        hidden = [i for i, word in enumerate(self.meanings) if word == HIDDEN_CUE]
        known = codes.meanings(self.marks, {}, self._classes)
        every = [
            i
            for i, pair in enumerate(zip(self.meanings, known, strict=True))
            if any(map(codes.is_cue, pair))
        ]
        return next((places for places in (hidden, every) if 0 < len(places) == n_labels), None)


def _custom_names(marks: Iterable[Mark]) -> list[str]:
    """The codes that can be custom class names: not numbers, and with no built-in meaning."""
    return [
        mark.code
        for mark in marks
        if not codes.is_number(mark.code)
        and mark.code.isprintable()
        and not any(map(codes.usual_meaning, (mark.code, *mark.aliases)))
    ]


def _table_marks(table: EventTable, source: Source) -> list[Mark]:
    """Where the events of a table fall in a recording."""
    onsets = np.array([event.onset for event in table.events])
    # Onsets of unknown unit are seconds if they fit the recording that way: as sample numbers they
    # would all fall at its very start.
    fit_as_seconds = len(onsets) > 1 and onsets.max() <= source.n_samples / source.rate_hz
    in_seconds = table.unit == "seconds" or (table.unit == "either" and fit_as_seconds)
    samples = onsets * source.rate_hz if in_seconds else onsets
    if table.zero_s is not None and table.dated_rows and source.rows_at_unix_s:
        rows = source.rows_at_unix_s(table.zero_s + onsets)
        samples, shift = np.array([-1 if row is None else row for row in rows]), 0.0
    else:
        shift = _table_shift(table, source, samples)
    marks = [
        codes.labelled(Mark(round(sample - shift), "", event.duration_s * in_seconds), *event.codes)
        for sample, event in zip(samples.tolist(), table.events, strict=True)
    ]
    outside = sum(not 0 <= mark.sample < source.n_samples for mark in marks)
    if outside:
        problem = (
            f"{outside} of its {len(marks)} events lie outside {source.name}, which lasts "
            f"{source.n_samples / source.rate_hz:.0f} s"
        )
        cropped_away = source.first_sample and shift and outside < len(marks)
        if 5 * outside > len(marks) and not cropped_away:
            raise refusal(
                table.name, f"{problem}; give that file's onsets, in seconds from its start"
            )
        warn(f"{table.name}:", f"{problem}; left them out")
    return marks


def _table_shift(table: EventTable, source: Source, samples: np.ndarray) -> float:
    """Where the recording's first sample lies on the table's time axis, in samples.

    MNE counts from the start of the acquisition, even in a file that was cropped later.
    """
    first = source.first_sample
    if table.zero_s is not None and source.acquired_s is not None:
        return first + (source.acquired_s - table.zero_s) * source.rate_hz
    if table.zero_s is not None and table.dated_rows:
        raise refusal(table.name, f"has dates, but {source.name} has none; {_FROM_THE_START}")
    if not first or table.counted_from == "start":
        return 0
    likely, other = (first, 0) if table.counted_from == "acquisition" else (0, first)
    own = {mark.sample + step for mark in source.marks for step in (-1, 0, 1)}

    def fit(shift: int) -> tuple[bool, int]:
        moved = np.rint(samples - shift).astype(int)
        inside = bool(np.all((moved >= 0) & (moved < source.n_samples)))
        return inside, sum(sample in own for sample in moved.tolist())

    (inside, matches), (other_inside, other_matches) = fit(likely), fit(other)
    if matches != other_matches and 2 * max(matches, other_matches) > len(samples):
        return likely if matches > other_matches else other
    if other_inside or not inside:
        since = "the acquisition's start, as MNE does" if likely else "the file's first sample"
        warn(
            source.name,
            f"begins {first / source.rate_hz:g} s into its acquisition, so the times in "
            f"{table.name} are ambiguous; counted them from {since}. If that is wrong, "
            + _FROM_THE_START,
        )
    return likely


def with_chosen_origins(sources: Sequence[Source], wanted: str | None) -> list[Source]:
    """Keep the marks from the origins that `--markers` names. Files with none use their default."""
    present = list(dict.fromkeys(mark.origin for source in sources for mark in source.marks))
    names = [wanted] if wanted in present else [n.strip() for n in (wanted or "").split(",")]
    if wanted and sources and (absent := [name for name in names if name not in present]):
        found = list_names([f"'{origin}'" for origin in present if origin])
        way_out = f"give --markers one of {found}" if found else "leave out --markers"
        way_out += ", or a column that 'inspect' lists" * bool(sources[0].columns)
        raise refusal(sources[0].name, f"has no markers from '{absent[0]}'; {way_out}")
    return [_chosen(source, set(names) if wanted else set()) for source in sources]


def _chosen(source: Source, wanted: set[str]) -> Source:
    present = {mark.origin for mark in source.marks}
    kept = present & wanted or present - {*source.spare_origins} or present
    marks = [mark for mark in source.marks if mark.origin in kept]
    zeros = [mark for mark in source.zero_marks if mark.origin in kept or not present]
    return replace(source, marks=marks, zero_marks=zeros, origins_chosen=bool(present & wanted))
