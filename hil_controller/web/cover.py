"""How much of the last day the utility's readings hid the household."""

import msgspec

from hil_controller.control.law import SLOW_METER_S
from hil_controller.home.cover import LEAST_READINGS, Cause, Cover, Tally, in_words
from hil_controller.home.records import TickRecord
from hil_controller.safety.commands import Reason
from hil_controller.web.documents import rounded
from hil_controller.web.energy import last_day

_CAUSES: dict[Reason, Cause | None] = {
    Reason.FOLLOWING: None,
    Reason.THROUGH_ZERO: None,
    Reason.BATTERY_EMPTY: "empty",
    Reason.BATTERY_FULL: "full",
    Reason.POWER_LIMIT: "power",
    Reason.LEARNT_LIMIT: "power",
    Reason.NO_GRID_CHARGING: "cost",
    Reason.CHECKING_SIGN: "check",
    Reason.CHECKING_SECOND_BATTERY: "check",
    Reason.SPARING_WRITES: "slow",
    Reason.WRITE_IN_DOUBT: "slow",
}


class StoredCover(msgspec.Struct, kw_only=True):
    interval_s: float
    hours: dict[int, Tally] = {}


class RecentCover:
    """The last 24 hours of the wall clock. What was counted at another interval is void."""

    def __init__(self, interval_s: float, stored: StoredCover | None) -> None:
        self.stored = (
            stored if stored and stored.interval_s == interval_s else StoredCover(interval_s=interval_s)
        )
        self._cover = Cover(interval_s)

    def count(self, record: TickRecord, duration_h: float, own_mode_kw: float | None) -> None:
        snapshot = record.snapshot
        if snapshot.grid_kw is None or own_mode_kw is None or self.stored.interval_s < SLOW_METER_S:
            return
        level_kw, cause = snapshot.schedule_kw, _CAUSES.get(record.reason, "not_in_control")
        if level_kw is None or not record.controlling:
            level_kw, cause = 0.0, "not_in_control"  # the inverter may be holding zero by itself
        elif snapshot.scheduled_grid_kw(record.load_kw) != level_kw:
            cause = "cost"
        battery_kw, setpoint_kw = snapshot.battery_kw, record.setpoint_kw
        shortfall_kw = 0.0 if battery_kw is None or setpoint_kw is None else battery_kw - setpoint_kw
        ended = self._cover.add(
            snapshot.wall_s, 3600 * duration_h, level_kw, snapshot.grid_kw, cause, own_mode_kw, shortfall_kw
        )
        if ended:
            hour, hours = int(snapshot.wall_s // 3600), last_day(self.stored.hours, snapshot.wall_s)
            self.stored.hours = hours | {hour: Tally.total([hours.get(hour, Tally()), ended])}

    def document(self, wall_s: float) -> dict[str, object]:
        tally = Tally.total(last_day(self.stored.hours, wall_s).values())
        return {
            "interval_s": self.stored.interval_s,
            "readings": tally.readings,
            "hidden_fraction": rounded(tally.hidden_share),
            "hidden_in_own_mode_fraction": rounded(tally.hidden_in_own_mode_share),
            "is_settled": tally.readings >= LEAST_READINGS,
            "shown": tally.shown,
            "sentences": in_words(tally, self.stored.interval_s),
        }
