"""Measured mutual information between two finished series, by plain counting."""

import numpy as np

from hil_controller.control.arrays import Indices
from hil_controller.control.information import BINS
from hil_controller.control.law import Floats


def span_kw(load_kw: Floats, schedule_kw: Floats) -> tuple[float, float]:
    """One home's span of bins; its top is the paper's y_max."""
    low_kw = min(float(load_kw.min()), 0.0)
    return low_kw, max(float(load_kw.max()), float(schedule_kw.max()) + 1.0, low_kw + 1.0)


def binned(power_kw: Floats, span: tuple[float, float], *, widen: bool = False) -> Indices:
    """Values outside the span fall in the edge bins; with `widen`, in further bins of the same width."""
    position = np.floor((power_kw - span[0]) / (span[1] - span[0]) * BINS)
    return (position - position.min() if widen else np.clip(position, 0, BINS - 1)).astype(np.intp)


def iid_information_bit(load_bins: Indices, grid_bins: Indices) -> float:
    joint = _pairs(load_bins, grid_bins)
    return max(_entropy_bit(load_bins) + _entropy_bit(grid_bins) - _entropy_bit(joint), 0.0)


def markov_information_bit(load_bins: Indices, grid_bins: Indices) -> float:
    """I(X[t-1], X[t]; Y[t-1], Y[t]) - I(X[t-1]; Y[t-1])."""
    both = iid_information_bit(_pairs(load_bins[:-1], load_bins[1:]), _pairs(grid_bins[:-1], grid_bins[1:]))
    return both - iid_information_bit(load_bins[:-1], grid_bins[:-1])


def _pairs(first: Indices, second: Indices) -> Indices:
    return first * (int(second.max()) + 1) + second


def _entropy_bit(symbols: Indices) -> float:
    dense = symbols.max() < 8 * len(symbols)
    counts = np.bincount(symbols) if dense else np.unique(symbols, return_counts=True)[1]
    shares = counts[counts > 0] / len(symbols)
    return float(-(shares * np.log2(shares)).sum())
