"""A meter that answers, but with an old reading."""

from dataclasses import dataclass

METER_ANSWER_S = 6.0
METER_STILL_S = 10.0
LIVELY_AFTER_CHANGES = 5
CLEAR_MOVE_KW = 0.25
STEADY_KW = 0.03
FLICKER_KW = 0.003


@dataclass(slots=True, kw_only=True)
class FrozenMeterWatch:
    """A steady reading proves nothing by itself: the meter must have had a reason to move."""

    points: tuple[float, ...] = ()
    vital_changes: int = 0
    restless_changes: int = 0  # of the power, in quick succession, that a steady battery did not cause
    still_since_s: float = 0.0
    battery_then_kw: float | None = None
    moved_since_s: float | None = None

    def update(
        self, now_s: float, grid_kw: float, vital_signs: tuple[float, ...], battery_kw: float | None
    ) -> bool:
        points = (grid_kw, *vital_signs)
        if points != self.points:
            self.vital_changes += points[1:] != self.points[1:]
            self._count_restlessness(now_s, grid_kw, battery_kw)
            self.points, self.still_since_s, self.battery_then_kw = points, now_s, battery_kw
            self.moved_since_s = None
            return False
        if self.battery_then_kw is None:
            self.battery_then_kw = battery_kw
        elif battery_kw is not None and abs(battery_kw - self.battery_then_kw) > CLEAR_MOVE_KW:
            self.moved_since_s = now_s if self.moved_since_s is None else self.moved_since_s
        lively = max(self.vital_changes, self.restless_changes) >= LIVELY_AFTER_CHANGES
        return (lively and now_s - self.still_since_s >= METER_STILL_S) or (
            self.moved_since_s is not None and now_s - self.moved_since_s >= METER_ANSWER_S
        )

    def _count_restlessness(self, now_s: float, grid_kw: float, battery_kw: float | None) -> None:
        """A battery at its limit cannot move to expose a freeze, so the load's own flicker must.

        A false alarm clears itself, since the zero that follows moves the meter.
        """
        then_kw = self.battery_then_kw
        if (
            battery_kw is None
            or then_kw is None
            or abs(battery_kw) < CLEAR_MOVE_KW
            or abs(battery_kw - then_kw) > STEADY_KW
            or now_s - self.still_since_s > METER_ANSWER_S
        ):
            self.restless_changes = 0
        elif abs(grid_kw - self.points[0]) > FLICKER_KW + 2 * abs(battery_kw - then_kw):
            self.restless_changes += 1
