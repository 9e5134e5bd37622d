"""Keeps the battery's commands from costing a hybrid inverter its solar power. No I/O."""

import dataclasses

from device_drivers.api import InverterReading

# Solar that is held back cannot be seen. With this much room it climbs, a step at each reading.
HEADROOM_KW = 0.2
_FULL_FRACTION = 0.995


def leaving_room(reading: InverterReading, holds_ac: bool, ac_rating_kw: float | None) -> InverterReading:
    """The reading, with the limits within which the solar power stays free."""
    solar_kw, charge_kw, discharge_kw = reading.solar_kw, reading.max_charge_kw, reading.max_discharge_kw
    if solar_kw is None:
        # No command can be worked out, so a controller must treat the inverter as unread.
        return dataclasses.replace(reading, battery_kw=None) if holds_ac else reading
    room_kw = min(HEADROOM_KW, solar_kw)
    if holds_ac and charge_kw is not None:
        charge_kw = max(0.0, charge_kw - room_kw)
    if solar_kw and ac_rating_kw is not None:
        left_kw = max(0.0, ac_rating_kw - solar_kw - room_kw)
        discharge_kw = left_kw if discharge_kw is None else min(discharge_kw, left_kw)
        reading = dataclasses.replace(reading, is_at_ac_rating=not left_kw)
    return dataclasses.replace(reading, max_charge_kw=charge_kw, max_discharge_kw=discharge_kw)


def would_pin_solar(reading: InverterReading) -> bool:
    """Under an AC setpoint, solar power rises only by way of the battery, and a full one takes none."""
    is_full = reading.max_charge_kw == 0 or (reading.soc_fraction or 0) >= _FULL_FRACTION
    return is_full and bool(reading.solar_kw)
