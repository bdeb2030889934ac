"""Samples are taken at known times, so each case knows the right answer."""

import numpy as np
import pytest

from online_bci.acquisition.recorder import Timeline

TRUE = 5000 + np.arange(15_000) / 250
DELAY_S = 0.005
UNIX = 1.8e9


def mapped(stamps, true=TRUE, *, host_offset_s=0.0, stall=(0, 0), chunk=10):
    timeline, times = Timeline(250), []
    delays = DELAY_S + np.random.default_rng(0).exponential(0.004, len(true))
    arrived = 0
    for start in range(0, len(true), chunk):
        part = slice(start, start + chunk)
        arrived = max(arrived, true[part][-1] + delays[start])
        if stall[0] < arrived < stall[1]:
            arrived = stall[1]
        times.append(timeline.of_samples(stamps[part], arrived, host_offset_s))
    return np.concatenate(times), timeline


@pytest.mark.parametrize("stall", [(0, 0), (5010, 5040)])
@pytest.mark.parametrize("host_offset_s", [0.0, -777.0])
def test_stamps_from_an_lsl_clock_are_kept_even_when_delivered_late(host_offset_s, stall):
    times, _ = mapped(TRUE - host_offset_s, host_offset_s=host_offset_s, stall=stall)
    np.testing.assert_allclose(times, TRUE, atol=1e-9, rtol=0)


STAMPS = {
    "unix": TRUE + UNIX,
    "from zero": TRUE - 5000,
    "slow device clock": (TRUE - 5000) * 0.999,
    "fast device clock": (TRUE - 5000) * 1.001,
    "set back": TRUE - 3600 * (np.arange(len(TRUE)) > 7003),
    "set forward": TRUE + UNIX + 3600 * (np.arange(len(TRUE)) > 7003),
    "rogue stamps": np.where(np.arange(len(TRUE)) % 1001 == 1000, 0, TRUE),
    "not finite": np.where(np.arange(len(TRUE)) % 1001 == 1000, np.nan, TRUE),
}


@pytest.mark.parametrize("stall", [(0, 0), (5010, 5013)])
@pytest.mark.parametrize("kind", STAMPS)
def test_other_clocks_are_tied_to_arrival_with_no_false_hole(kind, stall):
    times, _ = mapped(STAMPS[kind], stall=stall)
    assert np.abs(times - TRUE).max() < 0.025
    assert np.abs(np.diff(times) - 1 / 250).max() < 0.001


@pytest.mark.parametrize("offset_s", [0.0, UNIX])
def test_a_real_hole_stays(offset_s):
    true = np.delete(TRUE, np.s_[3003:3403])
    times, _ = mapped(true + offset_s, true)
    assert np.abs(times - true).max() < 0.02


def test_a_restart_of_the_senders_clock_over_a_hole_is_placed_by_arrival():
    true = np.delete(TRUE, np.s_[3000:4000])
    times, _ = mapped(np.where(true > 5014, true - 5016, true - 4000), true)
    assert np.abs(times - true).max() < 0.03


@pytest.mark.parametrize("offset_s", [0.0, UNIX])
def test_a_pause_that_the_stamps_do_not_count_becomes_a_hole(offset_s):
    true = TRUE + 5 * (np.arange(len(TRUE)) >= 3000)
    times, _ = mapped(TRUE + offset_s, true)
    assert np.abs(np.delete(times - true, np.s_[3000:3500])).max() < 0.02


def test_a_sender_faster_than_real_time_keeps_its_spacing_and_its_markers():
    times, timeline = mapped(TRUE, 5000 + (TRUE - 5000) / 20)
    assert np.abs(np.diff(times) - 1 / 250).max() < 0.001
    assert timeline.of_marker(TRUE[-100], 5003, 0.0) == pytest.approx(times[-100], abs=0.002)


@pytest.mark.parametrize(
    ("stamp", "host_offset_s", "expected"),
    [
        (5059.0, 0.0, 5059),  # this machine's LSL clock
        (59.0, 5000.0, 5059),  # another host's
        (UNIX + 5059, 0.0, 5059),  # the amplifier's
        (12.0, 0.0, 5060),  # an unknown one: when it arrived
        (np.nan, 0.0, 5060),
    ],
)
def test_another_programs_markers_land_on_the_signals_clock(stamp, host_offset_s, expected):
    _, timeline = mapped(TRUE + UNIX)
    assert timeline.of_marker(stamp, 5060.0, host_offset_s) == pytest.approx(expected, abs=0.01)
