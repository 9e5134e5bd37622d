"""From steps taken in the sun to what the setpoint means, and whether control curtails. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from device_drivers.api import SetpointMeaning
from hil_controller.safety.commands import Window
from hil_controller.safety.curtailment import Sight, is_loss

ENOUGH_SUN_KW = 0.5
_APART_KW = 0.4  # what the two meanings must differ by at the battery

MEANINGS = {"battery": "the battery's power", "ac": "the inverter's AC power, solar included"}
NO_READING = "this inverter gives no solar reading"
NO_SUN = f"there was less than {ENOUGH_SUN_KW:g} kW of sun"
NO_ROOM = "the battery was too full or too empty, or the solar fell too far"
FITS_NEITHER = "the battery's power fitted neither meaning"
NOT_FOLLOWING = "the battery did not follow its setpoint"
CLOUDS = "the sun came and went"


class Level(NamedTuple):
    """Where one setpoint left things."""

    target_kw: float
    battery_kw: float
    solar_kw: float | None


@dataclass(frozen=True)
class Sunlight:
    """Each is None where it could not be told, and then has a cause."""

    setpoint_means: SetpointMeaning | None = None
    curtails: bool | None = None
    meaning_cause: str = NO_READING
    curtailing_cause: str = NO_READING


def lack_of_sun(solar_kw: float | None) -> str | None:
    if solar_kw is None:
        return NO_READING
    return NO_SUN if solar_kw < ENOUGH_SUN_KW else None


def meaning(
    levels: Sequence[Level], assumed: SetpointMeaning, room: Window
) -> tuple[SetpointMeaning | None, str]:
    """Under the wrong meaning the battery is off its target by the solar power, as far as it has room."""
    other: SetpointMeaning = "ac" if assumed == "battery" else "battery"
    votes: set[SetpointMeaning | None] = set()
    for target_kw, battery_kw, solar_kw in levels:
        if solar_kw is None:
            continue
        off_kw = solar_kw if other == "ac" else -solar_kw
        # The config's rating does not bind the inverter, which may go further.
        furthest_kw = target_kw + off_kw
        nearest_kw = min(max(furthest_kw, room.min_kw), room.max_kw)
        if (apart_kw := abs(nearest_kw - target_kw)) < _APART_KW:
            continue
        low_kw, high_kw = sorted((nearest_kw, furthest_kw))
        if abs(battery_kw - target_kw) < _APART_KW / 2:
            votes.add(assumed)
        else:
            votes.add(other if low_kw - apart_kw / 2 < battery_kw < high_kw + apart_kw / 2 else None)
    if len(votes) == 1 and None not in votes:
        return votes.pop(), ""
    return None, FITS_NEITHER if votes else NO_ROOM


def pinned_kw(levels: Sequence[Level]) -> float | None:
    """The least solar power of the levels at which none of it passed the battery."""
    sights = (
        Sight(0.0, kw, level.battery_kw, True) for level in levels if (kw := level.solar_kw) is not None
    )
    return min((sight.solar_kw for sight in sights if sight.is_pinned), default=None)


def curtailing(before_kw: float, levels: Sequence[Level], after_kw: float | None) -> bool | None:
    """`before_kw` and `after_kw` are the solar power in own mode. The latter counts only if it fell."""
    if (held_kw := pinned_kw(levels)) is None:
        return None if any(level.solar_kw is None for level in levels) else False
    return True if after_kw is not None and is_loss(min(before_kw, after_kw), held_kw) else None
