"""Which rows and columns of a table hold the times and the values."""

from collections.abc import Sequence
from dataclasses import dataclass

from hil_controller.files.headings import PRICE_WORDS, named_zone, names_a_start, names_an_end, says, words
from hil_controller.files.numbers import is_number, is_unknown
from hil_controller.files.options import FileOptions, Kind, Unreadable, listed, quoted
from hil_controller.files.stamps import has_clock, has_date, is_stamp
from hil_controller.files.table import Table

SECONDS_IN = {
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 0.001),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sekunde"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours", "stunde", "hora", "ora", "godzina"), 3600.0),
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
_POWER_WORDS = {"w", "kw", "mw", "watt", "watts", "power", "leistung", "powerallphases"}
_POWER = "|".join(_POWER_WORDS)
# The first pattern that picks out some columns decides.
_VALUE_WORDS: dict[Kind, tuple[str, ...]] = {
    "load": ("load|consumption|powerallphases", _POWER, "wh|kwh", "volume|quantity|maara|usage"),
    "schedule": ("schedule|baseline", _POWER),
    "price": (f"{PRICE_WORDS}|rate|tariff",),
    "signal": ("signal|regd|rega",),
}
_ANY_VALUE_WORDS = ("state|value|valeur|wert|waarde", "mean")
_SAMPLE_CELLS = 20
_SHORTEST_ID = 8


@dataclass(frozen=True)
class Columns:
    """Positions in a table."""

    time: int | None
    date: int | None
    end: int | None
    values: list[int]
    """Every column that may hold values."""
    named: int | None
    """The one of them that the options name."""
    texts: list[int]
    rivals: list[int]
    """Other columns of times, where no heading says which to take."""


def choose_columns(table: Table, options: FileOptions) -> Columns:
    samples = [_sample(column) for column in table.columns]
    stamps = [index for index, cells in enumerate(samples) if _mostly(cells, list(map(is_stamp, cells)))]
    numbers = [index for index, cells in enumerate(samples) if _mostly(cells, list(map(is_number, cells)))]
    named = None if options.column is None else _find(table, options.column, "column")
    texts = [
        index for index, cells in enumerate(samples) if cells and index not in (*stamps, *numbers, named)
    ]
    numbers = [index for index in numbers if index not in (named, *stamps)]
    numbers = [index for index in numbers if not _is_serial(samples[index])] or numbers

    # The span of the whole export, or the day on which it was made, may stand in every row.
    moving = [index for index in stamps if len(set(samples[index])) > 1]
    has_moments = any(has_date(samples[index][0]) and has_clock(samples[index][0]) for index in moving)
    usable = moving if has_moments else stamps
    ends = [index for index in usable if names_an_end(table.names[index])]
    clocks = [index for index in usable if any(map(has_clock, samples[index]))]
    dates = sorted((index for index in usable if index not in clocks), key=ends.__contains__)

    def rank(index: int) -> tuple[bool, bool, bool]:
        name = table.names[index]
        zone = named_zone(name)
        return index in ends, zone is None or zone.zone.utcoffset(None) is None, not names_a_start(name)

    rivals = []
    if options.time_column is not None:
        time: int | None = _find(table, options.time_column, "time_column")
    elif clocks:
        time = min(clocks, key=rank)
        rivals = [index for index in clocks if index != time and rank(index) == rank(time)]
    else:
        time = _counting_column(table, numbers, spare=named is not None, beside_date=bool(dates))
    if time is None and dates:
        time = dates[0]
    date = dates[0] if dates and time is not None and not any(map(has_date, samples[time][:1])) else None
    end = None
    if time is not None and date is None and time not in ends:
        zone = named_zone(table.names[time])
        end = min(ends, key=lambda index: named_zone(table.names[index]) != zone, default=None)
    values = [index for index in numbers if index != time] + ([] if named is None else [named])
    if not values:
        # Let the reader of numbers say what is wrong with the only column left.
        values = [
            index
            for index, name in enumerate(table.names)
            if index not in (time, *stamps) and "entity" not in words(name)
        ]
        if len(values) != 1:
            raise Unreadable("has no column of numbers beside its times")
    texts = [index for index in texts if index not in (time, *values)]
    return Columns(time, date, end, sorted(values), named, texts, rivals)


def value_column(table: Table, candidates: list[int], kind: Kind) -> int:
    for pattern in (*_VALUE_WORDS[kind], *_ANY_VALUE_WORDS):
        if fitting := [index for index in candidates if says(table.names[index], pattern)]:
            candidates = fitting
            break
    if len(candidates) > 1:
        raise Unreadable(
            f"has several columns that could be the {kind}", None, "column", _choices(table, candidates)
        )
    return candidates[0]


def _is_serial(cells: list[str]) -> bool:
    """The number of a meter or a connection."""
    return len(cells) > 1 and len(set(cells)) == 1 and len(cells[0]) >= _SHORTEST_ID and cells[0].isdecimal()


def _sample(column: Sequence[str]) -> list[str]:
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
