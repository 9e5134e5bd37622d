"""What the guard can command, and why. The journal stores these values."""

from enum import StrEnum
from typing import NamedTuple


class Action(StrEnum):
    NONE = "none"
    TAKE_CONTROL = "take_control"  # at zero power
    SET_POWER = "set_power"
    HAND_BACK = "hand_back"


class Reason(StrEnum):
    FOLLOWING = "following"
    STARTING = "starting"
    DIRECTION_UNKNOWN = "direction_unknown"
    THROUGH_ZERO = "through_zero"
    WRITE_IN_DOUBT = "write_in_doubt"
    POWER_LIMIT = "power_limit"
    BATTERY_FULL = "battery_full"
    BATTERY_EMPTY = "battery_empty"
    NO_GRID_CHARGING = "no_grid_charging"
    CHARGING_LIMIT = "charging_limit"
    SPARING_WRITES = "sparing_writes"
    LEARNT_LIMIT = "learnt_limit"
    CHECKING_SIGN = "checking_sign"
    CHECKING_SECOND_BATTERY = "checking_second_battery"
    CHECKING_SOLAR = "checking_solar"
    CURTAILING = "curtailing"
    FULL_IN_THE_SUN = "full_in_the_sun"
    SPARING_SOLAR = "sparing_solar"
    WAKING = "waking"
    LATE = "late"
    NO_METER = "no_meter"
    NO_INVERTER = "no_inverter"
    NO_SCHEDULE = "no_schedule"
    METER_FROZEN = "meter_frozen"
    WRONG_DIRECTION = "wrong_direction"
    NOT_OBEYING = "not_obeying"
    NOT_SETTLING = "not_settling"
    SIGN_UNCLEAR = "sign_unclear"
    SECOND_BATTERY = "second_battery"
    INVERTER_FAULT = "inverter_fault"
    INVERTER_ASLEEP = "inverter_asleep"
    OFF_GRID = "off_grid"
    PAUSED = "paused"
    WATCH_ONLY = "watch_only"
    STOPPING = "stopping"


# The battery is being steered, and nothing is amiss.
ROUTINE = frozenset(
    {
        Reason.FOLLOWING,
        Reason.THROUGH_ZERO,
        Reason.POWER_LIMIT,
        Reason.BATTERY_FULL,
        Reason.BATTERY_EMPTY,
        Reason.NO_GRID_CHARGING,
        Reason.CHARGING_LIMIT,
        Reason.SPARING_WRITES,
        Reason.LEARNT_LIMIT,
    }
)


class Command(NamedTuple):
    action: Action
    power_kw: float | None
    reason: Reason


class Window(NamedTuple):
    """The power allowed now, with min <= 0 <= max, and what sets each end."""

    min_kw: float
    max_kw: float
    min_reason: Reason = Reason.POWER_LIMIT
    max_reason: Reason = Reason.POWER_LIMIT
