import re
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from online_bci.acquisition.stamps import HoleFinder, Pace, Recount, StampClock

INDEX = np.arange(3000)
STEADY = 50 + INDEX / 250
chunk_sizes = st.lists(st.integers(1, 400), min_size=1, max_size=6)


def holes_in(stamps, sizes):
    find, found, start = HoleFinder(250), [], 0
    while start < len(stamps):
        for size in sizes:
            if len(chunk := stamps[start : start + size]):
                found += [start + index for index in find(chunk)]
            start += size
    return found


@given(chunk_sizes, st.sets(st.integers(1, 2999), max_size=4), st.floats(0.51, 1e4))
def test_every_hole_is_found_at_its_sample_in_any_chunking(sizes, places, length_s):
    stamps = STEADY + length_s * np.isin(INDEX, list(places)).cumsum()
    assert holes_in(stamps, sizes) == sorted(places)


@pytest.mark.parametrize(
    "stamps",
    [
        pytest.param(STEADY + np.random.default_rng(0).uniform(-0.2, 0.2, 3000), id="jitter"),
        pytest.param(STEADY + 0.3 * (INDEX // 100), id="small losses"),
        pytest.param(STEADY - 100 * (INDEX > 700), id="jump back"),
        pytest.param(STEADY - 100 * (INDEX // 10 == 70), id="back and forth"),
        pytest.param(50.0 + INDEX // 250, id="one stamp for a second's chunk"),
        pytest.param(50 + INDEX / 25_000, id="faster than real time"),
        pytest.param(np.where(INDEX % 77, STEADY, np.nan), id="not a number"),
    ],
)
@given(sizes=chunk_sizes)
def test_what_is_no_hole(stamps, sizes):
    assert holes_in(stamps, sizes) == []


def test_a_hole_is_found_after_the_clock_has_jumped_back():
    assert holes_in(STEADY - 100 * (INDEX > 700) + (INDEX >= 1500), [10]) == [1500]


UNIX = 1.7e9
# A stamp for a sample that was taken at `true`, the `n`th of its stream.
CLOCKS = {
    "LSL": lambda true, n: true + 0.002 * np.sin(n[-1]),
    "device": lambda true, n: true + UNIX + 0.002 * np.sin(n[-1]),
    "counted": lambda true, n: START + n / 250,
    "counted from zero": lambda true, n: n / 250,
}
START = 5000.0
every_clock = pytest.mark.parametrize("clock", CLOCKS)


class Seen(NamedTuple):
    at: float  # seconds from the start
    behind_s: float  # the true lag
    objection: str | None
    paused: bool
    error_s: float  # of the time given to the sample


def watch(
    clock, seconds, *, rate_hz=250, chunk=10, taken=None, link=None, told_hz=None, quick_s=np.inf
):
    """`taken` moves a sample's true time. `link(t)` is the capacity, in times the signal's pace.

    The host answers every 2 s, as LSL's does, until `quick_s`.
    """
    rng, stamp = np.random.default_rng(0), CLOCKS.get(clock, clock)
    stamp_clock = StampClock(told_hz or 250)
    pace, recount = Pace(stamp_clock, told_hz or 250), Recount(250, told_hz or 250)
    seen, free = [], 0.0
    for first in range(0, int(seconds * rate_hz), chunk):
        n = np.arange(first, first + chunk)
        true = taken(n / rate_hz) if taken else n / rate_hz
        free = max(free, true[-1])
        while link and not link(free):
            free += 0.01
        at = free + 0.002 + rng.exponential(0.002)
        free += chunk / rate_hz / (link(free) if link else 1000)
        at = max(at, seen[-1].at) if seen else at
        stamp_clock.answered_at = START + min((at - 0.7) // 2 * 2, quick_s)
        time = stamp_clock.place(recount(stamp(START + true, n)), START + at, 0.0)
        pace.note(first + chunk, time, START + at, stamp_clock.paused)
        error_s = time - START - true[-1]
        seen.append(Seen(at, at - true[-1], pace.objection, stamp_clock.paused, error_s))
    return seen


def assert_never_stale(seen):
    assert all(each.objection for each in seen if each.behind_s > 0.6)


def test_true_stamps_are_believed_across_hosts():
    assert StampClock(250).place(np.array([100.0]), 1000.2, 900.0) == 1000.0


@pytest.mark.parametrize("origin", [UNIX, -5000.0, np.nan])
@pytest.mark.parametrize("pace", [0.999, 1.0, 10.0])
def test_other_clocks_are_tied_to_arrival(origin, pace):
    clock = StampClock(250)
    for arrived in np.arange(0, 60, 0.04):
        stamps = origin + pace * arrived - np.arange(10)[::-1] / 250
        assert -1e-6 < arrived - clock.place(stamps, arrived, 0.0) < 0.1


@every_clock
@given(share=st.floats(0.2, 0.97), stall_s=st.sampled_from([0, 0.3, 5]), spare=st.floats(1.05, 50))
@settings(max_examples=5, phases=[Phase.explicit, Phase.generate])
@example(share=0.5, stall_s=5, spare=2)
def test_lag_is_lag_until_the_link_has_caught_up(clock, share, stall_s, spare):
    def link(t):
        return 1000 if t < 8 else 0 if t < 8 + stall_s else share if t < 35 else spare

    seen = watch(clock, 45 + 30 / (spare - 1) if spare > 1.5 else 70, link=link)
    assert_never_stale(seen)
    assert any(each.objection for each in seen)
    assert not any(each.objection for each in seen if each.behind_s < 0.45)


@every_clock
def test_a_slow_link_is_named(clock):
    seen = watch(clock, 15, link=lambda t: 1000 if t < 8 else 0.6)
    assert "link is too slow" in seen[-1].objection
    assert ("150 Hz in place of 250 Hz" in seen[-1].objection) == ("counted" in clock)


@every_clock
def test_a_lag_that_stops_growing_is_still_lag(clock):
    seen = watch(clock, 1800, chunk=50, link=lambda t: 1000 if t < 8 else 0.6 if t < 12 else 1)
    assert_never_stale(seen)
    assert "backlog" in seen[-1].objection and "stamps" in seen[-1].objection


@pytest.mark.parametrize("from_s", [0, 8])
def test_a_steady_delay_of_stamps_read_off_the_lsl_clock_is_never_excused(from_s):
    seen = watch("LSL", 30, link=lambda t: 1000 if t < from_s else 0 if t < from_s + 2 else 1)
    assert_never_stale(seen[3:])


@pytest.mark.parametrize("delay_s", [0.7, 2, 10])
@pytest.mark.parametrize(
    ("clock", "quick_s"), [*((clock, 8) for clock in CLOCKS), ("LSL", np.inf), ("device", np.inf)]
)
def test_a_delay_that_sets_in_is_no_pause_if_round_trips_or_a_clock_show_it(
    clock, quick_s, delay_s
):
    def link(t):
        return 1000 if t < 8 else 0 if t < 8 + delay_s else 1

    seen = watch(clock, 40, link=link, quick_s=quick_s)
    assert_never_stale(seen)
    assert "delay" in seen[-1].objection


@every_clock
def test_stamps_that_jump_do_not_hide_the_lag(clock):
    def jumping(true, n):
        return CLOCKS[clock](true, n) - 100 * (n > 3003) + 5000 * (n > 3500)

    assert not any(each.objection for each in watch(jumping, 20))
    assert_never_stale(watch(jumping, 20, link=lambda t: 1000 if t < 8 else 0.6))


@pytest.mark.parametrize(
    ("clock", "crystal"),
    [("LSL", 0.999), ("counted", 0.999), ("device", 0.999), ("counted", 1.001)],
)
def test_a_crystal_may_be_off_for_hours_and_through_a_long_lag(clock, crystal):
    def link(t):
        return 0.9 if 6000 < t < 6900 else 1000

    def drifting(true, n):
        return CLOCKS[clock](START + (true - START) * crystal, n)

    seen = watch(drifting, 7200, rate_hz=250 * crystal, chunk=100, link=link)
    assert not any(each.objection for each in seen if not 6000 < each.at < 6905)
    assert max(abs(each.error_s) for each in seen if each.at < 6000) < 0.21
    assert_never_stale([each for each in seen if each.at < 6900])


@pytest.mark.parametrize("clock", ["counted", "counted from zero"])
@pytest.mark.parametrize("chunk", [10, 100])
@pytest.mark.parametrize("pause_s", [0.3, 0.7, 5, 600])
def test_a_pause_that_the_stamps_do_not_count_is_a_break_and_no_lag(clock, chunk, pause_s):
    seen = watch(clock, 40, chunk=chunk, taken=lambda t: t + pause_s * np.minimum(t // 8, 3))
    assert sum(each.paused for each in seen) == (3 if pause_s > 0.5 else 0)
    assert sum(bool(each.objection) for each in seen) * chunk / 250 < 3 * 2.5
    assert not any("lost packets" in (each.objection or "") for each in seen)
    assert seen[-1].objection is None
    assert abs(seen[-1].error_s) < 0.05


@pytest.mark.parametrize("clock", ["counted", "counted from zero"])
@pytest.mark.parametrize("share", [0.005, 0.02])
def test_the_rate_that_is_advised_for_uncounted_losses_keeps_the_sender_going(clock, share):
    lost = np.random.default_rng(0).random(7500) < share

    def taken(t):
        return t + 0.04 * lost[: round(t[0] * 25)].sum()

    advice = watch(clock, 300, taken=taken)[-1].objection
    assert "lost packets" in advice
    told_hz = int(re.search(r"--rate (\d+)", advice)[1])
    assert not any(each.objection for each in watch(clock, 300, taken=taken, told_hz=told_hz))


@every_clock
@pytest.mark.parametrize("rate_hz", [125, 200, 500])
def test_a_wrong_rate_is_named_within_ten_seconds_and_can_be_given(clock, rate_hz):
    for each in watch(clock, 30, rate_hz=rate_hz):
        if each.at > 9:
            assert all(word in each.objection for word in ("250 Hz", f"{rate_hz} Hz", "--rate"))
    told = watch(clock, 30, rate_hz=rate_hz, told_hz=rate_hz)
    assert not any(each.objection for each in told)
    assert max(abs(each.error_s) for each in told) < 0.04  # the first chunk is counted wrongly


@pytest.mark.parametrize("clock", ["counted", "counted from zero"])
@pytest.mark.parametrize("speed", [3, 40])
def test_a_sender_far_faster_than_real_time_is_decoded_through_its_hiccups(clock, speed):
    seen = watch(clock, 30 * speed, chunk=100, taken=lambda t: t / speed + 0.8 * (t // 50))
    assert not any(each.objection or each.paused for each in seen)


@pytest.mark.parametrize(("speed", "reached"), [(0.1, 0.1), (0.5, 0.5), (2, 2), (10_000, 300)])
def test_a_replay_may_have_any_speed_even_one_that_the_machine_cannot_reach(speed, reached):
    pace = Pace(clock := StampClock(250, replayed=True), 250)
    for n in np.arange(100_000 if speed > 2 else 10_000).reshape(-1, 10):
        arrived = START + n[-1] / 250 / reached
        pace.note(n[-1], clock.place(START + n / 250 / speed, arrived, 0.0), arrived, clock.paused)
        assert pace.objection is None


@every_clock
def test_bursts_are_no_lag(clock):
    seen = watch(clock, 60, link=lambda t: 1000 * (t % 0.45 < 0.02))
    assert not any(each.objection or each.paused for each in seen)
