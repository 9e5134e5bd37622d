"""A check moves the battery in legs of its own choosing, so that the law's answers prove nothing."""

from dataclasses import dataclass

from hil_controller.safety.commands import Window
from hil_controller.safety.trail import MOVE_KW, Point


@dataclass(slots=True, kw_only=True)
class Leg:
    level_kw: float
    points: list[Point]  # from the last one before the level came into force

    def follow(self, point: Point, window: Window, dead_band_kw: float) -> None:
        # The guard may still be passing through zero, or waiting for a slow inverter.
        allowed_kw = min(max(self.level_kw, window.min_kw), window.max_kw)
        if len(self.points) > 1 or abs(point.setpoint_kw - allowed_kw) <= max(dead_band_kw, MOVE_KW):
            self.points.append(point)
        else:
            self.points = [point]

    @property
    def age_s(self) -> float:
        return self.points[-1].time_s - self.points[0].time_s
