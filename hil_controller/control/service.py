"""The grid service: a share of the request, and a correction for what the fleet fails to deliver."""

import numpy as np

from hil_controller.control.arrays import Indices, clamp, push, smoothing
from hil_controller.control.law import Floats, Observation
from hil_controller.control.memory import Part

_DEPTH = 20
OUTLAST = 3
FAST = 0.6
SLOW = 0.03
LEAK_S = 600.0


class FleetService(Part):
    KEPT = ("offsets_kw", "excesses_kw", "excess_kw")

    def __init__(self, homes: int, period_s: float, write_interval_s: float, max_service_kw: float) -> None:
        self._limit_kw = max_service_kw
        self._pace = period_s / max(period_s, write_interval_s)
        self._retention = 1.0 - smoothing(period_s, LEAK_S)
        self._homes = np.arange(homes)
        self.offsets_kw = np.zeros((_DEPTH, homes))
        self.excesses_kw = np.zeros((OUTLAST, homes))
        self.excess_kw = np.zeros(homes)

    def interrupt(self) -> None:
        self.offsets_kw[:] = self.excesses_kw[:] = self.excess_kw[:] = 0.0

    def offset_kw(self, seen: Observation, is_new: Floats, delay_ticks: Indices) -> Floats:
        limit_kw = self._limit_kw
        share_kw = clamp(seen.request_kw / seen.fleet_size, -limit_kw, limit_kw)
        error_kw = clamp(seen.error_kw / seen.fleet_size, -2.0 * limit_kw, 2.0 * limit_kw)
        measured_kw = error_kw + share_kw - self.offsets_kw[delay_ticks, self._homes]
        push(self.excesses_kw, np.where(is_new, measured_kw, self.excesses_kw[0]))
        lasting_kw = clamp(self.excess_kw, self.excesses_kw.min(axis=0), self.excesses_kw.max(axis=0))
        change_kw = FAST * (lasting_kw - self.excess_kw) + SLOW * (measured_kw - self.excess_kw)
        change_kw = clamp(change_kw, np.minimum(error_kw, 0.0), np.maximum(error_kw, 0.0))
        excess_kw = self._retention * self.excess_kw + self._pace * is_new * change_kw
        self.excess_kw = clamp(excess_kw, share_kw - limit_kw, share_kw + limit_kw) * (
            seen.service_weight > 0
        )
        offset_kw = (share_kw - self.excess_kw) * seen.service_weight
        push(self.offsets_kw, offset_kw)
        return offset_kw
