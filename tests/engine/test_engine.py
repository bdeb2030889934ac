from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_bci import Engine, UserError, calibrate
from tests.subscribing import whole

RATE = 250
WINDOW = 500


@pytest.fixture(scope="module")
def signal(sessions):
    """Twenty seconds from among the trials."""
    start = sessions[1].cues[0].sample
    return sessions[1].signal[start : start + 20 * RATE]


@pytest.fixture(scope="module")
def auto_model(sessions):
    return calibrate(sessions[0], decoder="auto")


def probabilities(frames):
    return np.array([list(f.probabilities.values()) for f in frames if f.probabilities])


def test_a_frame_for_every_tenth_sample(model, signal):
    frames = Engine(model, source="amp").push(signal)
    assert [frame.sample for frame in frames] == list(range(10, 5001, 10))
    assert [frame.seq for frame in frames] == list(range(1, 501))
    assert [frame.status for frame in frames] == ["warming_up"] * 49 + ["ok"] * 451
    assert frames[0].probabilities is frames[0].label is None
    assert (frames[-1].source, frames[-1].time) == ("amp", 20.0)
    np.testing.assert_allclose(probabilities(frames).sum(axis=1), 1)
    assert all(f.label == max(f.probabilities, key=f.probabilities.get) for f in frames[49:])


@given(cuts=st.lists(st.integers(0, 1200), max_size=30), bad=st.integers(0, 1199))
def test_chunks_change_nothing(model, auto_model, signal, cuts, bad):
    samples = signal[:1200].copy()
    samples[bad, 3] = np.nan
    for each in (model, auto_model):
        engine = Engine(each)
        chunked = [frame for part in np.split(samples, sorted(cuts)) for frame in engine.push(part)]
        assert whole(chunked) == whole(Engine(each).push(samples))


@given(seed=st.integers(0, 2**32), fault=st.sampled_from([np.nan, np.inf, 0.0, 1e9, 300.0]))
@settings(max_examples=10)
def test_work_between_hops_changes_no_frame(model, auto_model, signal, seed, fault):
    rng, samples = np.random.default_rng(seed), signal[:1500].copy()
    samples[700:704] = np.nan  # a lost packet, which is bridged with the sample before it
    start = rng.integers(800, 1000)
    samples[start : start + rng.integers(1, 80), 2] = fault
    for each in (model, auto_model):
        engine, frames = Engine(each), []
        for part in np.split(samples, np.sort(rng.integers(0, len(samples), 200))):
            for job in rng.choice([engine.prepare, engine.rehearse], rng.integers(4)):
                job()
            frames += engine.push(part)
        assert whole(frames) == whole(Engine(each).push(samples))


