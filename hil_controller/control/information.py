"""The privacy term: mutual information (MI) between load and grid load over a sliding window."""

import math

import numpy as np

from hil_controller.control.arrays import Indices, clamp
from hil_controller.control.law import Floats, LawState
from hil_controller.control.memory import Part

BINS = 15
SMOOTHING = 0.1
_CELLS = BINS * BINS


class InformationWindow(Part):
    """Counts of the last `length` pairs (load bin, grid bin) of each home, updated in O(1)."""

    KEPT = ("cells", "recorded")

    def __init__(self, homes: int, length: int, low_kw: float | Floats, high_kw: float | Floats) -> None:
        self.low_kw = np.zeros(homes) + low_kw
        self.width_kw = (high_kw - self.low_kw) / BINS
        if length < 1 or not (self.width_kw > 0.0).all():
            raise ValueError("the MI window needs a positive length, and bins of a positive width")
        self.lower_edges_kw = self.low_kw[:, None] + self.width_kw[:, None] * np.arange(BINS)
        self.total = length + 1 + _CELLS * SMOOTHING  # M
        self.cells = np.zeros((length, homes), np.uint8)  # a ring of load bin x BINS + grid bin
        self.recorded = np.zeros(1, np.int64)
        self._first_row = np.arange(homes) * BINS
        self._first_cell = np.arange(homes) * _CELLS
        self.rebuild()

    def accepts(self, kept: LawState) -> bool:
        return bool(kept["cells"].max() < _CELLS and kept["recorded"][0] >= 0)

    def rebuild(self) -> None:
        homes = len(self._first_row)
        held = self.cells[: self.recorded[0]] + self._first_cell
        counts = np.bincount(held.ravel(), minlength=homes * _CELLS).astype(np.float64)
        self._joint = counts
        self._grid = counts.reshape(homes, BINS, BINS).sum(axis=1).ravel()

    def bin_of(self, power_kw: Floats) -> Indices:
        """Values outside the span fall in the edge bins."""
        return clamp((power_kw - self.low_kw) / self.width_kw, 0.0, BINS - 1.0).astype(np.intp)

    def record(self, load_bin: Indices, grid_bin: Indices) -> None:
        recorded = int(self.recorded[0])
        slot = self.cells[recorded % len(self.cells)]
        if recorded >= len(self.cells):
            self._joint[self._first_cell + slot] -= 1.0
            self._grid[self._first_row + slot % BINS] -= 1.0
        cell = load_bin * BINS + grid_bin
        slot[:] = cell
        self._joint[self._first_cell + cell] += 1.0
        self._grid[self._first_row + grid_bin] += 1.0
        self.recorded[0] = recorded + 1

    def smoothed_counts(self, load_bin: Indices) -> tuple[Floats, Floats]:
        """M a[i, j] and M b[j] for the current load bin i; each is (homes, BINS)."""
        joint = self._joint.reshape(-1, BINS).take(self._first_row + load_bin, axis=0)
        return joint + SMOOTHING, self._grid.reshape(-1, BINS) + BINS * SMOOTHING

    def expansion(self, load_bin: Indices) -> tuple[Floats, Floats]:
        """(linear, quadratic), in bits: I(z) = const + sum(linear z) + sum(quadratic z^2)."""
        joint, grid = self.smoothed_counts(load_bin)
        linear = np.log2(joint * self.total / (grid * joint.sum(axis=1, keepdims=True))) / self.total
        return linear, (1.0 / joint - 1.0 / grid) / (self.total * math.log(2.0))

    def gradient(self, load_bin: Indices, shares: Floats) -> Floats:
        """dI/dz at z = `shares`."""
        linear, quadratic = self.expansion(load_bin)
        return linear + 2.0 * quadratic * shares
