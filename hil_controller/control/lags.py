"""The two lags that decide stability, estimated from ordinary operation."""

import math

import numpy as np

from hil_controller.control.arrays import clamp, push, smoothing
from hil_controller.control.law import Floats
from hil_controller.control.memory import Part

EARLIEST_METER_S = 5.0
LATEST_METER_S = 10.0
SLOWEST_REFRESH_S = 5.0
LONGEST_DELAY_S = 6.0
_MAX_TICKS = 12  # bounds the work at very short periods
_HALVES_UP_TO_TICKS = 4
_MOVE_KW = 0.1  # a smaller move of the battery is lost in noise, and teaches nothing
_NOISE_KW = 0.06
_MOST_DOUBT = 40.0  # against any lag: a few moves overturn it when a device changes its ways
_HALF_HANDICAP = 0.01  # interpolation averages noise, which proves nothing
_RETENTION = 0.995  # for each tick that teaches something, so that a quiet night forgets nothing
_PRIOR_KW2 = 1e-3
_SCEPTICISM_KW2 = 0.1  # a small move or two can fit any model by chance
_BIAS_TIME_S = 4.0
_BIAS_IGNORED_KW = 0.03
_BIAS_LIMIT_KW = 0.25  # beyond this an inverter is not inaccurate but limited, or disobedient


def _ticks(span_s: float, period_s: float) -> int:
    return min(math.ceil(span_s / period_s), _MAX_TICKS)


class MeterAlignment(Part):
    """Finds how much later the meter reads than the inverter, and subtracts readings of the same moment.

    A household's load mostly stands still. Under a wrong lag each move of the battery shows as two jumps
    of the load, so the lag with the fewest jumps wins. One move is enough to tell. A meter that repeats
    its last reading has probably not refreshed, so for a few seconds the load is taken to be unchanged.
    """

    KEPT = ("readings_kw", "repeats", "loads_kw", "doubts", "primed")

    def __init__(self, homes: int, period_s: float, lag_s: float | None) -> None:
        lags = _candidate_lags(period_s) if lag_s is None else np.array([lag_s / period_s])
        self._lags = clamp(lags, -_MAX_TICKS, _MAX_TICKS)
        self._most_repeats = min(math.ceil(SLOWEST_REFRESH_S / period_s) - 1, _MAX_TICKS)
        depth = max(math.ceil(np.abs(self._lags).max()), _ticks(LATEST_METER_S, period_s)) + 1
        # For each lag, the weights on the history that give grid minus battery. Only the battery is ever
        # interpolated: smoothing the grid's readings would smooth the load, and flatter that lag.
        self._grid_ages = np.ceil(np.maximum(-self._lags, 0.0)).astype(np.intp)
        ages = np.stack([self._grid_ages, self._grid_ages + self._lags], axis=1)
        weights = np.maximum(1.0 - np.abs(ages[:, None, :] - np.arange(depth)[:, None]), 0.0)
        self._taps = (weights * (1.0, -1.0)).reshape(len(lags), -1)
        self._handicaps = _HALF_HANDICAP * (self._lags % 1.0 > 0.0)[:, None]
        self._homes = np.arange(homes)
        self.readings_kw = np.zeros((depth, 2, homes))  # newest first; grid, then battery
        self.repeats = np.zeros((self._grid_ages.max() + 1, homes))  # of the meter's reading, at each age
        self.loads_kw = np.zeros((len(lags), homes))  # the load under each lag
        self.doubts = np.zeros((len(lags), homes))
        self.primed = np.zeros(1, np.bool_)
        self.battery_range_kw = np.zeros(homes)  # how far the battery has moved within the history
        self.rebuild()

    def rebuild(self) -> None:
        self._best = self.doubts.argmin(axis=0)
        self.lag_ticks: Floats = self._lags[self._best]

    def interrupt(self) -> None:
        self.primed[0] = False

    def load_kw(self, grid_kw: Floats, battery_kw: Floats) -> Floats:
        history = self.readings_kw
        history[1:] = history[:-1]
        history[0, 0], history[0, 1] = grid_kw, battery_kw
        if not self.primed[0]:
            history[1:], self.repeats[:], self.primed[0] = history[0], 0.0, True
            self.loads_kw[:] = grid_kw - battery_kw
        push(self.repeats, (self.repeats[0] + 1.0) * (grid_kw == history[1, 0]))
        is_stale = (self.repeats > 0.0) & (self.repeats <= self._most_repeats)
        loads_kw = self._taps @ history.reshape(-1, len(grid_kw))
        np.copyto(loads_kw, self.loads_kw, where=is_stale.take(self._grid_ages, axis=0))

        powers_kw = history[:, 1]
        self.battery_range_kw = np.maximum.reduce(powers_kw) - np.minimum.reduce(powers_kw)
        (moving,) = (np.maximum.reduce(np.abs(powers_kw[:-1] - powers_kw[1:])) > _MOVE_KW).nonzero()
        if len(moving):
            # What is beyond the battery's own range is the household's doing, under every lag.
            jumps_kw = np.abs(loads_kw.take(moving, axis=1) - self.loads_kw.take(moving, axis=1))
            jumps_kw = clamp(jumps_kw, _NOISE_KW, self.battery_range_kw[moving])
            # The logarithm makes one large jump cheaper than two halves of it.
            doubts = self.doubts.take(moving, axis=1) + np.log(jumps_kw) + self._handicaps
            self.doubts[:, moving] = np.minimum(doubts - np.minimum.reduce(doubts), _MOST_DOUBT)
            self.rebuild()
        self.loads_kw = loads_kw
        load_kw: Floats = loads_kw[self._best, self._homes]
        return load_kw


