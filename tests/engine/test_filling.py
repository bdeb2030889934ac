"""One bad electrode must not end the day."""

from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest
from scipy.signal import welch

from online_bci import Engine, UserError, evaluate, load_model
from online_bci.engine.filling import Filler
from tests.support import ROOT

FAULTS = {
    "flat": lambda x: x * 0,
    "railed": lambda x: x * 0 + 187_500,
    "not a number": lambda x: x * np.nan,
    "wild": lambda x: np.random.default_rng(0).normal(0, 400, x.shape),
    "absurd": lambda x: x * 1e30,
}


def broken(signal, columns, fault, start_s=6, stop_s=20):
    signal, part = signal.copy(), slice(250 * start_s, 250 * stop_s)
    signal[part, columns] = FAULTS[fault](signal[part, columns])
    return signal


def at(frames, start_s, stop_s):
    return frames[25 * start_s : 25 * stop_s]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failing_electrode_stops_all_by_default_and_is_filled_in_if_tolerated(model, eeg, fault):
    name, signal = model.channels[7], broken(eeg[:10_000], 7, fault)
    stopped = at(Engine(model).push(signal), 11, 20)
    assert "ok" not in {frame.status for frame in stopped}
    assert f"--drop-channels {name} or --tolerate-bad 1" in stopped[-1].detail

    frames = Engine(model, tolerate_bad=1).push(signal)
    assert {(f.status, *f.filled) for f in at(frames, 12, 20)} == {("ok", name)}
    assert [filled for filled, _ in groupby(frame.filled for frame in frames)] == [[], [name], []]
    assert {frame.status for frame in at(frames, 36, 40)} == {"ok"}


@pytest.mark.parametrize("columns", [slice(0, 22), slice(6, 8)], ids=["head", "one too many"])
@pytest.mark.parametrize("fault", ["flat", "wild"])
def test_more_trouble_than_is_tolerated_still_blocks(model, eeg, columns, fault):
    frames = Engine(model, tolerate_bad=1).push(broken(eeg[:5000], columns, fault))
    assert "ok" not in {frame.status for frame in at(frames, 7, 20)}
    assert not any(frame.filled for frame in frames)


def test_good_signal_is_left_alone_and_chunks_change_nothing(model, eeg):
    def decided(frames):
        return [f.to_dict() | {"run_id": ""} for f in frames]

    assert decided(Engine(model, tolerate_bad=3).push(eeg)) == decided(Engine(model).push(eeg))
    signal, engine = broken(eeg[:4000], 7, "flat"), Engine(model, tolerate_bad=1)
    chunked = [frame for part in np.array_split(signal, 307) for frame in engine.push(part)]
    assert decided(chunked) == decided(Engine(model, tolerate_bad=1).push(signal))


def test_the_stand_in_has_the_lost_channel_s_power(model, eeg):
    fill = Filler(model, [7])
    filled = np.vstack([fill(hop) for hop in eeg[:30_000].reshape(-1, 10, 25)])
    real, made = (welch(signal[:30_000, 7], 250, nperseg=250)[1] for signal in (eeg, filled))
    for band in (slice(8, 13), slice(14, 20), slice(21, 30), slice(31, 38)):
        assert made[band].sum() == pytest.approx(real[band].sum(), rel=0.2)


def test_without_c3_most_of_kappa_is_kept(model, sessions):
    dead = replace(sessions[1], signal=broken(sessions[1].signal, 7, "flat", 0, 10_000))
    whole, filled = evaluate(model, sessions[1]), evaluate(model, dead, drop_channels=["c3"])
    assert filled["whole_trial_kappa"] >= 0.8 * whole["whole_trial_kappa"]


def test_a_change_of_gain_is_not_blamed_on_an_electrode(model, eeg):
    frame = Engine(model, tolerate_bad=2).push(7 * eeg[:3000])[-1]
    assert (frame.status, frame.filled) == ("artifact", [])
    assert "amplifier's gain" in frame.detail


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"drop_channels": ["Oz"]}, "no channel Oz"),
        ({"drop_channels": "C3"}, "list of names"),
        ({"tolerate_bad": -1}, "is -1; give a number"),
        ({"tolerate_bad": 12, "drop_channels": ["C3"]}, "fill in 13 .* at most 12 of 25"),
    ],
)
def test_what_cannot_be_filled_in_is_refused(model, options, words):
    with pytest.raises(UserError, match=words):
        Engine(model, **options)


def test_a_format_1_model_says_to_calibrate_again():
    with pytest.raises(UserError, match="calibrate again"):
        Engine(load_model(ROOT / "tests/engine/format-1/auto.bci"), tolerate_bad=1)
