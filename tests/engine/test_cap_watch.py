"""Mistakes in putting a cap on, as the frames name them."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import online_bci
from online_bci import Engine
from online_bci.controllers.notices import WARNINGS
from online_bci.engine.pipeline import EngineSettings, Pipeline
from online_bci.engine.signal_match import signal_match


def spoiled(model, signal, mistake):
    signal, column = signal.copy(), model.channels.index
    eeg, rng = signal[:, : len(model.eeg)], np.random.default_rng(0)
    pair = [column("C3"), column("Cz")]
    match mistake:
        case "bridged":
            noise = rng.normal(0, 0.1, (len(signal), 2))
            signal[:, pair] = signal[:, pair].mean(axis=1, keepdims=True) + noise
        case "exchanged":
            signal[:, pair] = signal[:, pair[::-1]]
        case "average":
            signal -= eeg.mean(axis=1, keepdims=True)
        case "Cz":
            signal -= eeg[:, pair[1:]]
        case "eog", size_uv:
            signal[:, column("EOG-central")] = rng.normal(0, size_uv, len(signal))
        case _:
            signal *= mistake
    return signal


def told(frames):
    return Counter((frame.reason, *sorted(frame.faulty)) for frame in frames)


def after(frames, seconds):
    return [frame for frame in frames if frame.time > seconds]


MISTAKES = [
    ("bridged", ("bridged", "C3", "Cz")),
    ("exchanged", ("exchanged", "C3", "Cz")),
    ("average", ("reference",)),
    ("Cz", ("reference",)),
    (0.25, ("gain",)),
    (4.0, ("gain",)),
]
LOST_EOG = [(("eog", size_uv), ("lost_eog", "EOG-central")) for size_uv in (1, 15, 500)]


@pytest.mark.parametrize(("mistake", "named"), MISTAKES + LOST_EOG)
def test_a_mistake_is_named_and_stops_commands_until_it_is_mended(model, eeg, mistake, named):
    signal = eeg[:11_000].copy()
    signal[3000:7000] = spoiled(model, signal[3000:7000], mistake)
    frames = Engine(model).push(signal)
    during = frames[530:700]
    assert set(told(during)) == {named} and not any(frame.command for frame in during)
    assert all(frame.reason != named[0] for frame in frames[:300] + frames[1050:])
    (found,) = signal_match(model, signal[4000:5250]).mistakes
    assert (found.word, *sorted(found.channels)) == named


def test_sound_signal_has_no_warning_and_no_faulty_channel(model, eeg):
    assert not any(frame.warnings or frame.faulty for frame in Engine(model).push(eeg[:15_000]))


def test_findings_do_not_depend_on_chunks_or_on_idle_work(model, eeg):
    signal = np.vstack([eeg[:2500], spoiled(model, eeg[2500:5000], "exchanged")])
    engine, frames = Engine(model), []
    for chunk in np.array_split(signal, 731):
        frames += engine.push(chunk)
        engine.prepare()
    whole = Engine(model).push(signal)
    assert [frame.reason for frame in frames] == [frame.reason for frame in whole]
    assert whole[-1].reason == "exchanged"


@pytest.mark.parametrize("option", [{"drop_channels": ["EOG-central"]}, {"tolerate_bad": 1}])
@pytest.mark.parametrize("size_uv", [1, 15, 500])
def test_a_lost_eye_electrode_can_be_filled_in(model, eeg, size_uv, option):
    signal = spoiled(model, eeg[:2500], ("eog", size_uv))
    assert "--drop-channels EOG-central or" in Engine(model).push(signal)[-1].detail
    frames = after(Engine(model, **option).push(signal), 5)
    assert {(f.status, *f.filled, *f.faulty) for f in frames} == {("ok", "EOG-central")}


def test_electrodes_that_were_bridged_at_calibration_are_no_mistake(model, sessions, eeg):
    first = replace(sessions[0], signal=spoiled(model, sessions[0].signal, "bridged"))
    bridged = online_bci.calibrate(first, channels=["C3", "Cz", "C4", "Pz"], eog="off")
    columns = [model.channels.index(name) for name in bridged.channels]
    assert signal_match(bridged, spoiled(model, eeg[:1250], "bridged")[:, columns]).alike


def test_an_odd_electrode_is_only_a_warning(model, eeg):
    signal = eeg[:4500].copy()
    signal[:, model.channels.index("P2")] *= 0.2
    frame = Engine(replace(model, intent={})).push(signal)[-1]
    assert (frame.status, frame.detail, frame.faulty) == ("ok", None, ["P2"])
    assert "odd_electrode" in frame.warnings and set(frame.warnings) <= set(WARNINGS)


@pytest.mark.parametrize("mistake", [0.25, "average"])
def test_a_learner_still_takes_signal_that_is_merely_different(model, eeg, mistake):
    intake = Pipeline(model, EngineSettings(tolerate_bad=1))
    hops = spoiled(model, eeg[:2500], mistake).reshape(250, 10, -1)
    assert [intake.conditioned(hop)[1] for hop in hops][-1] == 250


def swaying(model, signal, size_uv):
    """With slow waves that leak into the alpha band, as a moving head's do."""
    rng, hz = np.random.default_rng(1), np.fft.rfftfreq(len(signal), 1 / model.rate_hz)
    spectrum = np.fft.rfft(rng.normal(size=(len(signal), 3)), axis=0)
    waves = np.fft.irfft(spectrum * ((hz > 0.5) / (1 + (hz / 2) ** 2))[:, None], axis=0)
    waves = waves @ rng.normal(size=(3, len(model.eeg)))
    return signal + np.pad(size_uv * waves / waves.std(axis=0), ((0, 0), (0, len(model.eog))))