def _candidate_lags(period_s: float) -> Floats:
    """In ticks. Ties go to the first: whole ticks before halves, late before early, short before long."""
    halves = range(-2 * _ticks(EARLIEST_METER_S, period_s), 2 * _ticks(LATEST_METER_S, period_s) + 1)
    kept = [half for half in halves if half % 2 == 0 or abs(half) < 2 * _HALVES_UP_TO_TICKS]
    return np.array([half / 2 for half in sorted(kept, key=lambda half: (half % 2, half < 0, abs(half)))])


class InverterResponse(Part):
    """Fits a delay and a first-order lag: p[k] - p[k-1] = rate (command[k - delay] - p[k-1])."""

    KEPT = (
        *("commands_kw", "battery_kw", "heading_kw", "miss_kw", "primed"),
        *("gap_squares", "products", "move_squares"),
    )

    def __init__(self, homes: int, period_s: float, response_s: float | None) -> None:
        delays = _ticks(LONGEST_DELAY_S, period_s) + 1
        self._homes = np.arange(homes)
        self._bias_rate = smoothing(period_s, _BIAS_TIME_S)
        self._is_given = response_s is not None
        self._scepticism_kw2 = 0.0 if self._is_given else _SCEPTICISM_KW2
        self.commands_kw = np.zeros((delays, homes))
        self.battery_kw = np.zeros(homes)
        self.heading_kw = np.zeros(homes)  # the power once the commands under way have had their tick
        self.miss_kw = np.zeros(homes)  # reading minus command, while the command stands still
        self.primed = np.zeros(1, np.bool_)
        # One figure cannot tell delay from lag. Taking at most one period of it as lag never overdrives.
        ticks = (response_s or 0.0) / period_s
        delay = min(max(math.ceil(ticks - 1.0), 0), delays - 1)
        rate = smoothing(1.0, min(ticks - delay, 1.0)) if ticks > 1.0 else 1.0
        self.gap_squares = np.full((delays, homes), _PRIOR_KW2)
        self.products = np.zeros((delays, homes))
        self.products[delay] = _PRIOR_KW2 * rate
        self.move_squares = np.full(homes, _PRIOR_KW2 * rate**2)
        self.rebuild()

    def rebuild(self) -> None:
        rates = np.maximum(self.products, 0.0) / (self.gap_squares + 1e-9)
        explained = rates * self.products
        self.delay_ticks = explained.argmax(axis=0)
        best = self.delay_ticks, self._homes
        self.rate = clamp(rates[best], 0.1, 1.0)
        self.fit: Floats = explained[best] / (self.move_squares + self._scepticism_kw2)  # 0 to 1

    @property
    def bias_kw(self) -> Floats:
        """How much more the inverter delivers than it is asked for."""
        return self.miss_kw - clamp(self.miss_kw, -_BIAS_IGNORED_KW, _BIAS_IGNORED_KW)

    def interrupt(self) -> None:
        self.primed[0] = False

    def observe(self, commanded_kw: Floats, battery_kw: Floats) -> None:
        commands_kw = self.commands_kw
        if not self.primed[0]:
            commands_kw[:] = self.heading_kw[:] = commanded_kw
            self.battery_kw[:], self.miss_kw[:], self.primed[0] = battery_kw, 0.0, True
        push(commands_kw, commanded_kw)
        moving = np.maximum.reduce(commands_kw) - np.minimum.reduce(commands_kw) > _MOVE_KW
        if not self._is_given and np.count_nonzero(moving):
            gaps_kw = (commands_kw - self.battery_kw) * moving
            move_kw = (battery_kw - self.battery_kw) * moving
            retention = np.where(moving, _RETENTION, 1.0)
            self.gap_squares = retention * self.gap_squares + gaps_kw * gaps_kw
            self.products = retention * self.products + gaps_kw * move_kw
            self.move_squares = retention * self.move_squares + move_kw * move_kw
            self.rebuild()
        self.battery_kw[:] = battery_kw
        self.heading_kw += self.rate * (commanded_kw - self.heading_kw)
        miss_kw = battery_kw - commanded_kw
        miss_kw *= np.abs(miss_kw) < _BIAS_LIMIT_KW
        self.miss_kw += (miss_kw - self.miss_kw) * ~moving * self._bias_rate
