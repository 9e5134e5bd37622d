"""Channels of a table into series: their numbers, times and units."""

import re
from dataclasses import dataclass

import numpy as np

from hil_controller.files.channels import Channel, Sheet
from hil_controller.files.counters import (
    COUNTER_WORDS,
    counted_power_kw,
    is_counter,
    is_mostly_stray,
    moves,
    rise_per_h,
    with_idle_rows,
)
from hil_controller.files.headings import says
from hil_controller.files.numbers import Floats, parse_numbers, written_units
from hil_controller.files.options import FileOptions, Kind, Unit, Unreadable, listed, quoted
from hil_controller.files.series import Series
from hil_controller.files.spans import Rows, in_order, stated_ends, usual_ends
from hil_controller.files.stamps import DAY_S
from hil_controller.files.times import Times, read_ends, read_times
from hil_controller.files.units import (
    ENERGY_UNITS,
    HOUSEHOLD_KW,
    SCALES,
    check_named_unit,
    doubt,
    guess_unit,
    named_unit,
    scale,
    unit_in,
)

# Fluvius leaves the volume blank, and says this beside it.
_NOTHING_FLOWED = re.compile(
    r"geen verbruik|no consumption|(pas de|aucune) consommation|kein verbrauch", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class _Raw:
    """A channel's rows in order of time, in the file's own unit."""

    channel: Channel
    times: Times
    rows: Rows
    values: Floats
    labels: list[str]

    @property
    def stamps_s(self) -> Floats:
        return self.times.starts_s[self.rows]

    @property
    def name(self) -> str:
        return quoted(self.channel.name) if self.channel.name else "the column"


def read_channels(
    sheet: Sheet, channels: list[Channel], kind: Kind, options: FileOptions, notes: list[str]
) -> list[Series]:
    """Together, since the columns of one export share their times, and often their unit."""
    time_notes: list[str] = []
    numbers = [_numbers(sheet, channel, options, time_notes) for channel in channels]
    raws: list[_Raw] = []
    for channel, values in zip(channels, numbers, strict=True):
        if sheet.key is None and raws:
            times = raws[0].times
        else:
            beside = numbers if sheet.key is None else [values]
            times = read_times(channel.table, sheet.columns, beside, kind, options, time_notes)
        rows = in_order(times, values, channel.table.lines, kind, time_notes)
        raws.append(_Raw(channel, times, rows, values[rows], _labels(sheet, channel)))
    units = _units(raws, kind, options, notes)
    amounts = [
        scale(values, raw.channel.table.lines, kind, unit)[raw.rows]
        for raw, values, unit in zip(raws, numbers, units, strict=True)
    ]
    counters = _counters(raws, amounts, units, options, notes)
    # Registers take turns, so the rows of one alone would not show the step.
    shares_grid = sheet.key is not None and not sheet.has_entities
    grid_s = np.unique(np.concatenate([raw.stamps_s for raw in raws])) if sheet.key is not None else None
    found = []
    for raw, values, unit in zip(raws, amounts, units, strict=True):
        last_s = float(grid_s[-1]) if grid_s is not None and sheet.has_entities else -np.inf
        if raw in counters:
            starts_s, ends_s, values = _counted(sheet, raw, values, last_s, notes)
        else:
            own_s = grid_s if shares_grid and grid_s is not None else raw.stamps_s
            starts_s, ends_s = _spans(sheet, raw, own_s, kind, options, time_notes)
            ends_s[-1] = max(ends_s[-1], last_s if options.hold_s is None else -np.inf)
            values = values[: len(starts_s)]
            if unit in ENERGY_UNITS:
                values = values * 3600 / (ends_s - starts_s)
                if options.unit is None and np.nanmedian(np.abs(values)) > HOUSEHOLD_KW:
                    raise doubt(kind, f"says {unit}, but its values are too large for a household")
        if np.isnan(values).all():
            raise Unreadable("has no known value")
        ahead_s = (raw.times.clock_s - raw.times.starts_s)[raw.rows]
        clock_s = starts_s + ahead_s[np.searchsorted(raw.stamps_s[:-1], starts_s)]
        zone = options.zone() if raw.times.dated else raw.times.zone
        found.append(Series(starts_s, ends_s, values, raw.times.dated, clock_s, zone))
    notes.extend(time_notes)
    return found


def _numbers(sheet: Sheet, channel: Channel, options: FileOptions, notes: list[str]) -> Floats:
    table = channel.table
    values = parse_numbers(table.columns[channel.column], table.lines, table.separator, options.decimal)
    if np.isnan(values).all() and not sheet.columns.texts:
        raise Unreadable("has no known value")
    for index in sheet.columns.texts:
        remarks = table.columns[index]
        blanks = np.flatnonzero(np.isnan(values)).tolist()
        if idle := [row for row in blanks if _NOTHING_FLOWED.match(remarks[row])]:
            values[idle] = 0.0
            notes.append(f"a blank that is marked {quoted(remarks[idle[0]])} is read as zero")
    return values


def _labels(sheet: Sheet, channel: Channel) -> list[str]:
    """Where a unit may be named, the nearest to the values first."""
    table = channel.table
    labels = [*written_units(table.columns[channel.column][:100]), table.names[channel.column]]
    for index in sorted(sheet.columns.texts, key=lambda index: index != channel.column + 1):
        if unit_in(next(filter(None, table.columns[index]), "")):
            found = sorted({unit_in(cell) or cell for cell in set(table.columns[index]) if cell})
            if len(found) > 1:
                raise Unreadable(f"has rows in different units, {listed(found)}")
            labels += found
            break
    if sheet.key is not None:
        labels.append(channel.name.rpartition("_")[2])
    return labels


def _units(raws: list[_Raw], kind: Kind, options: FileOptions, notes: list[str]) -> list[Unit]:
    if options.unit is not None:
        if options.unit not in SCALES[kind]:
            raise doubt(kind, f"{options.unit} is not a unit of a {kind}")
        return [options.unit] * len(raws)
    named = [named_unit(kind, raw.labels) for raw in raws]
    for raw, unit in zip(raws, named, strict=True):
        if unit is not None:
            check_named_unit(kind, unit, " ".join(raw.labels), raw.values, notes)
    bare = [raw for raw, unit in zip(raws, named, strict=True) if unit is None]
    if not bare:
        return [unit for unit in named if unit]
    if len(bare) < len(raws):
        raise doubt(kind, f"names no unit for {bare[0].name}")
    title = raws[0].channel.table.title
    if len(titled := {unit for cell in title if (unit := named_unit(kind, [unit_in(cell)]))}) == 1:
        unit = titled.pop()
        notes.append(f"the unit is taken from the title: {unit.replace('_', ' ')}")
        check_named_unit(kind, unit, " ".join(title), raws[0].values, notes)
        return [unit] * len(raws)
    rises = [rise_per_h(raw.values, raw.stamps_s) for raw in raws if _may_count(raw, options)]
    if rises and (powers := [raw for raw in raws if _is_power(raw)]):
        raise doubt(kind, f"has counters beside {powers[0].name}, and names no units")
    label = " ".join(raw.channel.name + " " + raw.labels[-1] for raw in raws)
    return [guess_unit(kind, label, raws[0].values, sum(rises) if rises else None, notes)] * len(raws)


def _is_power(raw: _Raw) -> bool:
    return says(raw.channel.name, "power|leistung|vermogen|puissance")


def _may_count(raw: _Raw, options: FileOptions) -> bool:
    """Of values in no known unit."""
    if options.energy is not None:
        return options.energy == "counter"
    rises, falls = moves(raw.values)
    creeps = rises >= 3 and falls <= rises / 2 and np.nanmedian(raw.values) > 100 * _usual_step(raw.values)
    is_named = says(raw.channel.name, r"energy|energie|counter|cumulative|\w*stand")
    return not _is_power(raw) and (bool(creeps) or is_counter(raw.values, is_named))


def _usual_step(values: Floats) -> float:
    steps = np.abs(np.diff(values[~np.isnan(values)]))
    return float(np.median(steps[steps > 0]))


def _counters(
    raws: list[_Raw], amounts: list[Floats], units: list[Unit], options: FileOptions, notes: list[str]
) -> list[_Raw]:
    energies = {raw: kwh for raw, kwh, unit in zip(raws, amounts, units, strict=True) if unit in ENERGY_UNITS}
    if options.energy is not None:
        if not energies:
            raise Unreadable("is said to hold energy, but is not in Wh or kWh", None, "unit", "Wh or kWh")
        return list(energies) if options.energy == "counter" else []

    def counts(raw: _Raw) -> bool:
        if len(raw.rows) < 2:
            return False
        as_rows_kw = float(np.nanmedian(energies[raw]) * 3600 / np.median(np.diff(raw.stamps_s)))
        is_likely = says(raw.channel.name, COUNTER_WORDS)
        is_guessed = (
            options.unit is None and named_unit("load", raw.labels) is None and _may_count(raw, options)
        )
        seems_to = is_guessed or is_counter(raw.values, is_likely, as_rows_kw)
        return seems_to and not is_mostly_stray(energies[raw], raw.stamps_s)

    counters = [raw for raw in energies if counts(raw)]
    rising = [raw for raw in energies if (each := moves(raw.values))[1] <= each[0] / 2]
    rises, falls = np.sum([(0, 0), *(moves(raw.values) for raw in energies)], axis=0)
    if counters or (len(energies) > 1 and rises >= 6 and not falls):
        # A register that hardly moves is a counter too, if those beside it are.
        counters = [raw for raw in energies if raw in counters or raw in rising]
        names = listed([raw.channel.name for raw in counters]) if len(raws) > 1 else "the values"
        notes.append(f"{names} keep rising; read as an energy counter" + " each" * (len(counters) > 1))
    elif any(moves(raw.values)[0] >= 2 for raw in rising):
        notes.append("read as the energy of each row, though it mostly rises; if a counter, set energy")
    return counters


def _counted(
    sheet: Sheet, raw: _Raw, readings_kwh: Floats, last_s: float, notes: list[str]
) -> tuple[Floats, Floats, Floats]:
    times_s = raw.stamps_s
    if sheet.has_statistics and len(times_s) > 1:
        notes.append("a statistic's counter is read as standing at the end of its row")
        times_s = times_s + np.median(np.diff(times_s))
    if last_s > times_s[-1]:
        times_s, readings_kwh = np.append(times_s, last_s), np.append(readings_kwh, readings_kwh[-1])
    if len(times_s) < 2:
        raise Unreadable("has only one reading of a counter")
    if sheet.has_entities:
        readings_kwh, times_s = with_idle_rows(readings_kwh, times_s)
    power_kw = counted_power_kw(readings_kwh, times_s, sheet.has_entities, raw.name, notes)
    return times_s[:-1], times_s[1:], power_kw


def _spans(
    sheet: Sheet, raw: _Raw, grid_s: Floats, kind: Kind, options: FileOptions, notes: list[str]
) -> tuple[Floats, Floats]:
    """Where each row starts and ends. `grid_s` has its times, and those of the registers beside it."""
    times, rows, stamps_s = raw.times, raw.rows, raw.stamps_s
    if times.are_ends and len(grid_s) > 1:
        # A row reaches back from its end as another reaches on from its start.
        starts_s = -usual_ends(-grid_s[::-1], kind, True, False, options.hold_s)[::-1]
        return starts_s[np.searchsorted(grid_s, stamps_s)], stamps_s
    if not times.dated and len(rows) > 1 and stamps_s[-1] == DAY_S:
        # A closing row at 24:00 is the next day's first.
        rows, stamps_s, grid_s = rows[:-1], stamps_s[:-1], grid_s[grid_s != DAY_S]
    ends_s = usual_ends(grid_s, kind, times.dated, sheet.has_entities, options.hold_s)
    if len(grid_s) > len(stamps_s):
        ends_s = ends_s[np.searchsorted(grid_s, stamps_s)]
    if sheet.columns.end is not None:
        table = raw.channel.table
        stated_s = read_ends(table, sheet.columns.end, times, kind, options)
        ends_s = stated_ends(stated_s, ends_s, times, rows, table.lines, notes)
    return stamps_s, ends_s
