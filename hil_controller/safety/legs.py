"""A check moves the battery in legs of its own choosing, so that the law's answers prove nothing."""

from dataclasses import dataclass

from hil_controller.safety.commands import Window
from hil_controller.safety.guard import GuardSettings
from hil_controller.safety.trail import MOVE_KW, NOISE_KW, Point

_LONGEST_WAIT_S = 6.0


@dataclass(slots=True, kw_only=True)
class Leg:
    level_kw: float
    points: list[Point]  # from the last one before the level came into force
    waited_s: float = 0.0

    def follow(self, point: Point, window: Window, guard: GuardSettings) -> None:
        """The guard may be passing through zero, or waiting for a slow inverter, or never allow the level."""
        allowed_kw = min(max(self.level_kw, window.min_kw), window.max_kw)
        is_in_force = abs(point.setpoint_kw - allowed_kw) <= max(guard.dead_band_kw, MOVE_KW)
        longest_wait_s = _LONGEST_WAIT_S + 2 * guard.min_write_interval_s + guard.zero_dwell_s
        if len(self.points) > 1 or is_in_force or self.waited_s >= longest_wait_s:
            self.points.append(point)
            return
        # The guard may want the battery to settle at zero, which takes a slow ramp long.
        (before,) = self.points
        if abs(before.battery_kw) - abs(point.battery_kw) <= NOISE_KW:
            self.waited_s += point.time_s - before.time_s
        self.points = [point]

    @property
    def age_s(self) -> float:
        return self.points[-1].time_s - self.points[0].time_s
