"""The room that a hybrid's solar power needs in the battery, if none of it is to be lost. No I/O."""

import math

from device_drivers.api import InverterReading
from device_drivers.hybrid import HEADROOM_KW, would_pin_solar
from hil_controller.planning.aim import Aim

_LASTS_S = 120.0  # so that each passing cloud does not turn the battery round
_HAS_ROOM_SOC = 0.98


def max_charge_kw(reading: InverterReading, holds_ac: bool, rating_kw: float) -> float | None:
    """Under an AC setpoint the solar rises only into the battery. A driver sees to limits it reads."""
    if holds_ac and reading.solar_kw and reading.max_charge_kw is None:
        return round(max(0.0, rating_kw - min(HEADROOM_KW, reading.solar_kw)), 4)
    return reading.max_charge_kw


def storing_the_surplus(aim: Aim) -> Aim:
    """At least what own mode would store."""
    return aim._replace(level_kw=max(aim.level_kw, 0.0), most_battery_kw=None)


class SolarRoom:
    def __init__(self) -> None:
        self._crowded_s = -math.inf
        self._is_full = False

    def may_clip(self, reading: InverterReading | None, now_s: float) -> bool:
        if reading is not None and reading.is_at_ac_rating:
            self._crowded_s = now_s
        return now_s - self._crowded_s < _LASTS_S

    def is_full_in_the_sun(self, reading: InverterReading | None, holds_ac: bool) -> bool:
        """It lasts until there is room to spare, or control would change hands with every cloud."""
        if holds_ac and reading is not None and reading.soc_fraction is not None:
            is_still_full = self._is_full and bool(reading.solar_kw) and reading.soc_fraction > _HAS_ROOM_SOC
            self._is_full = is_still_full or would_pin_solar(reading)
        return self._is_full
