"""Values into kW, money per kWh, or a signal from -1 to 1."""

from collections.abc import Sequence

import numpy as np

from hil_controller.files.columns import words
from hil_controller.files.numbers import Floats
from hil_controller.files.options import Kind, Unit, Unreadable

_POWER: dict[Unit, float] = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "Wh": 1e-3, "kWh": 1.0}
SCALES: dict[Kind, dict[Unit, float]] = {
    "load": _POWER,
    "schedule": _POWER,
    "price": {"per_kWh": 1.0, "cents_per_kWh": 1e-2, "per_MWh": 1e-3},
    "signal": {"fraction": 1.0, "percent": 1e-2},
}
_POWER_WORDS: dict[Unit, set[str]] = {
    "kWh": {"kwh"},
    "Wh": {"wh"},
    "kW": {"kw", "kilowatt", "kilowatts"},
    "MW": {"mw"},
    "W": {"w", "watt", "watts", "powerallphases"},
}
_UNIT_WORDS: dict[Kind, dict[Unit, set[str]]] = {
    "load": _POWER_WORDS,
    "schedule": _POWER_WORDS,
    "price": {
        "per_MWh": {"mwh"},
        "cents_per_kWh": {"c", "ct", "cent", "cents", "¢", "p", "pence", "ore", "öre", "øre", "rp", "snt"},
        "per_kWh": {"kwh"},
    },
    "signal": {"percent": {"%", "percent", "pct"}},
}
_LARGEST: dict[Kind, tuple[float, str]] = {
    "load": (1e6, "kW"),
    "schedule": (1e6, "kW"),
    "price": (1e5, "per kWh"),
    "signal": (1.001, "times the reserve"),
}
# No household draws more than this for half of the time, and no bare price is likely to be above that.
_HOUSEHOLD_KW = 100.0
_BARE_PRICE = 3.0


def choose_unit(
    kind: Kind, given: Unit | None, labels: Sequence[str], values: Floats, notes: list[str]
) -> Unit:
    """The unit that was given, or else the one in the first of `labels` that names any."""
    *others, last = SCALES[kind]
    choices = f"{', '.join(others)} or {last}"
    if given is not None:
        if given not in SCALES[kind]:
            raise Unreadable(f"{given} is not a unit of a {kind}", None, "unit", choices)
        return given
    named = next(
        (unit for label in labels for unit, known in _UNIT_WORDS[kind].items() if words(label) & known), None
    )
    typical = float(np.nanmedian(np.abs(values)))
    if kind == "load" and named in ("kW", "MW") and typical * _POWER[named] > _HOUSEHOLD_KW:
        raise Unreadable(f"says {named}, but its values are too large for a household", None, "unit", choices)
    if named is not None:
        return named
    if kind == "signal":
        return "fraction"
    if kind == "price" and typical <= _BARE_PRICE:
        return "per_kWh"
    if kind == "load" and typical > _HOUSEHOLD_KW:
        notes.append("no unit is named; read as W, since the values are too large for kW")
        return "W"
    doubt = "per kWh, in cents or per MWh" if kind == "price" else "in W or kW"
    raise Unreadable(f"does not say whether its values are {doubt}", None, "unit", choices)


def scale(values: Floats, lines: Sequence[int], kind: Kind, unit: Unit) -> Floats:
    largest, name = _LARGEST[kind]
    if (beyond := np.abs(values) > largest / SCALES[kind][unit]).any():
        cause = f"the value is beyond {largest:,.0f} {name}"
        remedy = ("unit", "percent if it is one") if unit == "fraction" else ()
        raise Unreadable(cause, lines[int(beyond.argmax())], *remedy)
    factor = SCALES[kind][unit]
    # Dividing keeps 375.2 W equal to 0.3752 kW more often than multiplying by an inexact 0.001 does.
    return values / round(1 / factor) if factor < 1 else values * factor


def to_power_kw(energy_kwh: Floats, starts_s: Floats, ends_s: Floats, notes: list[str]) -> Floats:
    """From the energy of each row, or from the readings of a counter."""
    rises = np.diff(energy_kwh)
    ups, downs = int((rises > 0).sum()), int((rises < 0).sum())
    if ups >= 10 and downs <= ups / 20:
        notes.append("the values keep rising; read as an energy counter")
        return np.append(np.where(rises >= 0, rises, np.nan) * 3600 / np.diff(starts_s), np.nan)
    return energy_kwh * 3600 / (ends_s - starts_s)