@pytest.fixture(scope="module")
def grasp(data):
    paths = sorted((data / "grasp").glob("sub-02*_eeg.edf"))
    events = "OVTK_GDF_Right=right_hand,OVTK_GDF_Tongue=rest"
    model = online_bci.calibrate(paths[:2], events=events)
    today = online_bci.read_recording(paths[2], events=events)
    return model, today.signal[:, [today.channels.index(name) for name in model.channels]]


@pytest.mark.parametrize(("mistake", "named"), MISTAKES)
def test_mistakes_in_real_eeg(grasp, mistake, named):
    model, signal = grasp
    frames = after(Engine(model).push(spoiled(model, signal[:5000], mistake)), 5)
    assert told(frames)[named] > 0.9 * len(frames)


def test_real_eeg_loses_nothing(grasp):
    model, signal = grasp
    words = {named[0] for _, named in MISTAKES}
    assert not any(f.reason in words or f.warnings for f in Engine(model).push(signal))


@pytest.mark.parametrize("size_uv", [40, 150])
def test_a_moving_head_is_not_closed_eyes_nor_another_gain(grasp, size_uv):
    model, signal = grasp
    frames = after(Engine(model).push(swaying(model, signal[:3000], size_uv)), 6)
    reasons = Counter(frame.reason for frame in frames)
    assert reasons["movement"] and not reasons["closed_eyes"] and not reasons["gain"]


@pytest.mark.parametrize(("mistake", "named"), LOST_EOG)
def test_only_the_lost_eye_electrode_is_blamed_in_the_graz_layout(graz, mistake, named):
    model, signal = graz
    frames = after(Engine(model).push(spoiled(model, signal, mistake)), 2)
    assert set(told(frames)) == {named}


@pytest.fixture(scope="module")
def graz(data):
    model = online_bci.calibrate(data / "graz-layout" / "standin_T.gdf")
    today = online_bci.read_recording(data / "graz-layout" / "standin_E.gdf", require_cues=False)
    return model, today.signal[:7500, [today.channels.index(name) for name in model.channels]]
