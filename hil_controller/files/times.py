"""When each row of a table starts."""

from dataclasses import dataclass, replace
from datetime import UTC

import numpy as np

from hil_controller.files.columns import SECONDS_IN, SLOT_WORDS, words
from hil_controller.files.numbers import Floats, parse_numbers
from hil_controller.files.options import FileOptions, Kind, Unreadable, quoted
from hil_controller.files.stamps import DAY_S, Stamps, is_stamp, parse_stamps
from hil_controller.files.table import Table
from hil_controller.files.zones import to_clock, to_unix

MAX_UNDATED_DAYS = 366
_ROWS_IN_A_DAY = (24, 48, 96, 144, 288, 1440, 8640, 17_280, 43_200, 86_400)
_EARLIEST_S, _LATEST_S = 1e8, 4.2e9
_SPREADSHEET_EPOCH_DAYS = 25_569


@dataclass(frozen=True)
class Times:
    starts_s: Floats
    """Unix time if `dated`, else seconds since local midnight."""
    clock_s: Floats
    dated: bool


def read_times(table: Table, time: int | None, date: int | None, kind: Kind, options: FileOptions) -> Times:
    if time is None:
        counts = np.arange(len(table.lines), dtype=np.float64)
        seconds = counts * _step_s(len(counts), options, "has no column of times")
        return Times(seconds, seconds, dated=False)
    stamps = _stamps(table, time, kind, options)
    if date is not None:
        midnights = parse_stamps(table.columns[date], table.lines, options.date_order)
        stamps = replace(stamps, clock_s=midnights.clock_s + stamps.clock_s, dated=True)
    clock_s, offsets_s = stamps.clock_s, stamps.offsets_s
    low, high = (_EARLIEST_S, _LATEST_S) if stamps.dated else (0, MAX_UNDATED_DAYS * DAY_S)
    if (beyond := ~((clock_s >= low) & (clock_s <= high))).any():
        row = int(beyond.argmax())
        raise Unreadable(f"{quoted(table.columns[time][row])} is not a plausible time", table.lines[row])
    if not stamps.dated:
        return Times(clock_s, clock_s, dated=False)

    unix_s = clock_s - offsets_s
    if (bare := np.isnan(offsets_s)).any():
        in_utc = bool(words(table.names[time]) & {"utc", "gmt"})
        lines = np.asarray(table.lines)[bare].tolist()
        unix_s[bare] = to_unix(clock_s[bare], lines, UTC if in_utc else options.zone())
    # Offsets other than UTC's show the clock of the place where the file was made.
    if options.timezone is not None or not np.nan_to_num(offsets_s).any():
        clock_s = to_clock(unix_s, options.zone())
    return Times(unix_s, clock_s, dated=True)


def _step_s(count: int, options: FileOptions, cause: str) -> float:
    if options.step_s is not None:
        return options.step_s
    if count not in _ROWS_IN_A_DAY:
        raise Unreadable(cause, None, "step_s", "the seconds from one row to the next")
    return DAY_S / count


def _stamps(table: Table, column: int, kind: Kind, options: FileOptions) -> Stamps:
    cells, name = table.columns[column], words(table.names[column])
    if any(map(is_stamp, cells[:5])):
        return parse_stamps(cells, table.lines, options.date_order)
    if len(cells[0]) in (12, 14) and cells[0].startswith("20") and cells[0].isdecimal():
        return parse_stamps([f"{cell[:8]}T{cell[8:]}" for cell in cells], table.lines, None)

    counts = parse_numbers(cells, table.lines, table.separator, options.decimal)
    if (blank := np.isnan(counts)).any():
        raise Unreadable("has no time", table.lines[int(blank.argmax())])
    unstated = np.full(len(counts), np.nan)
    middle = float(np.median(counts))
    for per_second in (1e9, 1e6, 1e3, 1.0):
        if middle >= _EARLIEST_S * per_second:
            return Stamps(counts / per_second, np.zeros(len(counts)), dated=True)

    unit_s = next((seconds for word, seconds in SECONDS_IN.items() if word in name), None)
    # A spreadsheet counts days, so its rows are a small fraction apart.
    widest = 1.0 if name & {"date", "datetime", "datum"} else 0.5 if "timestamp" in name else 0.05
    in_days = unit_s is None and len(counts) > 1 and 0 < np.median(np.abs(np.diff(counts))) <= widest
    if in_days and (middle > _SPREADSHEET_EPOCH_DAYS or counts.max() <= 1) and options.step_s is None:
        dated = middle > 1
        return Stamps(np.round((counts - dated * _SPREADSHEET_EPOCH_DAYS) * DAY_S), unstated, dated)

    slots = len(np.unique(counts))
    if options.step_s is not None or (unit_s is None and name & SLOT_WORDS):
        unit_s = _step_s(slots, options, "numbers its rows but does not say how long one lasts")
    elif unit_s is None and kind in ("price", "schedule") and 0 < counts.max() < 1440:
        unit_s = _step_s(slots, options, "has times that may be hours, minutes or the numbers of rows")
    unit_s = unit_s or 1.0
    # Rows numbered from 1, as in the hours 1 to 24 of a market, or 1 to 25 on its long day.
    if counts.min() == 1 and (counts.max() * unit_s in (DAY_S, DAY_S + 3600) or name & SLOT_WORDS):
        counts = counts - 1
    return Stamps(counts * unit_s, unstated, dated=False)
