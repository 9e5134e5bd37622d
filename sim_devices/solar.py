"""Solar panels on an inverter's DC side, which share its AC rating with the battery."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Solar:
    available_kw: Callable[[float], float]  # what the panels could give, by elapsed seconds
    ac_rating_kw: float
    curtails: bool = False  # under external control they give no more than the battery is charged with

    def __post_init__(self) -> None:
        if not 0 < self.ac_rating_kw < math.inf:
            raise ValueError("ac_rating_kw must be above 0")

    def sun_kw(self, time_s: float) -> float:
        """In whole watts, as a register shows it."""
        return round(max(0.0, self.available_kw(time_s)), 3)

    def produced_kw(self, time_s: float, battery_kw: float, cap_kw: float) -> float:
        """The battery comes first, so a discharge can push the panels out of the AC rating."""
        return max(0.0, min(self.sun_kw(time_s), cap_kw, self.ac_rating_kw + battery_kw))
