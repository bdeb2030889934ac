"""Reading the chosen amplifier, for the page's traces and its map of the electrodes."""

import math
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, cast, get_args

import numpy as np
from scipy.signal import sosfilt, sosfilt_zi, welch

from online_bci.acquisition import lsl
from online_bci.acquisition.inlet import Inlet, Reader
from online_bci.acquisition.lsl import Stream
from online_bci.acquisition.wiring import declared_units
from online_bci.acquisition.xdf_writer import ChannelNotes
from online_bci.arrays import Floats
from online_bci.dsp.design import front_filter
from online_bci.errors import UserError
from online_bci.limits import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ
from online_bci.recordings.channels import ChannelKind, canonical_name, kind_of, numbered_names
from online_bci.report.signals import scalp_positions

# What each of an amplifier's channels is called and what it records.


@dataclass(frozen=True)
class Cap:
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

    def view(self) -> list[dict[str, Any]]:
        places = scalp_positions(map(canonical_name, self.names))
        return [
            {"name": name, "kind": kind, "position": places.get(canonical_name(name))}
            for name, kind in zip(self.names, self.kinds, strict=True)
        ]


_WORDS = {"eog": "EOG", "other": "something other than EEG"}


# Judging each electrode from a few seconds of its raw signal, before any model exists.

Quality: TypeAlias = Literal["good", "flat", "noisy", "hum"]

JUDGED_S = 3.0
_PIECE_S = 0.5
# Limits on RMS amplitudes.
_FLAT_UV = 0.2  # 4 to 40 Hz
_NOISY_UV = 50.0  # 4 to 40 Hz
_MUSCLE_UV = 20.0  # 20 to 40 Hz
_HUM_UV = 50.0  # at 50 or 60 Hz
_EYES_ALLOWANCE = 3.0


def band_amplitudes(signal: Floats, rate_hz: float, *bands_hz: tuple[float, float]) -> list[Floats]:
    """Each channel's RMS in each band, as a median over 0.5 s segments so as to ignore blinks."""
    finite = np.nan_to_num(signal - signal[-1], nan=0.0, posinf=0.0, neginf=0.0).clip(-1e12, 1e12)
    piece = min(len(signal), round(_PIECE_S * rate_hz))
    hz, density = welch(finite, rate_hz, nperseg=piece, detrend="linear", average="median", axis=0)
    power = density * rate_hz / piece
    return [np.sqrt(power[(low <= hz) & (hz <= high)].sum(axis=0)) for low, high in bands_hz]


@np.errstate(all="ignore")
def unit_of(signal: Floats, rate_hz: float) -> float:
    """The factor that converts EEG to microvolts, guessed from its amplitude.

    It is for streams whose unit is missing or wrongly declared.
    """
    (amplitudes,) = band_amplitudes(signal, rate_hz, (4, 40))
    alive = amplitudes[amplitudes > 0]
    typical = float(np.median(alive)) if len(alive) else 1.0
    return 1e6 if typical < 3e-4 else 1e3 if typical < 0.1 else 1e-6 if typical > 1e6 else 1.0


@np.errstate(all="ignore")
def judge(signal_uv: Floats, rate_hz: float, is_eog: Sequence[bool]) -> list[Quality]:
    """One verdict for each column of samples × channels."""
    whole, muscle, *hums = band_amplitudes(
        signal_uv, rate_hz, (4, 40), (20, 40), (46, 54), (56, 64)
    )
    hum = np.maximum(*hums)
    latest = signal_uv[-round(_PIECE_S * rate_hz) :]
    flat = ~(np.ptp(latest, axis=0) > 0) | ~np.isfinite(latest).all(axis=0) | (whole < _FLAT_UV)
    noisy = (whole > _NOISY_UV * np.where(is_eog, _EYES_ALLOWANCE, 1)) | (muscle > _MUSCLE_UV)
    humming = (hum > _HUM_UV) & (hum > whole)  # broad noise reaches the mains frequencies too
    return [
        "flat" if is_flat else "hum" if is_humming else "noisy" if is_noisy else "good"
        for is_flat, is_humming, is_noisy in zip(flat, humming, noisy, strict=True)
    ]


# Reading the chosen amplifier, for the page's signal traces and electrode quality map.

_PULL_S = 0.05
_SILENT_S = 1.5
_JUDGE_EVERY_S = 0.5
_TRACE_HZ = 125.0  # at most; the front filter has removed everything that could alias
_TRACE_S = 5.0
_TRACE_LIMIT_UV = 999


class Monitor:
    """Reads in a thread of its own, on an inlet of its own: the decoder never waits for it."""

    def __init__(self, stream: Stream) -> None:
        if not MIN_RATE_HZ <= stream.rate_hz <= MAX_RATE_HZ or stream.n_channels > MAX_CHANNELS:
            raise UserError(
                f"{stream} has {stream.n_channels} channels at {stream.rate_hz:g} Hz; EEG has up "
                f"to {MAX_CHANNELS}, at {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} Hz: choose another"
            )
        self.stream = stream
        self._lock = threading.Lock()
        self._n_points = 0
        self.set_cap(Cap.declared_by(stream))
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
            "trouble": trouble if self.silent else None,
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
            self.set_cap(Cap.declared_by(stream))
        self.stream, self._connected_at = stream, lsl.now()
        self._qualities: list[Quality] | None = None
        declared = declared_units(stream, range(stream.n_channels))
        self._declared = 1.0 if declared is None else declared
        self._unit = 1.0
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
        kept = round(JUDGED_S * rate_hz)
        self._recent = np.concatenate([self._recent, *self._unjudged])[-kept:]
        self._unjudged, self._judged_at = [], self._n_samples
        if (kinds == "eeg").any():
            self._unit = unit_of(self._recent[:, kinds == "eeg"], rate_hz)
        if 2 * len(self._recent) >= kept:
            is_eog = (kinds == "eog").tolist()
            self._qualities = judge(self._recent * self._unit, rate_hz, is_eog)
