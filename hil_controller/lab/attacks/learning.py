"""Gradient-boosted trees that are always scored on readings that they have not seen."""

import importlib.util

import numpy as np
from numpy.typing import NDArray

from hil_controller.control.law import Floats

Mask = NDArray[np.bool_]

_ROUNDS, _RATE = 150, 0.07
_MOST_ROWS = 40_000  # to learn from


def is_installed() -> bool:
    return importlib.util.find_spec("sklearn") is not None


def predict(features: Floats, truth: Floats, taught: Mask, *, careful: bool = False) -> Floats:
    """For the rows that are not `taught`. Careful trees are shallow, which suits few or noisy rows."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    shape = {"max_leaf_nodes": 10, "max_features": 0.3, "min_samples_leaf": 30} if careful else {}
    trees = HistGradientBoostingRegressor(
        max_iter=_ROUNDS, learning_rate=_RATE, early_stopping=False, random_state=0, **shape
    )
    rows = np.flatnonzero(taught)
    rows = rows[:: -(-len(rows) // _MOST_ROWS)]
    return np.asarray(trees.fit(features[rows], truth[rows]).predict(features[~taught]))


def filtered(features: Floats, truth: Floats, taught: Mask) -> Floats:
    """A linear estimate for every row, from those that are `taught`. Trees cannot add and subtract."""
    centred = features - features[taught].mean(axis=0)
    gram = centred[taught].T @ centred[taught]
    ridge = np.diag(1e-3 * gram.diagonal() + 1e-9)
    return np.asarray(centred @ np.linalg.solve(gram + ridge, centred[taught].T @ truth[taught]))


def rank(features: Floats, is_event: Mask, taught: Mask) -> Floats:
    """How likely a rare event is in each row that is not `taught`."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    events, others = (np.flatnonzero(taught & each) for each in (is_event, ~is_event))
    if not len(events) or not len(others):
        return np.zeros(np.count_nonzero(~taught))
    rows = np.append(events, others[:: -(-len(others) // _MOST_ROWS)])
    trees = HistGradientBoostingClassifier(
        max_iter=_ROUNDS, learning_rate=_RATE, l2_regularization=1.0, early_stopping=False, random_state=0
    )
    return np.asarray(trees.fit(features[rows], is_event[rows]).decision_function(features[~taught]))


def share_found(scores: Floats, is_event: Mask) -> float:
    """With k events, the share of the k highest scores that are events: their F1."""
    count = int(is_event.sum())
    shuffled = np.random.default_rng(0).permutation(len(scores))  # so that ties favour no time
    return (
        float(is_event[shuffled[np.argsort(-scores[shuffled], kind="stable")[:count]]].mean())
        if count
        else 0.0
    )
