"""From a file to a series: the steps in order, and how long each row stands."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hil_controller.files.columns import choose_columns, choose_entity, names_an_end
from hil_controller.files.numbers import Floats, parse_numbers, written_units
from hil_controller.files.options import NO_OPTIONS, FileOptions, Kind, Unreadable
from hil_controller.files.series import Series
from hil_controller.files.stamps import DAY_S
from hil_controller.files.table import Table, split_table
from hil_controller.files.text import read_bytes, to_text
from hil_controller.files.times import Times, read_times
from hil_controller.files.units import choose_unit, scale, to_power_kw

# The daemon itself reads prices and schedules, so they get less room.
MAX_BYTES: dict[Kind, int] = {"load": 64 << 20, "signal": 64 << 20, "price": 8 << 20, "schedule": 8 << 20}
_HOUR_S = 3600.0


def read_series(
    path: Path, kind: Kind, options: FileOptions = NO_OPTIONS, *, option_prefix: str = "--"
) -> Series:
    """Read kW (load, schedule), money per kWh (price) or -1..1 (signal) from delimited text.

    Raises InputError. Its message names an option as `option_prefix` and the key: pass `tariff.format.`
    for a table of a config, or `--loads-` for flags.
    """
    try:
        return to_series(read_table(path, kind), kind, options)
    except Unreadable as problem:
        raise problem.about(path, option_prefix) from None


def read_table(path: Path, kind: Kind) -> Table:
    return split_table(to_text(read_bytes(path, MAX_BYTES[kind]), MAX_BYTES[kind]))


def to_series(table: Table, kind: Kind, options: FileOptions) -> Series:
    notes: list[str] = []
    table, entity = choose_entity(table, options.entity)
    columns = choose_columns(table, kind, options)
    cells = table.columns[columns.value]
    values = parse_numbers(cells, table.lines, table.separator, options.decimal)
    if np.isnan(values).all():
        raise Unreadable("has no known value")
    labels = [*written_units(cells[:100]), table.names[columns.value], entity.rpartition("_")[2]]
    unit = choose_unit(kind, options.unit, labels, values, notes)
    values = scale(values, table.lines, kind, unit)

    times = read_times(table, columns.time, columns.date, kind, options)
    rows = _in_order(times, values, table, kind, notes)
    starts_s, clock_s, values = times.starts_s[rows], times.clock_s[rows], values[rows]
    if columns.time is not None and names_an_end(table.names[columns.time]) and len(rows) > 1:
        step_s = np.median(np.diff(starts_s))
        starts_s, clock_s = starts_s - step_s, clock_s - step_s
    if not times.dated and len(rows) > 1 and starts_s[-1] == DAY_S:
        # A closing row at 24:00 is the next day's first.
        rows, starts_s, clock_s, values = rows[:-1], starts_s[:-1], clock_s[:-1], values[:-1]

    if columns.end is None:
        ends_s = _ends(starts_s, kind, times.dated, bool(entity), options.hold_s)
    else:
        ends_s = read_times(table, columns.end, None, kind, options).starts_s[rows]
        if not times.dated:
            ends_s = np.where(ends_s <= starts_s, ends_s + DAY_S, ends_s)
        if (backward := ends_s <= starts_s).any():
            raise Unreadable("ends before it starts", table.lines[rows[backward.argmax()]])
        ends_s = np.minimum(ends_s, np.append(starts_s[1:], np.inf))
    if unit in ("Wh", "kWh"):
        values = to_power_kw(values, starts_s, ends_s, notes)
    return Series(starts_s, ends_s, values, times.dated, clock_s, options.zone(), tuple(notes))


def _in_order(times: Times, values: Floats, table: Table, kind: Kind, notes: list[str]) -> NDArray[np.intp]:
    """The rows by time, one for each time."""
    rows = np.argsort(times.starts_s, kind="stable")
    repeated = np.diff(times.starts_s[rows]) == 0
    earlier, later = rows[:-1][repeated], rows[1:][repeated]
    differ = np.nan_to_num(np.abs(values[earlier] - values[later])) > 0
    # A logger's clock may stutter now and then. A price or a schedule has no such excuse.
    if differ.sum() > (len(rows) / 10 if kind in ("load", "signal") else 0):
        one, other = table.lines[earlier[differ][0]], table.lines[later[differ][0]]
        raise Unreadable(f"has the same time as line {one} but another value", other)
    if differ.any():
        notes.append(f"{differ.sum()} times come twice with different values; the later row counts")
    return np.compress(np.append(~repeated, True), rows)


def _ends(starts_s: Floats, kind: Kind, dated: bool, logs_changes: bool, hold_s: float | None) -> Floats:
    """A row stands until the next, unless rows are plainly missing between them."""
    steps_s = np.diff(starts_s)
    alone_s = _HOUR_S if kind in ("price", "schedule") else 1.0
    usual_s = float(np.median(steps_s)) if len(steps_s) else alone_s
    regular = len(steps_s) >= 8 and np.mean(np.abs(steps_s - usual_s) <= usual_s / 4) >= 0.75
    wrap_s = starts_s[0] + DAY_S * (starts_s[-1] // DAY_S + 1)
    nexts_s = np.append(starts_s[1:], np.inf if dated else wrap_s)
    steps_s = nexts_s - starts_s

    if hold_s is not None:
        return np.asarray(np.minimum(nexts_s, starts_s + hold_s))
    if regular and not logs_changes and kind != "schedule":
        follows = steps_s <= 1.5 * usual_s
        if kind == "price":
            # Markets change their resolution, so a run of equal steps is no gap.
            same = np.diff(steps_s) == 0
            follows |= (steps_s <= _HOUR_S) & (np.append(same, False) | np.append(False, same))
    elif logs_changes or kind == "schedule":
        follows = np.isfinite(steps_s)
    else:
        follows = steps_s <= max(1.5 * usual_s, DAY_S if kind == "price" else _HOUR_S)
    lengths_s = np.full(len(starts_s), usual_s)
    if kind in ("price", "schedule") and len(starts_s) > 1 and follows[-2]:
        lengths_s[-1] = steps_s[-2]
    return np.where(follows, nexts_s, np.minimum(nexts_s, starts_s + lengths_s))
