"""Signal with nobody behind it: a frozen amplifier, and a cap that is off."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_bci import Engine, load_model, read_recording
from online_bci.calibration.memory import condition
from online_bci.calibration.preparation import model_rate_hz
from online_bci.calibration.sources import converted
from online_bci.dsp.design import front_filter
from online_bci.dsp.resampler import Resampler
from online_bci.engine.pipeline import blank_model
from online_bci.engine.signal_check import CapCheck
from online_bci.engine.signal_match import signal_match
from online_bci.recordings.recording import Recording

HERE = Path(__file__).parent
RATES_HZ = st.sampled_from([100, 125, 128, 160, 250, 500, 1000])


def frozen(signal, length, n_samples):
    return np.resize(signal[-length:], (n_samples, signal.shape[1]))


def cap_off(signal, n_samples, rate_hz=250, noise_uv=1.0, hum_hz=50):
    times_s = np.arange(n_samples)[:, None] / rate_hz
    hum = sum(uv * np.sin(2 * np.pi * n * hum_hz * times_s) for n, uv in enumerate([20, 3, 3], 1))
    return (
        signal[-1] + hum + np.random.default_rng(0).normal(0, noise_uv, (n_samples, len(signal.T)))
    )


def failing(before, reason, n_samples):
    return frozen(before, 97, n_samples) if reason == "frozen" else cap_off(before, n_samples)


def faults_by_hop(signal, rate_hz, n_eeg, usual_uv=0.0):
    check = CapCheck(rate_hz, n_eeg, usual_uv)
    return [check.feed(signal[start : start + 10]) for start in range(0, len(signal) - 9, 10)]


def assert_found(signal, rate_hz, reason, within_s):
    """The fault begins at 6 s, and lasts to the end."""
    faults = faults_by_hop(signal, rate_hz, signal.shape[1])
    assert not any(faults[: int(0.6 * rate_hz)])
    assert set(faults[int((6 + within_s) * rate_hz / 10) :]) == {reason}


@given(st.integers(5, 1200), st.sampled_from([250, 244.14, 160, 125]), st.sampled_from([3, 22]))
def test_any_buffer_is_found_after_resampling_and_beside_a_counter(eeg, length, rate_hz, width):
    before = eeg[:1500, :width] + 50_000
    signal = np.vstack([before, frozen(before, length, 2500)]).astype(np.float32).astype(float)
    signal[:, 1] = np.arange(len(signal)) % 256
    assert_found(Resampler(250, rate_hz)(signal), rate_hz, "frozen", 4.5)


@given(RATES_HZ, st.sampled_from([3, 22]), st.floats(0.3, 3), st.sampled_from([0, 50, 60]))
def test_a_cap_that_is_off_is_found_at_any_rate(eeg, rate_hz, width, noise_uv, hum_hz):
    before = Resampler(250, rate_hz)(eeg[:1500, :width] + 50_000)
    signal = np.vstack([before, cap_off(before, 10 * rate_hz, rate_hz, noise_uv, hum_hz)])
    assert_found(signal, rate_hz, "no_eeg", 4)


def test_larger_noise_is_found_where_the_eeg_was_far_larger(eeg):
    noise = cap_off(eeg, 2500, noise_uv=10)
    assert not any(faults_by_hop(noise, 250, 22, usual_uv=12))
    assert faults_by_hop(noise, 250, 22, usual_uv=60)[-1] == "no_eeg"


@pytest.mark.parametrize(("reason", "within_s"), [("frozen", 2), ("no_eeg", 2.5)])
def test_a_held_command_ends_and_decoding_comes_back(model, eeg, reason, within_s):
    held = next(f.sample for f in Engine(model).push(eeg[:6000]) if f.command)
    engine = Engine(model)
    engine.push(eeg[:held])
    frames = engine.push(failing(eeg[:held], reason, 5000))[round(25 * within_s) :]
    assert {(f.status, f.reason, f.command) for f in frames} == {("bad_signal", reason, None)}
    assert ("amplifier and its program" if reason == "frozen" else "cap is on") in frames[0].detail
    assert engine.push(eeg[held : held + 1250])[-1].status == "ok"


@pytest.mark.parametrize("reason", ["frozen", "no_eeg"])
def test_the_fault_outlasts_a_hole_and_a_change_of_model(model, eeg, reason):
    engine, fault = Engine(model), failing(eeg[:1000], reason, 4000)
    engine.push(np.vstack([eeg[:1000], fault[:2000]]))
    engine.use_model(model)
    frames = engine.push(fault[2000:2500])
    engine.restart()
    assert {f.reason for f in frames + engine.push(fault[2700:])} == {reason}


def test_a_stretch_that_comes_twice_stops_commands_but_is_no_fault(model, eeg):
    held = next(f.sample for f in Engine(model).push(eeg[:6000]) if f.command) + 250
    frames = Engine(model).push(np.vstack([eeg[:held], eeg[held - 450 : held + 500]]))
    assert {f.status for f in frames[50:]} == {"ok"}
    assert "repeating" in {f.reason for f in frames}
    assert not any(f.command for f in frames[held // 10 + 31 : held // 10 + 45])


@settings(max_examples=6)
@given(st.sampled_from(["frozen", "no_eeg"]), st.integers(1, 40))
def test_chunks_and_work_between_them_change_nothing(model, eeg, reason, size):
    signal = np.vstack([eeg[:700], failing(eeg[:700], reason, 800), eeg[700:1700]])
    engine, frames = Engine(model), []
    for start in range(0, len(signal), size):
        frames += engine.push(signal[start : start + size])
        engine.prepare()
    whole = Engine(model).push(signal)
    assert reason in {f.reason for f in whole}
    assert [(f.reason, f.evidence) for f in frames] == [(f.reason, f.evidence) for f in whole]


@pytest.mark.parametrize("name", ["format-1/fbcsp", "format-2/auto"])
def test_a_released_model_never_decides_on_a_cap_that_is_off_from_the_start(name):
    model = load_model(HERE / f"{name}.bci")
    frames = Engine(model).push(cap_off(model.amplitude_uv[None], 1000, model.rate_hz))
    assert {(f.status, f.reason) for f in frames} == {
        ("warming_up", None),
        ("bad_signal", "no_eeg"),
    }


@pytest.mark.parametrize("reason", ["frozen", "no_eeg", "flat"])
def test_a_first_sitting_is_told_before_any_model(model, eeg, reason):
    engine = Engine(blank_model(model.eeg, model.eog, 250.0, model.channels))
    assert engine.push(eeg[:1000])[-1].reason == "no_model"
    fault = failing(eeg[:1000], reason, 750) * (reason != "flat")
    assert engine.push(fault)[-1].status == "bad_signal"
    assert engine.push(fault[:10])[-1].reason == reason


@pytest.mark.parametrize("reason", ["frozen", "no_eeg"])
def test_nothing_is_learned_from_it(model, eeg, reason, caplog):
    fault = failing(eeg[:5000], reason, 3000)
    recording = Recording(
        "run", np.vstack([eeg[:5000], fault, eeg[5000:9000]]), 250.0, model.channels
    )
    with caplog.at_level(logging.WARNING):
        _, age, _ = condition(
            [replace(recording, eog=model.eog)], model.channels, 250.0, front_filter(250)
        )
    assert age[:350].all() and not age[500:800].any() and age[950:].all()
    assert "s left out" in caplog.text
    match = signal_match(model, fault[:1250])
    assert match.fault == reason and not match.alike


@pytest.mark.parametrize(
    "pattern",
    [
        "grasp/sub-08*run-1*",
        "grasp/sub-10*run-3*",
        "physionet/S003R04*",
        "graz-2b/B0701T*",
        "graz-layout/*_E.gdf",
        "gdf/*.gdf",
        "eog/*.set",
        "xdf/openbci-dropouts*",
        "rest/S001R02*",
        "left-right/S018R04*",
        "days/C_day000_run03*",
        "more-days/L_day007_run01*",
        "feedback/D_run07*",
        "vendor/unicorn.csv",
    ],
)
def test_real_eeg_is_let_through(data, pattern):
    recording = read_recording(min(data.glob(pattern)))
    eeg = [name for name in recording.channels if name not in recording.eog]
    rate_hz = model_rate_hz([recording])
    signal = np.concatenate([block.copy() for block in converted(recording, eeg, rate_hz)])
    faults = faults_by_hop(signal[: round(100 * rate_hz)], rate_hz, len(eeg))
    assert faults.count(None) > 0.99 * len(faults)
