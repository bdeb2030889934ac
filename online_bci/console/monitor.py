"""Reading the chosen amplifier, for the page's traces and its map of the electrodes."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast, get_args

import numpy as np
from scipy.signal import sosfilt, sosfilt_zi

from online_bci.acquisition import lsl
from online_bci.acquisition.inlet import Inlet, Reader
from online_bci.acquisition.lsl import Stream
from online_bci.acquisition.wiring import declared_units
from online_bci.acquisition.xdf_writer import ChannelNotes
from online_bci.arrays import Floats
from online_bci.dsp.design import front_filter
from online_bci.dsp.window import WINDOW_S
from online_bci.engine.signal_check import HISTORY_S, CapCheck, Quality, electrode_qualities
from online_bci.errors import UserError
from online_bci.limits import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ
from online_bci.recordings.channels import ChannelKind, canonical_name, kind_of, numbered_names
from online_bci.recordings.units import amplitudes, unit_factor
from online_bci.report.signals import scalp_positions

_WORDS = {"eog": "EOG", "other": "something other than EEG"}
_PULL_S = 0.05
_SILENT_S = 1.5
_JUDGED_S = 3.0
_JUDGE_EVERY_S = 0.5
_TRACE_HZ = 125.0  # at most; the front filter has removed everything that could alias
_TRACE_S = 5.0
_TRACE_LIMIT_UV = 999


@dataclass(frozen=True)
class Cap:
    """What each of an amplifier's channels is called and what it records."""

    names: tuple[str, ...]
    kinds: tuple[ChannelKind, ...]
    notes: ChannelNotes  # overrides for the recorder and the daemon; empty if the stream is right

    @classmethod
    def declared_by(cls, stream: Stream) -> "Cap":
        numbers = numbered_names(stream.n_channels)
        names = tuple(label or number for label, number in zip(stream.labels, numbers, strict=True))
        return cls(names, tuple(map(kind_of, names, stream.types)), ChannelNotes())

    @classmethod
    def named(cls, stream: Stream, names: Sequence[str], kinds: Sequence[str]) -> "Cap":
        """The cap with the names and kinds that the user entered, after checking them."""
        names = [name.strip() for name in names]
        if len(kinds) != len(names) or not set(kinds) <= set(get_args(ChannelKind)):
            raise UserError("each channel needs a kind: EEG, EOG or unused")
        if "eeg" not in kinds:
            raise UserError("no channel is marked as EEG; mark at least one")
        ChannelNotes(tuple(map(canonical_name, names))).check(stream)
        labels = []
        for name, kind, declared in zip(names, kinds, stream.types, strict=True):
            if not name or "," in name or not name.isprintable():
                raise UserError(f"{name!r} cannot name a channel; use plain text with no comma")
            usual = kind_of(name, declared)
            if usual not in (kind, "eeg") and kind != "eog":
                cause = (
                    "its name" if kind_of(name) == usual else f"the amplifier's type '{declared}'"
                )
                raise UserError(
                    f"channel '{name}' is taken for {_WORDS[usual]} by {cause}; change that"
                )
            # A recording can mark a channel as unused only through its label.
            labels.append(f"misc {name}" if kind == "other" and usual == "eeg" else name)
        eog = tuple(name for name, kind in zip(names, kinds, strict=True) if kind == "eog")
        notes = ChannelNotes(tuple(labels), eog)
        return cls(tuple(names), cast(tuple[ChannelKind, ...], tuple(kinds)), notes)

    @classmethod
    def recalled(cls, stream: Stream, rows: Sequence[Sequence[str]]) -> "Cap":
        """The cap that `rows` described, as far as they hold for the channels that `stream` has."""
        declared = cls.declared_by(stream)
        with suppress(UserError, ValueError, TypeError):  # the user may have edited the rows
            labels = tuple(label for label, _, _ in rows)
            if labels != stream.labels:  # only a label of its own can tell where a channel went
                known = {row[0]: row for row in rows if row[0] and labels.count(row[0]) == 1}
                if known.keys().isdisjoint(stream.labels):
                    return declared
                rows = [known.get(row[0], row) for row in declared.rows(stream)]
            return cls.named(stream, [row[1] for row in rows], [row[2] for row in rows])
        return declared

    def rows(self, stream: Stream) -> list[list[str]]:
        """For each channel: the amplifier's label, and its name and kind here."""
        return [list(row) for row in zip(stream.labels, self.names, self.kinds, strict=True)]

    def view(self) -> list[dict[str, Any]]:
        places = scalp_positions(map(canonical_name, self.names))
        return [
            {"name": name, "kind": kind, "position": places.get(canonical_name(name))}
            for name, kind in zip(self.names, self.kinds, strict=True)
        ]


