"""A load beyond the battery's power shows as a bump on the meter. Decoys are false ones, to hide it among.

They come at random, whatever the household does: a rate that followed the load would show an empty house.
"""

import numpy as np

from hil_controller.control.arrays import smoothing
from hil_controller.control.law import Floats, LawState, Observation
from hil_controller.control.memory import Part

MOST_KW = 2.0

_PER_H = 0.2  # times the weight
_MOST_PER_H = 4.0
_MEAN_S = 120.0
_MEDIAN_KW = 0.6
_SPREAD = 0.7  # of the height's logarithm


class Decoys(Part):
    KEPT = ("height_kw",)

    def __init__(self, homes: int, period_s: float) -> None:
        self._period_h = period_s / 3600
        self._ending = smoothing(period_s, _MEAN_S)
        self.height_kw = np.zeros(homes)

    def accepts(self, kept: LawState) -> bool:
        height_kw = np.asarray(kept["height_kw"], np.float64)
        return bool(np.all((height_kw >= 0) & (height_kw <= MOST_KW)))

    def are_wanted(self, seen: Observation) -> bool:
        """False where `offset_kw` would give zero and change nothing."""
        may_start = np.count_nonzero(seen.privacy_weight * (seen.service_weight == 0))
        return bool(may_start or np.count_nonzero(self.height_kw))

    def offset_kw(self, seen: Observation, room_kw: Floats) -> Floats:
        """None while the home serves a fleet, which could not cancel them in time.

        Nor beyond `room_kw`: a battery at its limit would pass the true load on to the meter.
        """
        chance = 1.0 - seen.mask_uniform  # the mask takes the draws at the other end
        starting = np.minimum(_PER_H * seen.privacy_weight, _MOST_PER_H) * self._period_h
        drawn_kw = np.minimum(_MEDIAN_KW * np.exp(_SPREAD * seen.mask_normal), MOST_KW)
        height_kw = np.where(
            self.height_kw > 0, self.height_kw * (chance > self._ending), drawn_kw * (chance < starting)
        )
        may_go_on = (seen.privacy_weight > 0) & (seen.service_weight == 0) & (height_kw <= room_kw)
        self.height_kw = height_kw * may_go_on
        return np.asarray(self.height_kw)
