"""One file's marks, as changed by the labels or the table that the user gave for it."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

from online_bci.errors import printable
from online_bci.recordings import markers
from online_bci.recordings.cues import codes
from online_bci.recordings.cues.course import TWIN_S, Session, session_of
from online_bci.recordings.cues.given import EventTable, LabelList, read_given
from online_bci.recordings.opened_file import Mark, Source, refusal

_GRAZ_CODES = {"1": "769", "2": "770", "3": "771", "4": "772"}  # of the competition's labels

log = logging.getLogger(__name__)


class Script:
    """What the person was told to do, and when."""

    def __init__(self, source: Source, events: Mapping[str, str]) -> None:
        self.source = source
        self._events = events
        self._classes = set(source.own_classes)  # codes that are the names of classes
        self._take(
            mark if mark.code in self._classes else replace(mark, code=codes.tidy(mark.code))
            for mark in source.marks
        )
        self._in_file = self.marks

    def _take(self, marks: Iterable[Mark]) -> None:
        self.marks: list[Mark] = []
        latest: dict[str, int] = {}
        twin = 0 if self.source.own_classes else TWIN_S * self.source.rate_hz
        for mark in sorted(marks, key=lambda mark: mark.sample):
            inside = 0 <= mark.sample <= self.source.n_samples
            if inside and mark.code and mark.sample >= latest.get(mark.code, -twin) + twin:
                self.marks.append(mark)
                latest[mark.code] = mark.sample
        self.meanings = codes.meanings(self.marks, self._events, self._classes)

    @property
    def counts(self) -> Counter[str]:
        return Counter(mark.code for mark in self.marks)

    @property
    def n_hidden(self) -> int:
        return self.meanings.count(markers.HIDDEN_CUE)

    @property
    def n_cues(self) -> int:
        return sum(map(codes.is_cue, self.meanings))

    def had(self, code: str) -> bool:
        """Whether `code` names any event, in the file or in what was given for it."""
        return bool(codes.codes_meant(code, [*self._in_file, *self.marks]))

    def session(self) -> Session:
        return session_of(self.source, self.marks, self.meanings)

    def use(self, given: LabelList | EventTable) -> None:
        if isinstance(given, LabelList):
            self._use_labels(given)
        else:
            self._use_table(given, all_cues=True)

    def use_bids_events(self) -> None:
        """Take the events.tsv that BIDS keeps beside a recording, if there is one."""
        path = self.source.path
        if path is not None and path.stem.endswith("_eeg"):
            beside = path.with_name(path.stem.removesuffix("eeg") + "events.tsv")
            if beside.is_file() and isinstance(table := read_given(beside), EventTable):
                self._use_table(table, all_cues=False)

    def _use_table(self, table: EventTable, *, all_cues: bool) -> None:
        """Its events replace the file's cues. With `all_cues`, names may be taken as classes."""
        source = self.source
        per_unit = 1.0 if table.in_samples else source.rate_hz
        marks = [
            _labelled(Mark(round(event.onset * per_unit), "", event.duration_s), *event.codes)
            for event in table.events
        ]
        outside = sum(not 0 <= mark.sample < source.n_samples for mark in marks)
        if outside:
            problem = (
                f"{outside} of its {len(marks)} events lie outside {source.name}, which lasts "
                f"{source.n_samples / source.rate_hz:.0f} s"
            )
            if 5 * outside > len(marks):
                raise refusal(
                    table.name, f"{problem}; give that file's onsets, in seconds from its start"
                )
            log.warning("%s", printable(f"{table.name}: {problem}; left them out"))
        usual = codes.meanings(self.marks, {}, self._classes)
        kept = [
            mark
            for mark, word in zip(self.marks, usual, strict=True)
            if word and not codes.is_cue(word) and word != markers.TRIAL_DROPPED
        ]
        self.source = replace(source, ends_trials=False, why_no_cues="")
        self._take(kept + marks)
        if all_cues and not self._events and len({*filter(codes.is_class, self.meanings)}) < 2:
            self._classes.update(_own_names(marks))
            self._take(self.marks)

    def _use_labels(self, given: LabelList) -> None:
        labels = list(given.labels)
        places = self._places_for(len(labels))
        first = [_labelled(Mark(0, ""), label) for label in labels[:1] if labels.count(label) == 1]
        if places is None and _own_names(first):
            labels = labels[1:]  # a heading that we do not know
            places = self._places_for(len(labels))
        if places is None:
            n_cues = self.n_hidden or self.n_cues
            way_out = (
                "give the labels that belong to that file"
                if n_cues
                else f"name the code of its cues with --events CODE={markers.HIDDEN_CUE}"
            )
            raise refusal(
                given.name,
                f"has {len(given.labels)} labels, but {self.source.name} has {n_cues} cues; "
                + way_out,
            )
        as_graz = set(labels) <= {*_GRAZ_CODES, ""}
        marks = list(self.marks)
        for place, label in zip(places, labels, strict=True):
            graz = [_GRAZ_CODES[label]] if label and as_graz else []
            marks[place] = _labelled(marks[place], label or markers.HIDDEN_CUE, *graz)
        self._classes.update(_own_names(marks[place] for place in places))
        self._take(marks)

    def _places_for(self, n_labels: int) -> list[int] | None:
        """The marks that so many labels belong to: the hidden cues, or else all cues."""
        hidden = [i for i, word in enumerate(self.meanings) if word == markers.HIDDEN_CUE]
        known = codes.meanings(self.marks, {}, self._classes)
        every = [
            i
            for i, pair in enumerate(zip(self.meanings, known, strict=True))
            if any(map(codes.is_cue, pair))
        ]
        return next((places for places in (hidden, every) if 0 < len(places) == n_labels), None)


def _labelled(mark: Mark, code: str, *aliases: str) -> Mark:
    likely = filter(None, map(codes.likely_class, (code, *aliases)))
    return replace(mark, code=code, aliases=(*aliases, *likely))


def _own_names(marks: Iterable[Mark]) -> list[str]:
    """The codes that are words of the user's own, and so can be the names of classes."""
    return [
        mark.code
        for mark in marks
        if not codes.is_number(mark.code)
        and mark.code.isprintable()
        and not any(map(codes.usual_meaning, (mark.code, *mark.aliases)))
    ]
