"""Small array operations. For one home their cost is all call overhead, so they avoid numpy's wrappers."""

import math

import numpy as np
from numpy.typing import NDArray

from hil_controller.control.law import Floats

Indices = NDArray[np.intp]


def clamp(value: Floats, low: Floats | float, high: Floats | float) -> Floats:
    return np.minimum(np.maximum(value, low), high)


def push(history: Floats, newest: Floats) -> None:
    """Row 0 of a history is the newest value of each home, row 1 the one before, and so on."""
    history[1:] = history[:-1]
    history[0] = newest


def through_zero(setpoint_kw: Floats, commanded_kw: Floats) -> Floats:
    """Zero in place of a setpoint that would reverse the one in force."""
    return np.where(np.sign(commanded_kw) * setpoint_kw < 0.0, 0.0, setpoint_kw)


def smoothing(period_s: float, time_constant_s: float) -> float:
    """The share of the remaining distance that a first-order lag covers in one period."""
    return -math.expm1(-period_s / time_constant_s) if time_constant_s > 0.0 else 1.0


def nearest_zero(first: Floats, second: Floats) -> Floats:
    """The smaller in size where the signs agree, and zero where they differ."""
    return clamp(first, np.minimum(second, 0.0), np.maximum(second, 0.0))
