"""`riemann` and `auto` through calibration and the live engine."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from online_bci import Engine, calibrate, evaluate, load_model, read_recording, save_model
from online_bci.calibration.preparation import prepare
from online_bci.decoders.protocol import DecoderSettings
from online_bci.decoders.registry import method_named
from online_bci.recordings.simulator import SimulatedPerson, simulate_session

SMALL = {"rate_hz": 100.0, "n_eeg": 5}
HANDS, WITH_REST = ("left_hand", "right_hand"), ("right_hand", "rest")
both = pytest.mark.parametrize("decoder", ["riemann", "auto"])


@cache
def session(number=0, classes=HANDS, trials=20, **options):
    return simulate_session(
        session=number, classes=classes, trials_per_class=trials, block_s=0, **SMALL | options
    )


@cache
def fitted(decoder, classes=HANDS):
    return calibrate(session(0, classes), decoder=decoder)


def probabilities(frames):
    return np.array([list(f.probabilities.values()) for f in frames if f.probabilities])


def evidence(frames):
    return np.array([list(f.evidence.values()) for f in frames if f.evidence])


def share_commanded(frames):
    return np.mean([frame.command is not None for frame in frames])


@both
def test_a_saved_model_decodes_a_later_session_in_any_chunks(decoder, tmp_path):
    model, later = fitted(decoder), session(1)
    assert model.above_chance
    assert evaluate(model, later)["kappa"] > 0.6
    save_model(model, tmp_path / "model.bci")
    engine, signal = Engine(load_model(tmp_path / "model.bci")), later.signal[:2000]
    pieces = [f for chunk in np.array_split(signal, 283) for f in engine.push(chunk)]
    whole = Engine(model).push(signal)
    assert len(probabilities(whole)) > 150
    np.testing.assert_allclose(probabilities(pieces), probabilities(whole))
    np.testing.assert_allclose(*(evidence(frames) for frames in (pieces, whole)))
    assert [frame.command for frame in pieces] == [frame.command for frame in whole]


@both
def test_shuffled_labels_stay_at_chance(decoder):
    cues = session().cues
    labels = np.random.default_rng(0).permutation([cue.label for cue in cues]).tolist()
    cues = tuple(replace(cue, label=label) for cue, label in zip(cues, labels, strict=True))
    model = calibrate(replace(session(), cues=cues), decoder=decoder)
    assert not model.above_chance
    assert probabilities(Engine(model).push(session(1).signal[:5000])).max(axis=1).mean() < 0.65


@both
def test_fitting_reads_nothing_of_held_out_trials(decoder):
    training = prepare([session()]).training
    kept = training.folds < training.folds.max()
    hops = training.tape.hops.copy()
    hops[training.spans[~kept].min() :] *= 7
    changed = replace(training, tape=replace(training.tape, hops=hops, cache={}))
    first, second = (
        method_named(decoder).fit(each.subset(kept), DecoderSettings())
        for each in (training, changed)
    )
    np.testing.assert_equal(first, second)


@both
def test_an_average_reference_with_a_bridged_pair_works(decoder):
    def deficient(recording):
        eeg = recording.signal[:, [0, 1, 2, 3, 4, 4]]
        signal = eeg - eeg.mean(axis=1, keepdims=True)
        return replace(recording, signal=signal, channels=(*recording.eeg, "Oz"), eog=())

    model = calibrate(deficient(session()), decoder=decoder)
    assert evaluate(model, deficient(session(1)))["kappa"] > 0.5


@both
def test_one_channel_and_the_fewest_trials_calibrate(decoder):
    model = calibrate(session(trials=4), decoder=decoder, channels=["C3"], eog="window")
    shown = probabilities(Engine(model).push(session(1).signal[:500, [1, 5, 6, 7]]))
    assert len(shown) > 20 and np.isfinite(shown).all()


def test_a_wide_montage_is_narrowed_and_computed_less_often(monkeypatch):
    monkeypatch.setattr("online_bci.decoders.riemann.discriminant.MOST_CHANNELS", 6)
    monkeypatch.setattr("online_bci.decoders.riemann.adaptive._WIDE", 5)
    first, later = (session(number, trials=10, n_eeg=22, rate_hz=250.0) for number in (0, 1))
    model = calibrate(first, decoder="riemann")
    assert "6 of 22" in model.describe()["Channels decoded"]
    assert evaluate(model, later)["kappa"] > 0.5
    shown = probabilities(Engine(model).push(later.signal[:1490]))
    assert len(np.unique(shown, axis=0)) == len(shown) / 2


@both
def test_adaptation_mends_a_changed_electrode_unless_switched_off(decoder):
    later = session(1, trials=30)
    gains = np.where(np.array(later.channels) == "C3", 1.6, 1.0)
    drifted = replace(later, signal=later.signal * gains)
    on, off = (evaluate(fitted(decoder), drifted, adapt=adapt)["kappa"] for adapt in (True, False))
    assert on > off + 0.2


def test_adaptation_learns_nothing_from_artifacts():
    signal, after = session(1).signal[:6000], session(1).signal[6000:7500]
    shown = []
    for loud in (1000, 6000):
        engine = Engine(fitted("riemann"))
        frames = engine.push(signal[:loud] * 15)
        assert {frame.status for frame in frames} == {"warming_up", "artifact"}
        engine.restart()
        shown.append(probabilities(engine.push(after)))
    assert len(shown[0]) > 100
    np.testing.assert_allclose(*shown)


@both
@pytest.mark.parametrize("classes", [HANDS, WITH_REST])
def test_a_class_held_for_30_s_is_still_decoded(decoder, classes):
    signal = SimulatedPerson(0, session=2, **SMALL).generate(3000, "right_hand")
    last_10_s = Engine(fitted(decoder, classes)).push(signal)[-100:]
    assert np.mean([frame.label == "right_hand" for frame in last_10_s]) > 0.8


@both
@pytest.mark.parametrize("classes", [HANDS, WITH_REST])
def test_ten_minutes_of_rest_do_not_start_commands(decoder, classes):
    model, signal = (
        fitted(decoder, classes),
        SimulatedPerson(0, session=3, **SMALL).generate(60_000),
    )
    on, off = (share_commanded(Engine(model, adapt=a).push(signal)[3000:]) for a in (True, False))
    assert on < off + 0.02


def test_real_rest_trials_end_to_end_do_not_start_commands(data):
    events = "OVTK_GDF_Right=right_hand,OVTK_GDF_Tongue=rest"
    runs = [read_recording(path, events=events) for path in sorted(data.glob("grasp/sub-02*"))]
    model = calibrate(runs[:2], decoder="riemann")
    rests = [
        run.signal[cue.sample + 60 : cue.sample + 500]
        for run in runs[2:]
        for cue in run.cues
        if cue.label == "rest"
    ]
    once = np.concatenate(rests)  # 141 s
    frames = Engine(model, force_commands=True).push(np.tile(once, (5, 1)))
    first, last = frames[: len(once) // 10], frames[-len(once) // 10 :]
    assert share_commanded(last) < share_commanded(first) + 0.03
