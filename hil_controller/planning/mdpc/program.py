"""A linear program, put together block by block and solved by HiGHS."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse

from hil_controller.control.arrays import Indices
from hil_controller.control.law import Floats


class SolverError(RuntimeError):
    pass


class Program:
    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []
        self._entries: list[Floats] = []

    def variables(self, cost: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = np.inf) -> Indices:
        return _append(self._columns, cost, low, high)

    def constraints(self, low: ArrayLike, high: ArrayLike) -> Indices:
        """Each holds a sum of terms between `low` and `high`."""
        return _append(self._rows, low, high)

    def terms(self, constraints: Indices, variables: Indices, factor: ArrayLike) -> None:
        self._entries.append(_table(constraints, variables, factor))

    def minimise(self) -> Floats:
        cost, low, high = np.hstack(self._columns)
        rows = np.hstack(self._rows)
        row, column, factor = np.hstack(self._entries)
        places = row.astype(np.int32), column.astype(np.int32)
        matrix = sparse.csc_array((factor, places), shape=(rows.shape[1], len(cost)))
        # Unlike linprog, milp takes constraints with two bounds.
        result = optimize.milp(
            cost,
            bounds=optimize.Bounds(low, high),
            constraints=optimize.LinearConstraint(matrix, *rows),
        )
        if not result.success:
            raise SolverError(result.message)
        return np.asarray(result.x)


def _table(*fields: ArrayLike) -> Floats:
    return np.array(np.broadcast_arrays(*fields), dtype=float).reshape(len(fields), -1)


def _append(blocks: list[Floats], *fields: ArrayLike) -> Indices:
    first = sum(block.shape[1] for block in blocks)
    blocks.append(_table(*fields))
    return np.arange(first, first + blocks[-1].shape[1]).reshape(np.broadcast(*fields).shape)
