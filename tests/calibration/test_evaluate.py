"""What `evaluate` says of held-back commands, of the cap, and of other models."""

import json
from dataclasses import replace

import numpy as np
import pytest

import online_bci
from online_bci.calibration.comparison import Tried, compared, paired_p_value
from online_bci.calibration.evaluate import frames_of
from online_bci.errors import UserError
from online_bci.recordings.recording import Block
from online_bci.recordings.simulator import simulate_session
from tests.calibration.test_mirror import mirrored
from tests.support import run


@pytest.fixture(scope="module")
def short(sessions):
    """The second session's first twelve trials."""
    whole = sessions[1]
    start, stop = whole.cues[0].sample - 750, whole.cues[12].sample
    cues = tuple(replace(cue, sample=cue.sample - start) for cue in whole.cues[:12])
    return replace(whole, signal=whole.signal[start:stop], cues=cues, blocks=(), run_starts=())


@pytest.fixture(scope="module")
def usual(model, short):
    return online_bci.evaluate(model, short)


def test_a_usual_day_has_little_held_back_and_no_warning(model, usual):
    assert usual["held_back_share"] < 0.1 and "held back" not in usual["advice"]
    assert (usual["warnings"], usual["faulty"], usual["model_id"]) == ([], {}, model.id)
    assert usual["true_rest_s"] == 0 and usual["commands_at_rest"] is None


@pytest.mark.parametrize("idle", [False, True])
def test_held_back_frames_are_counted_by_reason_even_for_a_model_at_chance(model, short, idle):
    signal, n = short.signal.copy(), len(short.signal)
    signal[: n // 3, :22] += 25 * np.sin(2 * np.pi * 10 * np.arange(n // 3) / 250)[:, None]
    signal[-n // 4 :, 3] = 0
    changed = replace(short, signal=signal)
    frames = [each for each in frames_of(model, changed) if each.status != "warming_up"]
    share = np.mean([each.detail is not None for each in frames])
    scores = online_bci.evaluate(replace(model, above_chance=False), changed, idle=idle)
    assert scores["held_back_share"] == pytest.approx(share) and share > 0.4
    assert sum(scores["held_back_reasons"].values()) == pytest.approx(share)
    assert {"closed_eyes", "flat"} <= set(scores["held_back_reasons"])
    assert "recalibrate" in scores["advice"] and short.channels[3] in scores["faulty"]
    assert not scores["commands"]["hit_rate"] and not scores["commands"]["held_share"]


def test_true_rest_is_the_time_in_its_blocks(model, short):
    blocks = (Block("baseline", 1000, 6000), Block("eyes_closed", 7000, 9000))
    scores = online_bci.evaluate(model, replace(short, blocks=blocks, cues=short.cues[5:]))
    assert scores["true_rest_s"] == pytest.approx(20, abs=0.1)
    assert scores["commands_at_rest"]["rest_s"] == scores["true_rest_s"]


def test_a_mirrored_cap_is_named(model):
    today = simulate_session(session=2, classes=model.classes[:3], trials_per_class=12, block_s=0)
    scores = online_bci.evaluate(model, mirrored(today))
    assert "mirrored" in scores["warnings"] and "may be mirrored" in scores["advice"]
    assert scores["fit_for"] == "nothing yet" and scores["yes_or_no"] is None


def test_a_model_is_compared_with_its_like_and_with_a_wrong_one(model, short, usual):
    wrong = replace(model, classes=(*model.classes[1:], model.classes[0]))
    scores = online_bci.evaluate(model, short, against=[model, wrong])
    same, worse = scores.pop("against")
    assert scores == usual and same["accuracy"] == usual["accuracy"]
    assert (same["differs"], same["p_value"]) == (False, 1.0)
    gap = (worse["only_first_right"] - worse["only_this_right"]) / 12
    assert gap == pytest.approx(usual["accuracy"] - worse["accuracy"]) and gap > 0.3


def test_the_paired_test_holds_its_level_and_finds_a_real_difference(usual):
    assert paired_p_value(10, 2) == pytest.approx(0.03857, abs=1e-5)  # 2 × 79 / 4096
    chance = np.random.default_rng(0)

    def found(*accuracies):
        first, *others = (Tried(usual, chance.random(100) < each) for each in accuracies)
        return any(row["differs"] for row in compared(first, others))

    assert np.mean([found(0.7, 0.7, 0.7, 0.7) for _ in range(300)]) <= 0.05
    assert np.mean([found(0.8, 0.5) for _ in range(50)]) > 0.9
    (row,) = compared(Tried(usual, np.full(100, False)), [Tried(usual, np.full(100, True), False)])
    assert row["differs"] is None and "shared model" in row["verdict"]
    fitted = Tried(usual | {"fitted_on_these": True}, np.full(100, True))
    (row,) = compared(Tried(usual, np.full(100, False)), [fitted])
    assert row["differs"] is None and "learned from these trials" in row["verdict"]


def test_models_that_cannot_be_compared_are_refused(model, short):
    other = replace(model, classes=("a", *model.classes[1:]))
    with pytest.raises(UserError, match="same classes"):
        online_bci.evaluate(model, short, against=[other])
    with pytest.raises(UserError, match="drop --idle"):
        online_bci.evaluate(model, short, against=[model], idle=True)
    with pytest.raises(UserError, match="is a list"):
        online_bci.evaluate(model, short, against="other.bci")


def test_the_command_leads_with_the_verdict_and_names_the_models(model, model_file, session_files):
    given = ("evaluate", model_file, session_files[1], "--against", model_file)
    text, scores = run(*given).stdout, json.loads(run(*given, "--json").stdout)
    assert text.startswith(f"{scores['verdict']}\n{scores['advice']}\n")
    assert f"model_id {model.id}" in text and "Held back" in text
    assert text.endswith(scores["against"][0]["verdict"] + "\n")


def test_among_several_models_the_one_at_chance_is_named(
    model, model_file, session_files, tmp_path
):
    online_bci.save_model(replace(model, above_chance=False), poor := tmp_path / "poor.bci")
    warnings = run("evaluate", model_file, session_files[1], "--against", poor).stderr
    assert "poor.bci is not above chance" in warnings
    assert warnings.count("not above chance") == 1
