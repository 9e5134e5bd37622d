"""The two lags that decide stability, estimated from ordinary operation."""

import math

import numpy as np

from hil_controller.control.arrays import clamp, push, smoothing
from hil_controller.control.law import Floats
from hil_controller.control.memory import Part

EARLIEST_METER_S = 3.0
LATEST_METER_S = 6.0
LONGEST_DELAY_S = 6.0
_MAX_TICKS = 12  # bounds the work at very short periods
_MOVE_KW = 0.06  # a smaller move of the battery is lost in noise, and teaches nothing
_NOISE_KW = 0.03
_RETENTION = 0.99  # per informative tick, so that a quiet night forgets nothing


def _ticks(span_s: float, period_s: float) -> int:
    return min(math.ceil(span_s / period_s), _MAX_TICKS)


class MeterAlignment(Part):
    """Finds how much later the meter reads than the inverter, and subtracts readings of the same moment.

    A household's load mostly stands still. Under a wrong lag each move of the battery shows as two jumps
    of the load, so the lag with the fewest jumps wins. One move is enough to tell.
    """

    KEPT = ("grid_kw", "battery_kw", "jumps", "primed")

    def __init__(self, homes: int, period_s: float, lag_s: float | None) -> None:
        if lag_s is None:
            halves = np.arange(
                -2 * _ticks(EARLIEST_METER_S, period_s), 2 * _ticks(LATEST_METER_S, period_s) + 1
            )
            # Ties go to the first: whole ticks before halves, late before early, short before long.
            lags = np.array(sorted(halves, key=lambda half: (half % 2, half < 0, abs(half)))) / 2.0
        else:
            lags = np.array([clamp(np.array(lag_s / period_s), -4 * _MAX_TICKS, 4 * _MAX_TICKS)])
        self._lags = lags
        self._grid_taps = _interpolation(np.maximum(-lags, 0.0))
        self._battery_taps = _interpolation(np.maximum(lags, 0.0))
        self._homes = np.arange(homes)
        self.grid_kw = np.zeros((self._grid_taps.shape[1] + 1, homes))
        self.battery_kw = np.zeros((self._battery_taps.shape[1] + 1, homes))
        self.jumps = np.zeros((len(lags), homes))
        self.primed = np.zeros(1, np.bool_)
        self.rebuild()

    def rebuild(self) -> None:
        best = self.jumps.argmin(axis=0)
        self.lag_ticks: Floats = self._lags[best]
        self._grid_weights = self._grid_taps[best].T
        self._battery_weights = self._battery_taps[best].T

    def interrupt(self) -> None:
        self.primed[0] = False

    def load_kw(self, grid_kw: Floats, battery_kw: Floats) -> Floats:
        if not self.primed[0]:
            self.grid_kw[:], self.battery_kw[:], self.primed[0] = grid_kw, battery_kw, True
        push(self.grid_kw, grid_kw)
        push(self.battery_kw, battery_kw)
        battery_moves = self.battery_kw[:-1] - self.battery_kw[1:]
        informative = np.abs(battery_moves).max(axis=0) > _MOVE_KW
        if informative.any():
            grid_moves = self.grid_kw[:-1] - self.grid_kw[1:]
            jumps = np.abs(self._grid_taps @ grid_moves - self._battery_taps @ battery_moves)
            self.jumps = np.where(
                informative, _RETENTION * self.jumps + np.sqrt(jumps + _NOISE_KW), self.jumps
            )
            self.rebuild()
        load_kw: Floats = (self._grid_weights * self.grid_kw[:-1]).sum(axis=0) - (
            self._battery_weights * self.battery_kw[:-1]
        ).sum(axis=0)
        return load_kw


def _interpolation(ages: Floats) -> Floats:
    """One row of weights on a history for each age in ticks."""
    return np.maximum(1.0 - np.abs(ages[:, None] - np.arange(math.ceil(ages.max()) + 1)), 0.0)


class InverterResponse(Part):
    """Fits a delay and a first-order lag: p[k] - p[k-1] = rate (command[k - delay] - p[k-1])."""

    KEPT = ("commands_kw", "battery_kw", "gap_squares", "products", "move_squares", "primed")

    def __init__(self, homes: int, period_s: float, response_s: float | None) -> None:
        delays = _ticks(LONGEST_DELAY_S, period_s) + 1
        self._homes = np.arange(homes)
        self.commands_kw = np.zeros((delays, homes))
        self.battery_kw = np.zeros(homes)
        self.gap_squares = np.full((delays, homes), 1e-3)
        self.products = np.zeros((delays, homes))
        self.move_squares = np.full(homes, 1e-3)
        self.primed = np.zeros(1, np.bool_)
        self._is_given = response_s is not None
        # One figure cannot tell delay from lag. Taking at most one period as lag never overdrives.
        ticks = (response_s or 0.0) / period_s
        delay = min(max(math.ceil(ticks - 1.0), 0), delays - 1)
        self.products[delay] = 1e-3 * (smoothing(1.0, min(ticks - delay, 1.0)) if ticks > 1.0 else 1.0)
        self.move_squares[:] = self.products[delay] ** 2 / 1e-3
        self.rebuild()

    def rebuild(self) -> None:
        rates = np.maximum(self.products, 0.0) / self.gap_squares
        explained = rates * self.products
        self.delay_ticks = explained.argmax(axis=0)
        self.rate: Floats = clamp(rates[self.delay_ticks, self._homes], 0.1, 1.0)
        self.fit: Floats = explained[self.delay_ticks, self._homes] / self.move_squares  # 0 to 1

    def interrupt(self) -> None:
        self.primed[0] = False

    def observe(self, commanded_kw: Floats, battery_kw: Floats) -> None:
        if not self.primed[0]:
            self.commands_kw[:], self.battery_kw[:], self.primed[0] = commanded_kw, battery_kw, True
        push(self.commands_kw, commanded_kw)
        move_kw = battery_kw - self.battery_kw
        informative = np.abs(move_kw) > _MOVE_KW
        if not self._is_given and informative.any():
            gaps_kw = (self.commands_kw - self.battery_kw) * informative
            retention = np.where(informative, _RETENTION, 1.0)
            self.gap_squares = retention * self.gap_squares + gaps_kw * gaps_kw + 1e-6 * informative
            self.products = retention * self.products + gaps_kw * move_kw
            self.move_squares = retention * self.move_squares + move_kw * move_kw * informative
            self.rebuild()
        self.battery_kw[:] = battery_kw
