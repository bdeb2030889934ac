"""A rate that must be worked out: from a preamble, a clock, a counter and mains hum."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from online_bci import limits
from online_bci.arrays import Floats, Ints
from online_bci.engine.signal_check import spectra
from online_bci.recordings.formats.stamps import (
    PER_SECOND,
    REPLAY_SPEED,
    USUAL_HZ,
    measured_rate_hz,
    snapped_hz,
    true_rate_hz,
    unix_unit,
)
from online_bci.recordings.opened_file import refusal, warn

_DECLARED = re.compile(
    r"(?i)(?:\bsampl(?:e|ing)[ _]?(?:rate|freq\w*)|\bsampling|\b(?:fs|sfreq|srate))"
    r"(?: ?\(Hz\))?[\s:=,;\"]+(?:eeg_)?([0-9]+(?:\.[0-9]+)?)|\bTime:([0-9]+(?:\.[0-9]+)?) ?Hz"
)
_TIME_UNIT = re.compile(
    r"(?i)(?:^|stamps?|[\W_]|time)(ms|[uµ]s|ns|milli|micro|nano)(?:s|sec\w*)?\W?$"
)
_LONG_UNITS = {"minutes": 1 / 60, "hours": 1 / 3600, "days": 1 / 86400}  # MATLAB counts days
_LONG_UNIT = re.compile(r"(?i)(?:[\W_]|time)(min|h|day)(?:s|utes?|ours?)?\W?$")
_SHORT_UNITS = ("seconds", "milliseconds", "microseconds", "nanoseconds")
_UNITS = dict(zip(_SHORT_UNITS, PER_SECOND, strict=True)) | _LONG_UNITS
_FASTEST_HZ = 5000.0  # that is taken at its word, if it would be a usual rate in minutes
_MOST_LOST = 0.4  # a counter that shows a larger loss counts in some way that we do not know

_MAINS_HZ = (50.0, 60.0)
_HUM_TOLERANCE = 0.009  # of its frequency; 250 and 256 Hz differ by 0.024
_HUM_POWER = 30.0  # times that of the frequencies around it
_LOWEST_HUM_HZ = 22.0  # the brain's own rhythms can be as sharp below this
_HUM_PIECES, _HUM_PIECE_S = 24, 3.0
_RARE_HZ = (100, 220, 300, 600)


def declared_rate_hz(text: str) -> float | None:
    """The rate that a table's preamble or headings state."""
    found = _DECLARED.search(text)
    return float(found[1] or found[2]) or None if found else None


def per_second(name: str, times: Floats, heading: str, stated_hz: float | None) -> float:
    """The units of a column of times in one second: 1000 for milliseconds."""
    if unix := unix_unit(times):
        return unix
    if unit := _TIME_UNIT.search(heading):
        prefix = unit[1].lower()
        return {"ms": 1e3, "milli": 1e3, "ns": 1e9, "nano": 1e9}.get(prefix, 1e6)
    if unit := _LONG_UNIT.search(heading):
        return next(n for word, n in _LONG_UNITS.items() if word.startswith(unit[1].lower()))
    if not (each_hz := _stepwise_rate_hz(times) or measured_rate_hz(times)):
        return 1.0
    if stated_hz:
        if each_hz == 1:  # they count the samples
            return stated_hz
        return min(_UNITS.values(), key=lambda n: abs(np.log(n * each_hz / stated_hz)))
    is_no_rate = each_hz != 1 and not 20 <= each_hz <= _FASTEST_HZ
    for word, n in _UNITS.items():
        if is_no_rate and snapped_hz(n * each_hz) in USUAL_HZ:
            warn(
                name,
                f"names no unit for its times; took them for {word}. "
                "If the rate is then wrong, give it with --rate",
            )
            return n
    return 1.0


def between_ticks(stamps: Floats) -> Floats:
    """A clock of whole seconds with each second's rows spread over it. Any other as it is."""
    firsts = np.flatnonzero(np.diff(stamps, prepend=np.nan))
    counts, ticks = np.diff(firsts, append=len(stamps)), np.diff(stamps[firsts])
    rate_hz = snapped_hz(float(np.median(counts)))
    if np.any(stamps % 1) or len(ticks) < 3 or np.median(ticks) != 1 or rate_hz not in USUAL_HZ:
        return stamps
    follows = np.append(False, ticks == 1)
    # The first second after a pause has its rows at its end.
    skipped = np.where(follows, 0, np.maximum(rate_hz - counts, 0))
    places = np.arange(len(stamps)) + np.repeat(skipped - firsts, counts)
    return np.asarray(stamps + places / np.repeat(np.maximum(counts, rate_hz), counts))


