"""Lowers a loop's gain while it rings."""

import numpy as np

from hil_controller.control.arrays import smoothing
from hil_controller.control.law import Floats
from hil_controller.control.memory import Part

_TURNS_TOLERATED = 2.5
_CUT = 0.7  # of the gain, at each further turn
_LEAST_GAIN = 0.08
_RECOVERY_S = 180.0
_RINGING_BELOW_GAIN, _CALM_ABOVE_GAIN = 0.4, 0.85  # far apart, so that a warning does not flicker


class RingDamper(Part):
    """Counts the turns of a signal that never rests for `rest_s`. A lone step or spike costs nothing."""

    KEPT = ("gain", "extreme_kw", "direction", "moved_at", "turns", "ticks", "is_ringing")

    def __init__(self, homes: int, period_s: float, rest_s: float) -> None:
        self._rest_ticks = max(rest_s / period_s, 2.0)
        self._recovery = smoothing(period_s, max(_RECOVERY_S, 30.0 * period_s))
        self.gain = np.ones(homes)
        self.extreme_kw = np.zeros(homes)  # since the last turn
        self.direction = np.ones(homes)
        self.moved_at = np.full(homes, -1e9)
        self.turns = np.zeros(homes)
        self.ticks = np.zeros(1)
        self.is_ringing = np.zeros(1, np.bool_)  # the first home

    def observe(self, signal_kw: Floats, least_kw: Floats | float, most_kw: Floats | float) -> None:
        """A turn is a retreat of more than `least_kw`. One of more than `most_kw` is not the loop's doing."""
        self.ticks[0] += 1.0
        retreat_kw = (self.extreme_kw - signal_kw) * self.direction
        turned = retreat_kw > least_kw
        np.copyto(self.extreme_kw, signal_kw, where=turned | (retreat_kw < 0.0))
        self.gain += self._recovery * (1.0 - self.gain)
        if np.count_nonzero(turned):
            rested = (self.ticks - self.moved_at) / self._rest_ticks
            counts = turned & (rested <= 1.0) & (retreat_kw <= most_kw)
            self.turns = np.where(turned, self.turns / (1.1 + 0.25 * rested) + counts, self.turns)
            rings = counts & (self.turns > _TURNS_TOLERATED)
            self.gain = np.where(rings, np.maximum(_CUT * self.gain, _LEAST_GAIN), self.gain)
            self.direction = np.where(turned, -self.direction, self.direction)
        self.is_ringing[0] = self.gain[0] < (_CALM_ABOVE_GAIN if self.is_ringing[0] else _RINGING_BELOW_GAIN)
        np.copyto(self.moved_at, self.ticks, where=turned | (retreat_kw < -0.5 * least_kw))
