"""What a meter gives away although its MI is low: the appliance steps that a filter reads back."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil_controller.control.law import Floats

STEP_KW = 0.3
CLIPS_KW = (0.02, 0.05, 0.1, 0.3, 1.0)
_NEAREST = 7


def block_means(series: Floats, ticks: int) -> Floats:
    """Means of successive blocks along the last axis; a last, short block is dropped."""
    blocks = series.shape[-1] // ticks
    means: Floats = series[..., : blocks * ticks].reshape(*series.shape[:-1], blocks, ticks).mean(axis=-1)
    return means if ticks > 1 else series


def steps_recovered_percent(load_kw: Floats, residual_kw: Floats) -> float | None:
    """The share of load steps that the best of five linear adversaries finds, with the right sign.

    Both are (homes, readings). The residual is the grid load less the schedule and the request's share.
    The adversary learns on half of the homes and is scored on the others. None without steps or two homes.
    """
    homes, readings = load_kw.shape
    if homes < 2 or readings < _NEAREST:
        return None
    side = _NEAREST // 2
    changes_kw = np.diff(load_kw, axis=1)[:, side - 1 : readings - 1 - side]
    steps = int((np.abs(changes_kw) > STEP_KW).sum())
    if steps == 0:
        return None
    halves = (slice(0, homes // 2), slice(homes // 2, homes))
    found = []
    for clip_kw in CLIPS_KW:
        hits = 0
        for known, unknown in (halves, halves[::-1]):
            weights = _fit(residual_kw[known], changes_kw[known], clip_kw)
            guesses_kw = np.concatenate([_features(home, clip_kw) @ weights for home in residual_kw[unknown]])
            hits += _hits(guesses_kw, changes_kw[unknown].ravel())
        found.append(hits)
    return 100.0 * max(found) / steps


def _features(residual_kw: Floats, clip_kw: float) -> Floats:
    nearest = sliding_window_view(residual_kw, _NEAREST)
    return np.hstack([nearest, np.clip(nearest, -clip_kw, clip_kw)])


def _fit(residuals_kw: Floats, changes_kw: Floats, clip_kw: float) -> Floats:
    gram, moments = np.zeros((2 * _NEAREST, 2 * _NEAREST)), np.zeros(2 * _NEAREST)
    for residual_kw, change_kw in zip(residuals_kw, changes_kw, strict=True):
        features = _features(residual_kw, clip_kw)
        gram += features.T @ features
        moments += change_kw @ features
    return np.linalg.lstsq(gram, moments, rcond=1e-12)[0].astype(np.float64)


def _hits(guesses_kw: Floats, changes_kw: Floats) -> int:
    steps = int((np.abs(changes_kw) > STEP_KW).sum())
    if steps == 0:
        return 0
    largest = np.argpartition(np.abs(guesses_kw), -steps)[-steps:]
    return int((np.sign(guesses_kw[largest]) * changes_kw[largest] > STEP_KW).sum())