def sample_numbers(counts: Floats) -> Floats | None:
    """Each row's number among the samples that were sent, by a counter of samples or packets."""
    steps = np.diff(counts)
    if not np.any(steps > 0):
        return None
    step = np.median(steps[steps > 0])
    starts = np.flatnonzero(np.diff(counts, prepend=np.nan))
    packet = np.median(np.diff(starts))  # rows
    lost = np.where(steps == 0, 0, (steps % (np.ptp(counts) + step) / step - 1) * packet)
    if packet == 1:  # a Daisy that loses half of a pair steps by 0, and then by twice its step
        lost[steps == 0] = -1
    return np.asarray(np.arange(len(counts)) + np.cumsum(np.append(0.0, lost)))


@dataclass(frozen=True)
class Evidence:
    """All that tells a table's rate."""

    signal: list[Floats]  # by channel
    stamps: Floats | None  # in seconds
    pauses: Ints  # the rows before which no recording was meant
    numbers: Floats | None  # see `sample_numbers`
    given_hz: float | None  # by the user
    declared_hz: float | None  # by the file
    usual_hz: float | None  # of the board that the columns suggest


def rate_of(name: str, evidence: Evidence) -> tuple[float, bool]:
    """The rate to read at, and whether the stamps can place the samples at that rate."""
    stamps, stated_hz = _without(evidence.stamps, evidence.pauses), evidence.given_hz
    stamped_hz = None if stamps is None else _stamped_rate_hz(stamps, evidence.numbers)
    stated_hz = stated_hz or evidence.declared_hz
    if not stated_hz and stamps is not None and stamped_hz and stamped_hz >= limits.MIN_RATE_HZ:
        return _guessed_rate_hz(name, evidence.signal, stamps, stamped_hz, evidence.usual_hz), True
    if not (rate_hz := stated_hz or evidence.usual_hz):
        shown = f"its times show {stamped_hz:g} Hz if they are seconds" if stamped_hz else ""
        cause = "does not tell its rate" if stamps is None else shown or "its times tell no rate"
        raise refusal(name, f"{cause}; give the samples a second with --rate")
    fits = bool(stamped_hz and 1 / REPLAY_SPEED < stamped_hz / rate_hz < REPLAY_SPEED)
    if stamps is not None and not fits:
        warn(name, f"has times that do not fit {rate_hz:g} Hz; took its rows as evenly spaced")
    elif stamps is not None and not evidence.given_hz and stamped_hz != rate_hz:
        rate_hz = true_rate_hz(name, stamps, rate_hz)
    if not (evidence.given_hz and stamped_hz == rate_hz):
        _warn_of_hum(name, rate_hz, _hum_rate_hz(evidence.signal, rate_hz))
    return rate_hz, fits


def undeclared_rate_hz(name: str, signal: list[Floats], stamps: Floats) -> float | None:
    """The rate of a stream that declares none; None if its stamps stand still."""
    if not (stamped_hz := _stamped_rate_hz(stamps, None)):
        return None
    return _guessed_rate_hz(name, signal, stamps, stamped_hz, None)


def _guessed_rate_hz(
    name: str, signal: list[Floats], stamps: Floats, stamped_hz: float, usual_hz: float | None
) -> float:
    hum_hz = _hum_rate_hz(signal, stamped_hz)
    steps = np.diff(stamps)
    is_computed = np.mean(np.abs(steps * stamped_hz - 1) < 0.05) > 0.98
    if stamped_hz in USUAL_HZ or is_computed:
        _warn_of_hum(name, stamped_hz, hum_hz)
        return stamped_hz
    # Uneven stamps at a rate that no amplifier has: most likely, samples were lost.
    board_hz = usual_hz or 0.0
    rate_hz = hum_hz or (board_hz if 1 < board_hz / stamped_hz < 1 / (1 - _MOST_LOST) else None)
    if rate_hz:
        why = "its mains hum shows" if hum_hz else "its board usually has"
        warn(
            name,
            f"has time stamps that show {stamped_hz:g} Hz, but {why} {rate_hz:g} Hz; read it at "
            f"{rate_hz:g} Hz. If that is wrong, give the true rate with --rate",
        )
    else:
        warn(
            name,
            f"has uneven time stamps that show {stamped_hz:g} Hz, which is no usual rate; read it "
            "at that. If samples were lost, give the amplifier's true rate with --rate",
        )
    return rate_hz or stamped_hz


