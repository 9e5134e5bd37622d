"""Rules across the tables of a profile. Each breach is a ValueError that names its place."""

import difflib
from collections.abc import Iterable, Iterator
from itertools import pairwise

from device_drivers.codecs import word_count
from device_drivers.profile import (
    POWER_SYMBOLS,
    Condition,
    InverterProfile,
    MeterProfile,
    Point,
    Profile,
    Step,
    terms,
)


def check_profile(profile: MeterProfile | InverterProfile) -> None:
    for place, names in _references(profile):
        for name in names:
            if name not in profile.points:
                close = difflib.get_close_matches(name, profile.points, n=1)
                hint = f"; did you mean {close[0]!r}?" if close else ""
                raise ValueError(f"{place}: there is no point {name!r}{hint}")
    for name, point in profile.points.items():
        _check_span(name, point, profile)
    if isinstance(profile, InverterProfile):
        _check_control(profile)


def _summed(*sums: str) -> list[str]:
    return [name for text in sums for _, name in terms(text)]


def _tested(*conditions: Condition | None) -> list[str]:
    return [condition.point for condition in conditions if condition]


def _references(profile: MeterProfile | InverterProfile) -> Iterator[tuple[str, Iterable[str]]]:
    yield "identify", _tested(*profile.identify)
    yield "registers.high_first_when", _tested(profile.registers.high_first_when)
    for name, point in profile.points.items():
        yield f"points.{name}.negative_when", _tested(point.negative_when)
    tables = {"readings": profile.readings} | (
        {"control": profile.control} if isinstance(profile, InverterProfile) else {}
    )
    for table_name, table in tables.items():
        for key in table.__struct_fields__:
            value = getattr(table, key)
            for entry in value if isinstance(value, tuple) else [value]:
                place = f"{table_name}.{key}"
                if isinstance(entry, Condition):
                    yield place, [entry.point]
                elif isinstance(entry, dict):
                    yield place, entry
                elif isinstance(entry, str):
                    try:
                        yield place, _summed(entry) if key in _SUM_KEYS else [entry]
                    except ValueError as error:
                        raise ValueError(f"{place}: {error}") from None


_SUM_KEYS = {"grid_w", "battery_w", "soc_percent", "capacity_wh", "add_to_watts", "phases"}


def _check_span(name: str, point: Point, profile: Profile) -> None:
    if point.address is None:
        if point.offset is not None and -word_count(point.type) < point.offset < 2:
            raise ValueError(f"points.{name}: the offset lies in the model's header or past its end")
        return
    factor = point.address if point.scale_factor is None else point.scale_factor
    end = max(point.address + word_count(point.type), factor + 1)
    if end > 65536:
        raise ValueError(f"points.{name}: runs past address 65535")
    if end - min(point.address, factor) > profile.registers.max_count:
        raise ValueError(f"points.{name}: too far from its scale_factor to be read in one request")


def _check_control(profile: InverterProfile) -> None:
    control, points = profile.control, profile.points
    for step in control.steps():
        _check_step(step, profile)
    for step in control.cycle():
        for name in step:
            if points[name].wear == "stored":
                raise ValueError(f"points.{name}: a stored register cannot be written in the cycle")
    for name in control.every_tick:
        if points[name].wear != "volatile":
            raise ValueError(f"control.every_tick: {name!r} is not volatile")
    if profile.wears_in_cycle() and not control.dead_band_w:
        raise ValueError("control.dead_band_w: needed, since the cycle writes a doubtful register")
    if any("found" in step.values() for step in (*control.take, *control.cycle(), *control.release)):
        raise ValueError('control: "found" belongs in restore alone')
    for steps in (control.power, control.charge, control.discharge):
        if steps and not any(POWER_SYMBOLS.intersection(step.values()) for step in steps):
            raise ValueError('control: power, charge and discharge must each write "watts" or "percent"')
    for name in control.watchdog_points:
        if points[name].write_only or not any(name in step for step in control.take):
            raise ValueError(f"control.watchdog_points: {name!r} must be readable and be set in take")


def _check_step(step: Step, profile: InverterProfile) -> None:
    points = [profile.points[name] for name in step]
    for (name, value), point in zip(step.items(), points, strict=True):
        if point.wear is None:
            raise ValueError(f'points.{name}: is written, so needs wear = "volatile", "doubtful" or "stored"')
        if (point.table or profile.registers.table) == "input":
            raise ValueError(f"points.{name}: an input register cannot be written")
        if value in ("percent", "-percent") and profile.control.percent_of is None:
            raise ValueError("control.percent_of: needed, since a step writes a percentage")
        if value == "found" and (len(step) > 1 or point.write_only):
            raise ValueError(f'control.restore: "found" needs {name!r} readable and in a step of its own')
    for first, second in pairwise(points):
        same_place = (first.model, first.unit, first.wear) == (second.model, second.unit, second.wear)
        distance = (second.address or second.offset or 0) - (first.address or first.offset or 0)
        if not same_place or distance != word_count(first.type):
            raise ValueError(
                f"control: {', '.join(step)} share a step, so must be neighbours, in order, of one wear class"
            )
