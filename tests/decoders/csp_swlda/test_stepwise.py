import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from online_bci.decoders.csp_swlda import F_TO_ENTER, F_TO_REMOVE, select_stepwise

LABELS = np.arange(200) % 2


def wilks(features):
    """By its definition: the determinant of the scatter within classes over that of the total."""
    within = features - np.stack([features[c::2].mean(axis=0) for c in (0, 1)])[LABELS]
    total = features - features.mean(axis=0)
    return np.linalg.det(within.T @ within) / np.linalg.det(total.T @ total)


def partial_f(features, others, feature):
    ratio = wilks(features[:, others]) / wilks(features[:, [*others, feature]])
    return (len(LABELS) - 2 - len(others)) * (ratio - 1)


@given(st.integers(0, 999))
def test_ends_where_no_feature_may_enter_or_leave(seed):
    rng = np.random.default_rng(seed)
    features = (rng.normal(size=(200, 15)) + 0.5 * LABELS[:, None]) @ rng.normal(size=(15, 12))
    chosen = select_stepwise(features, LABELS).tolist()
    for feature in range(12):
        f = partial_f(features, [other for other in chosen if other != feature], feature)
        assert f >= F_TO_REMOVE if feature in chosen else f <= F_TO_ENTER


def test_removes_the_first_feature_once_its_parts_are_in():
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(200, 2)) + 1.5 * LABELS[:, None]
    features = np.column_stack([parts.sum(axis=1) + 0.9 * rng.normal(size=200), parts])
    assert np.argmin([wilks(features[:, [column]]) for column in range(3)]) == 0
    assert sorted(select_stepwise(features, LABELS)) == [1, 2]


def test_passes_over_copies_and_constants():
    useful = np.random.default_rng(0).normal(size=200) + LABELS
    features = np.column_stack([np.full(200, 0.1), useful, 3 * useful, np.zeros(200)])
    assert select_stepwise(features, LABELS).tolist() in ([1], [2])


def test_few_trials_get_few_features_but_never_none():
    noise = np.random.default_rng(0).normal(size=(20, 124))
    assert len(select_stepwise(noise, LABELS[:20])) == 4
    assert len(select_stepwise(noise[:4], LABELS[:4])) == 1
    assert len(select_stepwise(np.ones((200, 3)), LABELS)) == 1
