"""The record of a model's sittings, and its trend."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import binomtest

from online_bci import calibrate
from online_bci.calibration.history import interval_of, sittings_of, trend_of
from tests.training.small import HANDS, sitting


def row(right, n=40, classes=HANDS, **others):
    figures = {"trials": n, "scored": n, "accuracy": right / n, "chance": 1 / len(classes)}
    return {"date": "2030-01-01", "classes": list(classes), **figures, **others}


def direction(*rows):
    return trend_of(SimpleNamespace(history=rows, scores={})).direction


@pytest.mark.parametrize(("right", "n"), [(0, 6), (12, 12), (7, 12), (100, 160)])
def test_the_interval_is_wilsons(right, n):
    assert interval_of(right / n, n) == pytest.approx(
        binomtest(right, n).proportion_ci(0.95, "wilson")
    )


def test_a_trend_is_named_only_where_the_trials_show_it():
    assert direction(*map(row, (20, 26, 30, 37))) == "improving"
    assert direction(*map(row, (37, 30, 26, 20))) == "declining"
    assert direction(*map(row, (20, 38))) is None
    assert direction(*(row(right, 12) for right in (6, 7, 8, 9))) is None
    assert direction(*map(row, (20, 20, 20, 20, 20, 20, 38))) is None  # one good day
    assert direction(*map(row, (40, 40, 40))) is None


def test_unlike_sittings_fake_no_trend():
    three = [row(18, classes=(*HANDS, "feet"))] * 3
    assert direction(*three, *[row(34)] * 3) is None
    assert direction(*[row(18, kind="calibration")] * 3, *[row(34)] * 3) is None
    assert direction(*[row(38)] * 3, *[row(24, kind="recalibration")] * 3) is None
    fewer_cued = [each | {"cued": list(HANDS), "accuracy": 0.8} for each in three]
    assert direction(*three, *fewer_cued) is None


def test_good_and_bad_days_seldom_pass_for_a_trend():
    rng = np.random.default_rng(0)
    weeks = rng.binomial(40, rng.uniform(0.55, 0.85, (1000, 10))).tolist()
    assert np.mean([direction(*map(row, days)) is not None for days in weeks]) < 0.04


def test_a_calibration_has_a_row_for_each_day_and_they_come_first():
    days = ["2030-05-02", "2030-05-01", "2030-05-02"]
    model = calibrate([replace(sitting(n, 3 + n), date=day) for n, day in enumerate(days)])
    earlier = row(30, date="2029-01-01")
    rows = sittings_of(replace(model, history=(*model.history, earlier)))
    assert [(each["date"], each["trials"], each["cross_validated"]) for each in rows] == [
        ("2030-05-01", 8, True),
        ("2030-05-02", 16, True),
        ("2029-01-01", 40, False),
    ]
    found, counts = model.scores["commands"], [8, 16]
    for key, whole in (("accuracy", model.scores["accuracy"]), ("hit_rate", found["hit_rate"])):
        assert np.average([each[key] for each in rows[:2]], weights=counts) == pytest.approx(whole)
    assert model.date == "2030-05-02"

    (released,) = sittings_of(replace(model, history=(), date=None))
    assert (released["date"], released["trials"], released["chance"]) == (None, 24, 0.5)
    assert released["hit_rate"] == found["hit_rate"]


def test_a_damaged_row_shows_no_figure():
    odd = row(20) | {"scored": "<b>", "chance": "half", "classes": 3, "kind": [], "hit_rate": 7}
    (shown,) = sittings_of(SimpleNamespace(history=(odd,), scores={}))
    assert [shown[key] for key in ("accuracy", "interval", "chance", "hit_rate")] == [None] * 4