def _warn_of_hum(name: str, rate_hz: float, hum_hz: float | None) -> None:
    if hum_hz:
        warn(
            name,
            f"was read at {rate_hz:g} Hz, but has a tone that would be mains hum at a rate of "
            f"{hum_hz:g} Hz. If that is the amplifier's rate, give --rate {hum_hz:g}",
        )


def _without(stamps: Floats | None, pauses: Ints) -> Floats | None:
    if stamps is None or not len(pauses):
        return stamps
    steps = np.diff(stamps, prepend=stamps[0])
    steps[pauses] = np.mean(np.delete(steps, [0, *pauses]))
    return np.cumsum(steps)


def _stamped_rate_hz(stamps: Floats, numbers: Floats | None) -> float | None:
    """Lost samples lower a count of rows by the second, so two measures see past them."""
    overall_hz = measured_rate_hz(stamps)
    rates = [overall_hz, _stepwise_rate_hz(stamps)]
    if numbers is not None and len(numbers) < numbers[-1] < len(numbers) / (1 - _MOST_LOST):
        span = max(min(len(stamps) // 4, 2500), 1)
        periods_s = (stamps[span:] - stamps[:-span]) / np.maximum(
            numbers[span:] - numbers[:-span], 1
        )
        rates.append(snapped_hz(1 / period_s) if (period_s := np.median(periods_s)) > 0 else None)
    usual = [rate_hz for rate_hz in rates if rate_hz and rate_hz in USUAL_HZ]
    return max(usual) if usual else max(filter(None, rates[:2]), default=None)


def _stepwise_rate_hz(stamps: Floats) -> float | None:
    """The rate between gaps, if each sample has a stamp of its own."""
    steps = np.diff(stamps)
    usual = np.median(steps) if len(steps) else 0.0
    regular = steps[np.abs(steps - usual) < 0.75 * usual]
    if len(regular) <= 0.8 * len(steps):
        return None
    # A script stamps the samples of one packet moments apart, and then waits for the next.
    n_gaps, waited = len(steps) - len(regular), np.sum(steps[steps > 0]) / np.sum(regular)
    is_in_bursts = waited > 1.5 and min(np.sum(regular), len(regular) / limits.MIN_RATE_HZ) < n_gaps
    return None if is_in_bursts else snapped_hz(float(1 / np.mean(regular)))


def _hum_rate_hz(signal: list[Floats], rate_hz: float) -> float | None:
    """Another usual rate, if the signal has no hum at `rate_hz` and would have hum at that one."""
    length, n = round(_HUM_PIECE_S * rate_hz), len(signal[0])
    if n < 2 * length or not limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ:
        return None
    starts = np.linspace(0, n - length, min(_HUM_PIECES, 2 * n // length)).astype(int)
    heights = []
    for channel in signal[:: len(signal) // 16 + 1]:
        pieces = channel[starts[:, None] + np.arange(length)].astype(float)
        pieces = pieces[np.isfinite(pieces).all(axis=1) & (np.ptp(pieces, axis=1) > 0)]
        if len(pieces) > 2:
            hz, spectrum = spectra(pieces.T, rate_hz)
            power = np.mean(np.abs(spectrum) ** 2, axis=1)
            heights.append(power / median_filter(power, 25, mode="mirror"))
    if not heights:
        return None
    height = np.median(heights, axis=0)  # hum is on most channels
    for mains_hz in _MAINS_HZ:
        folded_hz = min(mains_hz, rate_hz - mains_hz)
        if np.any(height[np.abs(hz - folded_hz) < 0.35] > _HUM_POWER / 3):
            return None
    peak = int(np.argmax(np.where(hz > _LOWEST_HUM_HZ, height, 0)))
    if not height[peak] > _HUM_POWER:
        return None
    near = slice(peak - 1, peak + 2)
    tone_hz = np.average(hz[near], weights=height[near])
    rates = [
        float(usual_hz)
        for usual_hz in USUAL_HZ
        for mains_hz in _MAINS_HZ
        if abs(tone_hz * usual_hz / rate_hz / mains_hz - 1) < _HUM_TOLERANCE
        and 0.015 < abs(np.log(usual_hz / rate_hz)) < np.log(2.2)
    ]
    # Hum cannot tell 50 Hz at a rate of 250 from 60 Hz at 300, and the first is far more common.
    return min(rates, key=lambda hz: (hz in _RARE_HZ, abs(np.log(hz / rate_hz))), default=None)