@given(st.integers(500, 900), st.sampled_from([0.0, 3.0, 1e9, np.nan]))
def test_later_samples_never_change_an_earlier_frame(model, auto_model, signal, cut, factor):
    changed = signal[:1000].copy()
    changed[cut:] *= factor
    for each in (model, auto_model):
        before, after = (whole(Engine(each).push(s)) for s in (signal[:1000], changed))
        assert before[: cut // 10] == after[: cut // 10]
        assert before != after


@pytest.mark.parametrize("hum_hz", [49.9, 50.0, 60.1])
def test_offset_drift_and_hum_change_no_decision(model, signal, hum_hz):
    rng, time_s = np.random.default_rng(0), np.arange(len(signal))[:, None] / RATE
    hum = (
        10 * np.sqrt(2) * signal.std(axis=0) * np.sin(2 * np.pi * hum_hz * time_s + rng.random(25))
    )
    drift = 500 * np.sin(2 * np.pi * 0.02 * time_s + 6 * rng.random(25))
    frames = Engine(model).push(signal + rng.uniform(-180_000, 180_000, 25) + drift + hum)
    assert {frame.status for frame in frames[49:]} == {"ok"}
    clean = Engine(model).push(signal)
    np.testing.assert_allclose(probabilities(frames), probabilities(clean), atol=0.03)


FAULTS = {
    "not finite": [np.nan, np.inf, -np.inf],
    "flat": [0.0],
    "railed": [187_500.0, -187_500.0],
    "absurd": [1e7 * np.sin(np.arange(303)), 1e300 * np.cos(np.arange(303))],
}


@pytest.mark.parametrize("offset", [0.0, 1500.0, 180_000.0])
@pytest.mark.parametrize(("cause", "value"), [(c, v) for c in FAULTS for v in FAULTS[c]])
def test_a_bad_channel_is_named_and_decoding_is_back_one_window_later(
    model, signal, cause, value, offset
):
    samples = signal[:2500] + offset
    samples[1002:1305, model.channels.index("C3")] = value
    frames = Engine(model).push(samples)
    for frame in frames[106:130]:
        assert (frame.status, frame.probabilities, frame.command) == ("bad_signal", None, None)
        assert frame.detail.startswith("C3: ")
        assert cause in frame.detail
    assert {frame.status for frame in frames[132:180]} == {"warming_up"}
    assert {frame.status for frame in frames[181:]} == {"ok"}
    clean = Engine(model).push(signal[:2500])
    np.testing.assert_allclose(probabilities(frames[220:]), probabilities(clean[220:]), atol=0.01)


def test_absurd_signal_is_bad_throughout_though_each_start_fades_in(model, signal):
    wild = signal[:500].copy()
    wild[:, 0] += 20_000 * np.sin(2 * np.pi * 20 * np.arange(500) / RATE)
    assert {frame.status for frame in Engine(model).push(wild)} == {"bad_signal"}


def test_a_lead_that_shows_only_a_trace_of_noise_is_flat(model, signal):
    samples = signal[:1000].copy()
    samples[600:, 0] = samples[599, 0] + np.random.default_rng(0).normal(0, 0.01, 400)
    assert Engine(model).push(samples)[-1].detail.startswith("Fz: flat;")


def test_a_value_repeated_over_a_lost_packet_is_no_fault(model, signal):
    samples = signal[:1500].copy()
    samples[700:725] = samples[699]
    assert {frame.status for frame in Engine(model).push(samples)[49:]} == {"ok"}


@pytest.mark.parametrize("kind", ["jaw", "loose lead"])
def test_an_artifact_keeps_the_probabilities_and_ends_the_command(model, signal, kind):
    eager = replace(model.commands, threshold=0.26, release=0.25, pause_s=0)
    samples = signal[:2500].copy()
    if kind == "jaw":
        samples[1000:1250, :22] += np.random.default_rng(0).normal(0, 150, (250, 22))
    else:
        samples[1000:1250, 7] += 500 * np.sin(2 * np.pi * 2 * np.arange(250) / RATE)
    frames = Engine(model, commands=eager).push(samples)
    assert any(frame.command for frame in frames[90:100])
    for frame in frames[112:150]:
        assert (frame.status, frame.command) == ("artifact", None)
        assert frame.probabilities
    assert frames[-1].status == "ok"


def test_silence_clears_the_evidence_but_not_the_window(model, signal):
    engine = Engine(model, commands=replace(model.commands, threshold=0.26, release=0.25))
    position = 0
    while not engine.push(signal[position : (position := position + 10)])[0].command:
        pass
    silent = engine.idle("no_signal", 7.0)
    assert (silent.command, silent.probabilities, silent.sample) == (None, None, position)
    (after,) = engine.push(signal[position : position + 10])
    assert (after.status, after.command, after.seq) == ("ok", None, silent.seq + 1)


@pytest.mark.parametrize(("hole_at", "first_ok"), [(1000, 1500), (1004, 1510)])
def test_a_hole_restarts_the_window(model, signal, hole_at, first_ok):
    engine = Engine(model)
    engine.push(signal[:hole_at])
    engine.restart()
    assert next(f.sample for f in engine.push(signal[hole_at:]) if f.status == "ok") == first_ok


def test_live_frames_are_timed_by_their_own_last_sample(model, signal):
    frames = Engine(model).push(signal[:25], newest_time=100.0)
    assert [frame.time for frame in frames] == pytest.approx([100 - 15 / RATE, 100 - 5 / RATE])


def test_a_model_at_chance_gives_no_commands_unless_forced(model, signal):
    doubtful = replace(model, above_chance=False)
    assert not any(frame.command for frame in Engine(doubtful).push(signal))
    assert any(frame.command for frame in Engine(doubtful, force_commands=True).push(signal))


def test_samples_of_the_wrong_shape_are_refused(model, signal):
    with pytest.raises(UserError, match="25 channels"):
        Engine(model).push(signal.T)
