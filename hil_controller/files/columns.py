"""Which rows and columns of a table hold the times and the values."""

import re
from dataclasses import dataclass

from hil_controller.files.numbers import is_number, is_unknown
from hil_controller.files.options import FileOptions, Kind, Unreadable, listed, quoted
from hil_controller.files.stamps import has_clock, has_date, is_stamp
from hil_controller.files.table import Table

SECONDS_IN = {
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 0.001),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sekunde"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours", "stunde"), 3600.0),
}
SLOT_WORDS = {"slot", "period", "interval", "step", "index"}
_TIME_WORDS = {
    "t",
    "ts",
    "time",
    "timestamp",
    "datetime",
    "date",
    "unix",
    "epoch",
    "start",
    "zeit",
    "datum",
    "changed",
    "updated",
}
_END_WORDS = {"end", "ends", "to", "until", "till", "bis", "ende"}
_POWER_WORDS = {"w", "kw", "mw", "watt", "watts", "power", "leistung", "powerallphases"}
# The first set of words that picks out some columns decides.
_VALUE_WORDS: dict[Kind, tuple[set[str], ...]] = {
    "load": ({"load", "consumption", "powerallphases"}, _POWER_WORDS, {"wh", "kwh"}),
    "schedule": ({"schedule", "baseline"}, _POWER_WORDS),
    "price": ({"price", "prices", "preis", "prix", "rate", "tariff"},),
    "signal": ({"signal", "regd", "rega"},),
}
_SAMPLE_CELLS = 20


@dataclass(frozen=True)
class Columns:
    """Positions in a table."""

    value: int
    time: int | None
    date: int | None
    end: int | None


def words(name: str) -> set[str]:
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|k?W$)", " ", name)
    return set(re.findall(r"[^\W\d_]+|[%¢]", name.lower()))


def names_an_end(name: str) -> bool:
    return bool(words(name) & _END_WORDS)


def choose_entity(table: Table, entity: str | None) -> tuple[Table, str]:
    """The rows of one entity of a Home Assistant history, and its name. Other tables come back whole."""
    column = next((index for index, name in enumerate(table.names) if "entity" in words(name)), None)
    if column is None:
        if entity is not None:
            raise Unreadable(f"has no entity_id column in which to find {quoted(entity)}")
        return table, ""
    found = list(dict.fromkeys(table.columns[column]))
    if entity is None and len(found) == 1:
        return table, found[0]
    if entity not in found:
        cause = f"holds {len(found)} entities" if entity is None else f"has no entity {quoted(entity)}"
        raise Unreadable(cause, None, "entity", f"one of {listed(found)}")
    return table.only([row for row, name in enumerate(table.columns[column]) if name == entity]), entity


def choose_columns(table: Table, kind: Kind, options: FileOptions) -> Columns:
    samples = [_sample(column) for column in table.columns]
    stamps = [index for index, cells in enumerate(samples) if _mostly(cells, list(map(is_stamp, cells)))]
    numbers = [index for index, cells in enumerate(samples) if _mostly(cells, list(map(is_number, cells)))]
    value = None if options.column is None else _find(table, options.column, "column")
    numbers = [index for index in numbers if index != value and index not in stamps]

    ends = [index for index in stamps if names_an_end(table.names[index])]
    starts = [index for index in stamps if index not in ends] or ends
    dates = [index for index in starts if not any(map(has_clock, samples[index]))]
    clocks = [index for index in starts if index not in dates]
    if options.time_column is not None:
        time: int | None = _find(table, options.time_column, "time_column")
    elif clocks:
        time = next((index for index in clocks if "utc" in words(table.names[index])), clocks[0])
    else:
        time = _counting_column(table, numbers, spare=value is not None, beside_date=bool(dates))
    if time is None and dates:
        time = dates[0]
    date = dates[0] if dates and time is not None and not any(map(has_date, samples[time][:1])) else None
    end = next((index for index in ends if index != time and date is None), None)
    if value is None:
        value = _value_column(table, [index for index in numbers if index != time], kind, {time, *stamps})
    return Columns(value, time, date, end)


def _sample(column: list[str]) -> list[str]:
    spread = column[:: max(1, len(column) // _SAMPLE_CELLS)]
    return [cell for cell in spread if not is_unknown(cell)] or [
        cell for cell in dict.fromkeys(column) if not is_unknown(cell)
    ][:_SAMPLE_CELLS]


def _mostly(cells: list[str], verdicts: list[bool]) -> bool:
    return bool(cells) and sum(verdicts) >= len(cells) / 2


def _find(table: Table, wanted: str | int, option: str) -> int:
    names = [name.casefold() for name in table.names]
    if (text := str(wanted).strip().casefold()) and text in names:
        return names.index(text)
    if text.isdecimal() and len(text) < 9 and 1 <= int(text) <= len(names):
        return int(text) - 1
    raise Unreadable(
        f"has no column {quoted(str(wanted))}", None, option, _choices(table, list(range(len(names))))
    )


def _choices(table: Table, columns: list[int]) -> str:
    return f"one of {listed([table.names[index] or str(index + 1) for index in columns])}"


def _counting_column(table: Table, numbers: list[int], spare: bool, beside_date: bool) -> int | None:
    """The column that gives time as a number."""
    for vocabulary in (_TIME_WORDS | set(SECONDS_IN), SLOT_WORDS):
        for index in numbers:
            found = words(table.names[index])
            if found & vocabulary and not found & (_POWER_WORDS | {"wh", "kwh", "mwh", "price", "signal"}):
                return index
    if beside_date or len(numbers) + spare < 2:
        return None
    # With no name to go by, the first column is the time if it runs one way.
    cells = [cell for cell in table.columns[numbers[0]][:1000] if cell.replace(".", "", 1).isdecimal()]
    counts = [float(cell) for cell in cells]
    runs = len(set(counts)) > len(counts) / 2 and sorted(counts) in (counts, counts[::-1])
    return numbers[0] if runs else None


def _value_column(table: Table, numbers: list[int], kind: Kind, taken: set[int | None]) -> int:
    if not numbers:
        # Let the reader of numbers say what is wrong with the only column left.
        numbers = [
            index
            for index, name in enumerate(table.names)
            if index not in taken and "entity" not in words(name)
        ]
        if len(numbers) != 1:
            raise Unreadable("has no column of numbers beside its times")
    for vocabulary in (*_VALUE_WORDS[kind], {"state", "value"}):
        if named := [index for index in numbers if words(table.names[index]) & vocabulary]:
            numbers = named
            break
    if len(numbers) > 1:
        raise Unreadable(
            f"has several columns that could be the {kind}", None, "column", _choices(table, numbers)
        )
    return numbers[0]
