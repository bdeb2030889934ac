import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import cohen_kappa_score

from online_bci.calibration.cross_validation import fit_sharpness, probabilities_of
from online_bci.calibration.outcomes import NO_COMMAND, outcomes, spans_of, summarise
from online_bci.calibration.scores import bits_per_trial, kappa, score_trials
from online_bci.calibration.trials import cue_table_of
from online_bci.recordings.recording import Cue, Recording

CLASSES = ("left_hand", "right_hand", "rest")


def cue_table(labels):
    """A cue every 10 s at 100 Hz, so that hop i ends at (i + 1) / 10 s."""
    cues = tuple(Cue(1000 * i, CLASSES[label]) for i, label in enumerate(labels))
    recording = Recording("x", np.zeros((1000 * len(labels), 1)), 100.0, ("C3",), cues=cues)
    return cue_table_of([recording], [100 * len(labels)], CLASSES, 100.0)


@given(st.integers(0, 999))
def test_kappa_is_cohens(seed):
    labels, decisions = np.random.default_rng(seed).integers(0, 3, (2, 40))
    assert kappa(labels, decisions) == pytest.approx(cohen_kappa_score(labels, decisions))


@pytest.mark.parametrize(
    ("accuracy", "n_classes", "bits"), [(1, 4, 2), (0.9, 2, 0.531), (0.7, 4, 0.643), (0.1, 2, 0)]
)
def test_information_transfer_rate(accuracy, n_classes, bits):
    assert bits_per_trial(accuracy, n_classes) == pytest.approx(bits, abs=1e-3)


def test_trials_are_scored_on_the_window_that_ends_2_5_s_after_the_cue():
    labels = [0, 1, 2] * 4
    probabilities = np.tile([0.5, 0.3, 0.2], (1200, 1))
    probabilities[24::100] = np.eye(3)[labels]
    probabilities[24] = np.nan
    scores = score_trials(cue_table(labels), probabilities)
    assert (scores["n_trials"], scores["n_undecided"], scores["accuracy"]) == (12, 1, 11 / 12)
    assert scores["confusion"] == [[3, 0, 0], [0, 4, 0], [0, 0, 4]]
    assert (scores["max_kappa"], scores["max_kappa_at_s"]) == (scores["kappa"], 2.5)


def test_commands_are_counted_as_a_person_would():
    commands = np.full(400, NO_COMMAND)
    commands[20:55] = 0  # a hit 2 s after the cue, which lingers
    commands[120:130] = 0  # wrong
    commands[180:185] = 1  # false, in a pause
    commands[210:215] = 1  # false, in the first of two rest trials
    spans = spans_of(cue_table([0, 1, 2, 2]), np.full(4, True), np.full(400, True))
    assert summarise(spans, outcomes(spans, commands)) == pytest.approx(
        {
            "hit_rate": 0.5,
            "wrong_rate": 0.5,
            "false_rate": 0.5,
            "rest_s": 4.5 + 4.5 + 10 + 9.5,
            "false_per_minute": 2 * 60 / 28.5,
            "false_per_minute_upper": 6.295794 * 60 / 28.5,  # Poisson's bound on a count of 2
            "held_share": 1 / 28.5,
            "delay_s": 2.0,
        }
    )


@pytest.mark.parametrize("later", [0.9, 0.45])
def test_imagery_that_builds_up_slowly_is_above_chance_over_the_whole_trial(later):
    labels = [0, 1] * 10
    own = np.full((20, 100), 0.5)
    own[:, 24] = [0.55, 0.55, 0.45, 0.45] * 5
    own[:, 25:] = later
    left = np.where(np.array(labels)[:, None] == 0, own, 1 - own).ravel()
    scores = score_trials(cue_table(labels), np.column_stack([left, 1 - left]))
    assert scores["kappa"] == 0
    assert scores["above_chance"] is (later == 0.9)


@given(st.integers(0, 999), st.floats(0.5, 2), st.sampled_from([0.01, 1, 100]))
def test_probabilities_match_the_accuracy_and_keep_the_top_class(seed, separation, scale):
    rng = np.random.default_rng(seed)
    labels = rng.integers(0, 3, 2000)
    scores = scale * (rng.normal(size=(2000, 3)) + separation * np.eye(3)[labels])
    later = probabilities_of(scores[1000:], fit_sharpness(scores[:1000], labels[:1000], 1000))
    assert np.array_equal(later.argmax(axis=1), scores[1000:].argmax(axis=1))
    accuracy = (later.argmax(axis=1) == labels[1000:]).mean()
    assert later.max(axis=1).mean() == pytest.approx(accuracy, abs=0.08)


def test_a_rest_trial_that_bad_signal_blocked_is_no_idle_time():
    decided, silent = np.arange(200) < 50, np.full(200, NO_COMMAND)
    spans = spans_of(cue_table([2, 2]), np.full(2, True), decided)
    assert spans.starts[spans.wanted == NO_COMMAND].tolist() == [5]
    spans = spans_of(cue_table([2, 2]), np.full(2, True), np.full(200, False))
    assert summarise(spans, outcomes(spans, silent))["false_per_minute"] is None
