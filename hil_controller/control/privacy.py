"""The three defences that `privacy_weight` scales: the secret mask, payback, and the binary MI term."""

import math

import numpy as np
from numpy.typing import NDArray

from hil_controller.control.arrays import clamp, smoothing
from hil_controller.control.information import InformationWindow
from hil_controller.control.law import Floats, Observation
from hil_controller.control.memory import Part

REACH_KW = 0.12  # times the root of the weight: the most that all three together move the grid load

_REDRAW_S = 10.0
_MASK_SMOOTHING_S = 35.0  # twice over, so that the fleet can cancel the sum of its masks
_MASK_MEMORY_S = 120.0  # what lasts longer is taken out: it would hide no step, and drain the battery
_MASK_DRIVE = 2.2
_BUSY_FLEET_KW = 0.06  # the fleet's error, over the root of its size, that calls for the whole mask
_LEAST_MASK_SHARE = 0.4
_NOISE_MEMORY_S = 900.0
_PAYBACK_PER_S = 0.003  # times the weight
_MOST_PAYBACK_PER_S = 0.1
_MOST_DEBT_KWS = 6.0
_MI_PRICE_KW2_PER_BIT = 2.5e-4  # times the weight to the power 1.5
_BIN_MARGIN = 0.05  # of a bin's width: a grid load on the very edge would fall on either side


class PrivacyDefences(Part):
    KEPT = ("stages", "debt_kws", "planned_kw", "fleet_noise_kw2", "primed")

    def __init__(self, window: InformationWindow, period_s: float, hold_s: float) -> None:
        homes = len(window.width_kw)
        self._window = window
        self._period_s = period_s
        self._redraw = smoothing(period_s, _REDRAW_S)
        times_s = (_MASK_SMOOTHING_S, _MASK_SMOOTHING_S, _MASK_MEMORY_S)
        self._stage_rates = np.array([[smoothing(period_s, time_s)] for time_s in times_s])
        # Paying faster than a slow inverter can follow would overshoot.
        self._most_payback_per_s = min(_MOST_PAYBACK_PER_S, 0.25 / hold_s)
        margin_kw = _BIN_MARGIN * window.width_kw[:, None]
        self._floors_kw = window.lower_edges_kw + margin_kw
        self._ceilings_kw = window.lower_edges_kw + (window.width_kw[:, None] - margin_kw)
        self._floors_kw[:, 0], self._ceilings_kw[:, -1] = -math.inf, math.inf
        self._noise_rate = smoothing(period_s, _NOISE_MEMORY_S)
        self._homes = np.arange(homes)
        self.stages = np.zeros((4, homes))  # the secret draw, then each filter's output
        self.debt_kws = np.zeros(homes)
        self.planned_kw = np.zeros(homes)
        self.fleet_noise_kw2 = np.full(homes, _BUSY_FLEET_KW**2)
        self.primed = np.zeros(1, np.bool_)

    def interrupt(self) -> None:
        self.primed[0] = False

    def offset_kw(self, seen: Observation, load_kw: Floats, served_kw: Floats) -> Floats:
        """What to add to `served_kw`, the grid load that schedule and service ask for."""
        window, weight = self._window, seen.privacy_weight
        load_bin = window.bin_of(load_kw)
        window.record(load_bin, window.bin_of(seen.grid_kw))
        if not np.count_nonzero(weight):
            self.primed[0] = False
            return np.zeros_like(weight)
        root = np.sqrt(weight)
        reach_kw = REACH_KW * root
        wanted_kw = served_kw + reach_kw * self._mask_share(seen) * self._mask(seen)

        # The binary program, solved exactly by trying the nearest point of every bin.
        reachable_kw = clamp(wanted_kw, load_kw + seen.min_power_kw, load_kw + seen.max_power_kw)[:, None]
        shifts_kw = clamp(reachable_kw, self._floors_kw, self._ceilings_kw) - reachable_kw
        joint, grid = window.smoothed_counts(load_bin)
        costs = shifts_kw * shifts_kw + (_MI_PRICE_KW2_PER_BIT * weight * root)[:, None] * np.log2(
            joint / grid
        )
        costs[np.abs(shifts_kw + (wanted_kw - served_kw)[:, None]) > reach_kw[:, None]] = math.inf
        chosen = costs.argmin(axis=1)
        offset_kw = (
            wanted_kw - served_kw + shifts_kw[self._homes, chosen] * (costs[self._homes, chosen] < math.inf)
        )

        payback_kw = self._payback_kw(seen, reachable_kw[:, 0] == wanted_kw)
        self.planned_kw = served_kw + offset_kw
        return clamp(offset_kw - payback_kw, -reach_kw, reach_kw)

    def _mask(self, seen: Observation) -> Floats:
        """Between -1 and 1, with most of its power at periods of two to ten minutes."""
        stages = self.stages
        np.copyto(stages[0], seen.mask_normal, where=seen.mask_uniform < self._redraw)
        stages[1:] += self._stage_rates * (stages[:-1] - stages[1:])
        mask: Floats = np.tanh(_MASK_DRIVE * (stages[2] - stages[3]))
        return mask

    def _mask_share(self, seen: Observation) -> Floats:
        """Smaller in a calm fleet, where there are few steps to hide and masks would be most of the error.

        It goes by the broadcast, which is public. Going by the home's own load would show when it is empty.
        """
        error_kw = clamp(seen.error_kw / np.sqrt(seen.fleet_size), -1.0, 1.0)
        noise_kw2 = _BUSY_FLEET_KW**2 + seen.service_weight * (error_kw * error_kw - _BUSY_FLEET_KW**2)
        self.fleet_noise_kw2 += self._noise_rate * (noise_kw2 - self.fleet_noise_kw2)
        return clamp(np.sqrt(self.fleet_noise_kw2) / _BUSY_FLEET_KW, _LEAST_MASK_SHARE, 1.0)

    def _payback_kw(self, seen: Observation, can_follow: NDArray[np.bool_]) -> Floats:
        """Repay the energy that a load step left on the meter. A saturated battery owes nothing."""
        if self.primed[0]:
            debt_kws = self.debt_kws + (seen.grid_kw - self.planned_kw) * self._period_s
            self.debt_kws = clamp(debt_kws, -_MOST_DEBT_KWS, _MOST_DEBT_KWS) * can_follow
        else:
            self.debt_kws[:], self.primed[0] = 0.0, True
        return self.debt_kws * np.minimum(_PAYBACK_PER_S * seen.privacy_weight, self._most_payback_per_s)