class Monitor:
    """Reads in a thread of its own, on an inlet of its own: the decoder never waits for it."""

    def __init__(self, stream: Stream, cap_of: Callable[[Stream], Cap] = Cap.declared_by) -> None:
        """`cap_of` is asked now, and whenever the amplifier comes back with other channels."""
        if not MIN_RATE_HZ <= stream.rate_hz <= MAX_RATE_HZ or stream.n_channels > MAX_CHANNELS:
            raise UserError(
                f"{stream} has {stream.n_channels} channels at {stream.rate_hz:g} Hz; EEG has up "
                f"to {MAX_CHANNELS}, at {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} Hz: choose another"
            )
        self.stream, self._cap_of = stream, cap_of
        self._lock = threading.Lock()
        self._n_points = 0
        self.set_cap(cap_of(stream))
        self._reader = Reader(stream, self._read, self._connect)

    def set_cap(self, cap: Cap) -> None:
        self.cap, self._channels = cap, cap.view()

    @property
    def silent(self) -> bool:
        return lsl.now() - max(self._reader.heard_at, self._connected_at) > _SILENT_S

    @property
    def qualities(self) -> list[Quality] | None:
        return None if self.silent else self._qualities

    def view(self) -> dict[str, Any]:
        stream = self.stream
        trouble = f"No samples come from {stream}. Check the amplifier and its program."
        return {
            "uid": stream.uid,
            "name": stream.name,
            "replayed": stream.replayed,
            "rate_hz": round(stream.rate_hz, 1),
            "channels": self._channels,
            "renamed": bool(self.cap.notes.names),
            "trouble": self._reader.failure or (trouble if self.silent else None),
        }

    def traces(self, since: int) -> tuple[int, dict[str, Any] | None]:
        """The count of trace points so far, and those after the first `since`, in microvolts."""
        with self._lock:
            total, points = self._n_points, list(self._points)
        if total == since or not points:
            return total, None
        fresh = points[max(0, len(points) - (total - since)) :]
        return total, {"rate_hz": self.stream.rate_hz / self._stride, "points": fresh}

    def close(self) -> None:
        self._reader.close()

    def _connect(self, stream: Stream) -> None:
        if (stream.labels, stream.types) != (self.stream.labels, self.stream.types):
            self.set_cap(self._cap_of(stream))
        self.stream, self._connected_at = stream, lsl.now()
        self._qualities: list[Quality] | None = None
        declared = declared_units(stream, range(stream.n_channels))
        self._declared = 1.0 if declared is None else declared
        self._unit = 1.0
        self._checked: tuple[int, CapCheck] | None = None  # for this many EEG channels
        self._sos = front_filter(stream.rate_hz)
        self._state = np.full((len(self._sos), 2, stream.n_channels), np.nan)
        self._stride = math.ceil(stream.rate_hz / _TRACE_HZ)
        self._n_samples = self._judged_at = 0
        self._recent = np.empty((0, stream.n_channels))
        self._unjudged: list[Floats] = []
        with self._lock:
            self._points: deque[list[int]] = deque(maxlen=round(_TRACE_S * _TRACE_HZ))

    @np.errstate(all="ignore")  # the monitor must show NaN and overflow, not warn of them
    def _read(self, inlet: Inlet) -> bool:
        samples = inlet.pull(_PULL_S)[0] * self._declared
        if not len(samples):
            return False
        self._trace(samples)
        self._n_samples += len(samples)
        self._unjudged.append(samples)
        if self._n_samples - self._judged_at >= _JUDGE_EVERY_S * self.stream.rate_hz:
            self._judge()
        if inlet.waiting() < _PULL_S * self.stream.rate_hz:
            time.sleep(_PULL_S / 2)  # batch the samples of a sender that pushes one at a time
        return True

    def _trace(self, samples: Floats) -> None:
        # Start each filter in steady state for its first sample, so that a DC offset causes no
        # ringing.
        fresh = ~np.isfinite(self._state).all(axis=(0, 1))
        if fresh.any():
            self._state[..., fresh] = sosfilt_zi(self._sos)[..., None] * samples[0, fresh]
        filtered, self._state = sosfilt(self._sos, samples, axis=0, zi=self._state)
        kept = filtered[-self._n_samples % self._stride :: self._stride] * self._unit
        points = np.nan_to_num(kept).clip(-_TRACE_LIMIT_UV, _TRACE_LIMIT_UV).round().astype(int)
        with self._lock:
            self._points.extend(points.tolist())
            self._n_points += len(points)

    def _judge(self) -> None:
        rate_hz, kinds = self.stream.rate_hz, np.array(self.cap.kinds)
        self._recent = np.concatenate([self._recent, *self._unjudged])
        self._recent = self._recent[-round(HISTORY_S * rate_hz) :]
        self._unjudged, self._judged_at = [], self._n_samples
        length, fault = round(_JUDGED_S * rate_hz), None
        if n_eeg := (eeg := self._recent[:, kinds == "eeg"]).shape[1]:
            self._unit = unit_factor(amplitudes(eeg[-length:], rate_hz))
            if not self._checked or self._checked[0] != n_eeg:
                self._checked = n_eeg, CapCheck(rate_hz, n_eeg)
            fault = self._checked[1].look(eeg * self._unit)
        if self._n_samples >= WINDOW_S * rate_hz:  # no sooner can a cap that is off be told
            newest = self._recent[-length:] * self._unit
            own = electrode_qualities(newest, rate_hz, (kinds == "eog").tolist())
            self._qualities = [fault or quality for quality in own]
