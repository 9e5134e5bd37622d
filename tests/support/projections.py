"""The published step's projection as general solvers take it, and random cases of it."""

import numpy as np
import osqp
from scipy import sparse

from hil_controller.control.information import BINS

WIDTH_KW = 8.0 / BINS
EDGES_KW = np.arange(BINS) * WIDTH_KW
# On (y, z): their own bounds, the simplex's sum, and the coupling. The first bounds change with each case.
ROWS = np.vstack([np.eye(BINS + 1), np.append(0.0, np.ones(BINS)), np.append(1.0, -EDGES_KW)])
LOWER = np.concatenate([np.zeros(BINS + 1), [1.0, 0.0]])
UPPER = np.concatenate([np.ones(BINS + 1), [1.0, WIDTH_KW]])


def random_cases(count, seed=0, spread=0.3):
    """(y, z, low, high): points about `spread` away from the feasible set."""
    random = np.random.default_rng(seed)
    low_kw = random.uniform(0.0, 6.0, count)
    high_kw = np.minimum(low_kw + random.uniform(0.0, 3.3, count) * (random.random(count) > 0.1), 8.0)
    grid_kw = random.uniform(low_kw, high_kw) + 3.0 * spread * random.standard_normal(count)
    shares = random.dirichlet(np.full(BINS, 0.3), count) + spread * random.standard_normal((count, BINS))
    return grid_kw, shares, low_kw, high_kw


class CvxpyProjection:
    """Compiled once; each call only sets the parameters."""

    def __init__(self, **options):
        import cvxpy as cp  # takes seconds, which every worker would otherwise spend on collecting

        self._options = options
        self._point, self._start = cp.Variable(BINS + 1), cp.Parameter(BINS + 1)
        # Stacked and expanded, since cvxpy spends its time on each constraint and not on the solve.
        self._limits = cp.Parameter(2 * len(ROWS))
        cost = cp.sum_squares(self._point) / 2 - self._start @ self._point
        self._problem = cp.Problem(
            cp.Minimize(cost), [np.vstack([ROWS, -ROWS]) @ self._point <= self._limits]
        )

    def __call__(self, grid_kw, shares, low_kw, high_kw):
        self._start.value = np.append(grid_kw, shares)
        self._limits.value = np.concatenate([[high_kw], UPPER[1:], [-low_kw], -LOWER[1:]])
        self._problem.solve(**self._options)
        return self._point.value


class OsqpProjection:
    """Factorised once, and warm-started from the previous solution."""

    def __init__(self):
        self._lower, self._upper = LOWER.copy(), UPPER.copy()
        self._start = np.zeros(BINS + 1)
        self._solver = osqp.OSQP()
        self._solver.setup(
            sparse.csc_matrix(np.eye(BINS + 1)),
            self._start,
            sparse.csc_matrix(ROWS),
            self._lower,
            self._upper,
            verbose=False,
            warm_starting=True,
        )

    def __call__(self, grid_kw, shares, low_kw, high_kw):
        self._start[0], self._start[1:] = grid_kw, shares
        self._lower[0], self._upper[0] = low_kw, high_kw
        self._solver.update(q=-self._start, l=self._lower, u=self._upper)
        return self._solver.solve(raise_error=False).x
