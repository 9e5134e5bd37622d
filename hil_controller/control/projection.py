"""The exact projection of the published step onto its feasible set."""

import numpy as np

from hil_controller.control.arrays import clamp
from hil_controller.control.law import Floats

_TOLERANCE_KW = 1e-10
_MAX_ITERATIONS = 100


def project_simplex(points: Floats) -> Floats:
    """The nearest point of the probability simplex to each row."""
    descending = np.sort(points, axis=1)[:, ::-1]
    levels = (descending.cumsum(axis=1) - 1.0) / np.arange(1.0, points.shape[1] + 1.0)
    level: Floats = levels.max(axis=1, keepdims=True)
    return np.maximum(points - level, 0.0)


def project(
    grid_kw: Floats, shares: Floats, low_kw: Floats, high_kw: Floats, lower_edges_kw: Floats, width_kw: Floats
) -> tuple[Floats, Floats]:
    """The nearest (y, z) with low <= y <= high, z in the simplex, and z.edges <= y <= z.edges + width.

    Where [low, high] lies outside the bins, y takes its end nearest to them and z the edge bin.

    With a multiplier m on the coupling, y = clamp(y~ - m) and z = simplex(z~ + m edges). The gap
    z.edges - y is piecewise linear and rises with m, so Newton's method inside a bracket ends on the root.
    """
    bottom_kw, top_kw = lower_edges_kw[:, 0], lower_edges_kw[:, -1] + width_kw
    floor_kw, ceiling_kw = clamp(low_kw, bottom_kw, top_kw), clamp(high_kw, bottom_kw, top_kw)
    y = clamp(grid_kw, floor_kw, ceiling_kw)
    z = project_simplex(shares)
    gap = (z * lower_edges_kw).sum(axis=1) - y
    wanted_gap = clamp(gap, -width_kw, 0.0)
    miss = gap - wanted_gap
    if np.abs(miss).max() > _TOLERANCE_KW:
        # Beyond this multiplier z is at a vertex and y at a bound.
        reach = (np.ptp(shares, axis=1) + 1.0) / width_kw + np.abs(grid_kw - y) + (top_kw - bottom_kw)
        below, above, multiplier = -reach, reach, np.zeros_like(y)
        for _ in range(_MAX_ITERATIONS):
            unsolved = np.abs(miss) > _TOLERANCE_KW
            if not unsolved.any():
                break
            below = np.where(miss < 0.0, multiplier, below)
            above = np.where(miss > 0.0, multiplier, above)
            slope = _spread(lower_edges_kw, z) + (y == grid_kw - multiplier)
            newton = multiplier - miss / np.maximum(slope, 1e-12)
            trial = np.where((below < newton) & (newton < above), newton, 0.5 * (below + above))
            multiplier = np.where(unsolved, trial, multiplier)
            y = clamp(grid_kw - multiplier, floor_kw, ceiling_kw)
            z = project_simplex(shares + multiplier[:, None] * lower_edges_kw)
            miss = (z * lower_edges_kw).sum(axis=1) - y - wanted_gap
    return clamp(y, low_kw, high_kw), z


def _spread(edges_kw: Floats, shares: Floats) -> Floats:
    """d(z.edges)/dm: the sum of squares, about their mean, of the edges whose share is positive."""
    active = shares > 0.0
    edges = edges_kw * active
    spread: Floats = (edges * edges).sum(axis=1) - edges.sum(axis=1) ** 2 / active.sum(axis=1)
    return spread
