"""What one tick saw and did. The journal stores these, so field names are part of its format."""

import math
from typing import Literal, Self

import msgspec
from msgspec import structs

from device_drivers.api import InverterStatus
from hil_controller.planning.aim import Aim
from hil_controller.safety.commands import Action, Reason

ScheduleSource = Literal["fixed", "file", "plan", "fallback"]

CONTROLS_STORE = "controls"

_NO_AIM = (None, None, None, 1.0)


class OwnerControls(msgspec.Struct, frozen=True, kw_only=True):
    """Set from the page or Home Assistant; kept across restarts."""

    paused: bool = False
    opt_out_until_wall_s: float = 0.0
    privacy_weight: float | None = None  # None: as in the config


class Broadcast(msgspec.Struct, frozen=True, kw_only=True):
    error_kw: float
    request_kw: float
    homes: int
    ttl_s: float
    age_s: float
    is_new: bool


class Snapshot(msgspec.Struct, frozen=True, kw_only=True):
    """Every input of one tick. None is unknown, and never stands for zero."""

    wall_s: float
    monotonic_s: float
    skipped_ticks: int = 0  # since the previous snapshot
    late: bool = False
    grid_kw: float | None = None
    meter_frozen: bool = False
    battery_kw: float | None = None
    soc_fraction: float | None = None
    solar_kw: float | None = None  # all that is measured
    inverter_solar_kw: float | None = None  # the part on the inverter's DC side
    holds_ac: bool = False  # the setpoint that the inverter takes is its AC power
    may_clip: bool = False  # that part is at the inverter's AC rating, or was just now
    full_in_the_sun: bool = False  # under an AC setpoint, which would then hold that part back
    inverter_status: InverterStatus | None = None  # None: the inverter did not answer
    dormant: bool = False  # run so low that it sleeps or gives no SoC, and a charge may wake it
    max_charge_kw: float | None = None
    max_discharge_kw: float | None = None
    # The network operator's limits. None: no limit.
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    charging_limit_kw: float | None = None
    in_control: bool | None = None
    connection_number: int = 0
    may_change: bool = True
    untouched: bool = False
    directions_in_doubt: tuple[int, ...] = ()
    hand_back_in_doubt: bool = False
    schedule_kw: float | None = None
    schedule_source: ScheduleSource = "fallback"
    # The battery keeps the meter at the schedule only within these. None: no bound.
    least_battery_kw: float | None = None
    most_battery_kw: float | None = None
    mask_share: float = 1.0
    broadcast: Broadcast | None = None
    paused: bool = False
    was_paused: bool = False  # since the previous snapshot, even if control was resumed at once
    opted_out: bool = False
    privacy_weight: float = 0.0
    mask_uniform: float = 1.0
    mask_normal: float = 0.0

    @property
    def is_clipped(self) -> bool:
        """The roof leaves no room under the AC rating."""
        return self.may_clip and self.max_discharge_kw == 0

    @property
    def aim(self) -> Aim | None:
        if self.schedule_kw is None:
            return None
        return Aim(self.schedule_kw, self.least_battery_kw, self.most_battery_kw, self.mask_share)

    def scheduled_grid_kw(self, load_kw: float | None) -> float | None:
        """The level, or where a bound on the battery leaves the meter instead."""
        if (aim := self.aim) is None or load_kw is None:
            return self.schedule_kw
        wanted_kw = aim.level_kw - load_kw
        bounded_kw = aim.bounded_kw(wanted_kw, load_kw, (-math.inf, math.inf))
        return aim.level_kw if bounded_kw == wanted_kw else load_kw + bounded_kw

    def with_aim(self, aim: Aim | None, source: ScheduleSource) -> Self:
        """Rounded, since the journal pays for every digit."""
        level_kw, least_kw, most_kw, mask_share = (
            None if part is None else round(part, 4) for part in aim or _NO_AIM
        )
        return structs.replace(
            self,
            schedule_kw=level_kw,
            schedule_source=source,
            least_battery_kw=least_kw,
            most_battery_kw=most_kw,
            mask_share=mask_share,
        )


class TickRecord(msgspec.Struct, frozen=True, kw_only=True):
    snapshot: Snapshot
    load_kw: float | None  # the household's own net load
    wanted_kw: float | None  # what the law asked of the guard
    service_weight: float
    action: Action
    setpoint_kw: float | None  # None unless the action commands a power
    reason: Reason
    acknowledged: bool
    # What the battery was seen to keep to, although it does not report it.
    learnt_charge_limit_kw: float | None = None
    learnt_discharge_limit_kw: float | None = None
    controlling: bool = True  # False once the battery is handed back, or before it is taken
    connection_number: int = 0  # the inverter's, after the action
    done_monotonic_s: float  # when the inverter answered, or the tick gave up
    jitter_s: float  # from the tick's due time to its first read
    latency_s: float  # from the first read to the acknowledged write
    deadline_missed: bool

    @property
    def use_kw(self) -> float | None:
        """What the household uses, before solar. It includes a hybrid inverter's losses."""
        solar_kw = self.snapshot.solar_kw
        return None if self.load_kw is None or solar_kw is None else max(self.load_kw + solar_kw, 0.0)

    @property
    def scheduled_grid_kw(self) -> float | None:
        scheduled_kw = self.snapshot.scheduled_grid_kw(self.load_kw)
        if scheduled_kw == self.snapshot.schedule_kw or self.reason is not Reason.FOLLOWING:
            return scheduled_kw
        # A bound gives way to the grid's limits, which the law knows and a snapshot does not.
        return None if self.load_kw is None or self.wanted_kw is None else self.load_kw + self.wanted_kw


class HistoryPoint(msgspec.Struct, frozen=True, kw_only=True):
    """Means over a stretch of the journal."""

    wall_s: float
    load_kw: float | None
    grid_kw: float | None
    battery_kw: float | None
    schedule_kw: float | None
    soc_fraction: float | None
    solar_kw: float | None = None


class LimitState(msgspec.Struct, frozen=True, kw_only=True):
    """One of the network operator's limits. Field names are those of the API."""

    limit_kw: float | None
    source: str | None
    until_s: float | None  # when it changes if nothing more is heard
    then_kw: float | None
    exceeded: bool | None  # None without a limit or a reading


class Health(msgspec.Struct, frozen=True, kw_only=True):
    """Each problem is a sentence without readings, or None while all is well."""

    meter_problem: str | None
    inverter_problem: str | None
    broadcast_problem: str | None  # also None with no aggregator configured
    storage_problem: str | None
    control_problem: str | None
    solar_meter_problem: str | None = None
    operator_problem: str | None = None
    operator_warning: str | None = None
    commissioning_warning: str | None = None
    solar_warning: str | None = None
    ticks: int
    missed_deadlines: int
    skipped_ticks: int
    broadcasts_accepted: int
    broadcasts_dropped: dict[str, int]  # by cause
