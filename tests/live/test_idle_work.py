import numpy as np
import pytest

from online_bci.live.daemon import IdleWork


def jobs_run(arrivals, rehearsal_s=0.0004):
    """Each job's name and end, as a daemon would run them between frames at `arrivals`."""
    done, now = [], 0.0

    def rehearse():
        nonlocal now
        now += rehearsal_s
        done.append(("rehearse", now))

    work = IdleWork(lambda: done.append(("prepare", now)), rehearse, lambda: now)
    for arrival in arrivals:
        while (now := now + work.wait_s(0.05) + 1e-9) < arrival:
            work.run_due()
        now = arrival
        work.plan(arrival)
    return done


@pytest.mark.parametrize("period_s", [0.02, 0.04, 0.064])
@pytest.mark.parametrize("rehearsal_s", [0.0002, 0.002])
def test_a_rehearsal_of_any_length_ends_just_before_each_hop(period_s, rehearsal_s):
    arrivals = period_s * np.arange(1, 11)
    done = jobs_run(arrivals, rehearsal_s)
    assert [name for name, _ in done] == ["prepare"] + ["prepare", "rehearse"] * 8
    leads_s = arrivals[3:] - [time for name, time in done if name == "rehearse"][1:]
    assert ((leads_s > 0.0005) & (leads_s < 0.001)).all()


def test_one_stall_does_not_move_the_later_rehearsals():
    arrivals = 0.04 * np.arange(1, 11) + np.repeat([0.0, 1.0], 5)
    times = [time for name, time in jobs_run(arrivals) if name == "rehearse"]
    assert (np.abs(arrivals[-4:] - times[-4:]) < 0.001).all()


def test_a_fast_replay_is_not_slowed_by_any_job():
    assert jobs_run(0.002 * np.arange(1, 50)) == []
