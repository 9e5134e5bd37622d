"""Text into columns of cells: the separator, the header, and the rows that are not data."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from pathlib import Path

from hil_controller.files.cells import Cells, split_cells
from hil_controller.files.layouts import NAMES, Row, unfolded
from hil_controller.files.numbers import is_number, is_unknown
from hil_controller.files.options import Kind, Unreadable
from hil_controller.files.stamps import is_stamp
from hil_controller.files.text import read_bytes, to_text

# The daemon itself reads prices and schedules, so they get less room.
MAX_BYTES: dict[Kind, int] = {"load": 64 << 20, "signal": 64 << 20, "price": 8 << 20, "schedule": 8 << 20}
MAX_ROWS = 2_000_000
MAX_CELLS = 8_000_000
MAX_COLUMNS = 500
_SAMPLE_LINES = 80
_SAMPLE_CHARACTERS = 1 << 18
_MAX_FOOTER_ROWS = 5
_NO_SEPARATOR = "\0"
_UNIT_CELL = re.compile(
    r"[\[(]?(s|min|h|[km]?wh?|[%$€£¥]|-|utc|eur|\S{1,5}/[km]wh|[dmyh:./ s-]{5,})?[\])]?", re.IGNORECASE
)


@dataclass(frozen=True)
class Table:
    names: list[str]
    """One for each column; empty where there is no header."""
    columns: Sequence[Sequence[str]]
    lines: Sequence[int]
    separator: str
    title: tuple[str, ...] = ()
    """The cells above the header."""

    def only(self, rows: Sequence[int]) -> "Table":
        columns = [[column[row] for row in rows] for column in self.columns]
        return Table(self.names, columns, [self.lines[row] for row in rows], self.separator, self.title)


def read_table(path: Path, kind: Kind) -> Table:
    return split_table(to_text(read_bytes(path, MAX_BYTES[kind]), MAX_BYTES[kind]))


def split_table(text: str) -> Table:
    if (count := text.count("\n")) > MAX_ROWS:
        raise Unreadable(f"has more than the limit of {MAX_ROWS:,} rows")
    if text.lstrip()[:2] in ('{"', "[{", "{\n", "[\n", "<?", "<!"):
        raise Unreadable("is JSON, XML or a web page; save the data as CSV")
    if (readings := unfolded(text)) is not None:
        return _from_readings(readings)
    separator = _separator(text)
    if separator == " ":
        while "  " in text:
            text = text.replace("  ", " ")
        text = text.replace("\n ", "\n").replace(" \n", "\n").lstrip(" ")
    sample = _rows(_head(text), separator)
    names, first_line = _header(sample)
    width = len(names)
    if width > MAX_COLUMNS or max(text.count(separator), count * width) > MAX_CELLS:
        raise Unreadable(f"has more than the limit of {MAX_COLUMNS} columns or {MAX_CELLS:,} cells")
    body = text.split("\n", first_line - 1)[-1]
    above = [cell for line, cells in sample if line < first_line for cell in cells]
    title = tuple(cell for cell in above if not any(f" {cell} " in f" {name} " for name in names))
    columns = _split_clean(body, separator, width)
    if columns is not None:
        return Table(names, columns, range(first_line, first_line + len(columns[0])), separator, title)
    return replace(_split_any(body, separator, names, first_line), title=title)


def _from_readings(readings: Iterator[Row]) -> Table:
    rows = list(islice(readings, MAX_ROWS + 1))
    if not 0 < len(rows) <= MAX_ROWS:
        raise Unreadable(f"has more than the limit of {MAX_ROWS:,} readings" if rows else "has no readings")
    lines, *columns = zip(*rows, strict=True)
    return Table(NAMES, [list(column) for column in columns], lines, ",")


def _head(text: str) -> str:
    filled = re.finditer(r"^.*\S.*$", text[:_SAMPLE_CHARACTERS], re.MULTILINE)
    return text[: max((line.end() for line in islice(filled, _SAMPLE_LINES)), default=0)]


def _rows(text: str, separator: str, first_line: int = 1) -> list[tuple[int, list[str]]]:
    """The rows that are not blank, each with the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, line = [], first_line
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                rows.append((line, cells))
            line = first_line + reader.line_num
    except csv.Error:
        raise Unreadable("a quotation mark is never closed, or a cell is too long", line) from None
    return rows


@lru_cache(maxsize=1024)
def _shape(cell: str) -> str:
    return "number" if is_number(cell) else "time" if is_stamp(cell) else "text"


def _is_value(cell: str) -> bool:
    return _shape(cell) != "text"


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "//")) and not is_unknown(cells[0])


def _is_data(cells: list[str], width: int) -> bool:
    values = sum(map(_is_value, cells))
    unknowns = sum(map(is_unknown, cells))
    return values > 0 and values + unknowns >= min(2, width) and not _is_comment(cells)


def _separator(text: str) -> str:
    """The separator under which most rows hold data in several cells."""
    head = _head(text)
    counts = {}
    for separator in "\t;|, ":
        rows = [cells for _, cells in _rows(head, separator)] if separator in head else []
        counts[separator] = sum(_is_data(cells, 2) and len(cells) > 1 for cells in rows)
    lines = [cells[0] for _, cells in _rows(head, _NO_SEPARATOR)]
    separator = next(each for each, count in counts.items() if count >= 0.8 * max(counts.values()))
    if counts[separator] == 0:
        return _NO_SEPARATOR
    # One column of `375,2` or `1 234`: whole lines are numbers, and the heading is not split.
    headings = [line for line in lines if not _is_value(line) and not is_unknown(line)]
    unsplit = bool(headings) and len(headings) < len(lines) / 2 and separator not in headings[-1]
    return _NO_SEPARATOR if separator in ", " and unsplit and _is_value(lines[-1]) else separator


def _header(sample: list[tuple[int, list[str]]]) -> tuple[list[str], int]:
    """The columns' names, empty if there is no header, and the line on which the data starts."""
    rows = [cells for _, cells in sample]
    shapes = [tuple(map(_shape, cells)) for cells in rows]
    counts = Counter(shape for shape, cells in zip(shapes, rows, strict=True) if _is_data(cells, len(cells)))
    if not counts:
        raise Unreadable("has no rows with a time and a number" if rows else "is empty")
    # A title block can hold dates and numbers too, so look upward from the first row of the usual shape.
    usual = max(reversed(counts), key=counts.__getitem__)
    first = shapes.index(usual)

    def is_heading(index: int) -> bool:
        filled = [cell for cell in rows[index] if not is_unknown(cell)]
        fits = len(rows[index]) == len(usual) or not _is_comment(rows[index])
        return fits and len(filled) >= min(2, len(usual)) and not any(map(_is_value, filled))

    def is_units(index: int) -> bool:
        return all(map(_UNIT_CELL.fullmatch, rows[index]))

    above = [index for index in range(first) if is_heading(index)]
    if above:
        index = above[-2] if above[-2:-1] == [above[-1] - 1] and is_units(above[-1]) else above[-1]
        if not is_units(index + 1):
            return rows[index], sample[index + 1][0]
        units = [*rows[index + 1], *[""] * len(rows[index])]
        return [f"{name} {unit}".strip() for name, unit in zip(rows[index], units, strict=False)], sample[
            index + 2
        ][0]
    width = len(usual) - (len(usual) > 1 and not any(cells[-1] for cells in rows[first:]))
    # A first row that is damaged or unknown is still a row, and for a file without times it is a second.
    while first and len(rows[first - 1]) >= width and _is_like(rows[first - 1], rows[first]):
        first -= 1
    return [""] * width, sample[first][0]


def _split_clean(body: str, separator: str, width: int) -> list[Cells] | None:
    """The fast path: no quotes, comments, blank rows, footer or ragged rows, so one split will do."""
    raw, between = body.encode(), separator * (width - 1) + "\n"
    others = bytes(set(range(256)) - set(f'\n"#{separator}'.encode()))
    if raw.translate(None, others) != between.encode() * body.count("\n"):
        return None
    if re.search(r"\n[^\d-]", body) or not body[0].isdigit() or f"{separator} " in body or " \n" in body:
        return None
    return split_cells(raw, separator, width)


def _split_any(body: str, separator: str, names: list[str], first_line: int) -> Table:
    width = len(names)
    rows = [row for row in _rows(body, separator, first_line) if row[1] != names and not _is_comment(row[1])]
    for _ in range(_MAX_FOOTER_ROWS):
        if len(rows) > 1 and _is_aside(rows[-1][1], rows[0][1]):
            rows.pop()
    for line, cells in rows:
        if any(cells[width:]):
            hint = "; are there decimal commas? Save it with semicolons between the cells" * (
                separator == ","
            )
            raise Unreadable(f"has {len(cells)} cells where {width} are expected{hint}", line)
        cells.extend([""] * (width - len(cells)))
    columns = [[cells[column] for _, cells in rows] for column in range(width)]
    return Table(names, columns, [line for line, _ in rows], separator)


def _is_like(cells: list[str], usual_cells: list[str]) -> bool:
    return not _is_aside(cells, usual_cells) or sum(map(_is_value, cells)) > len(usual_cells) / 2


def _is_aside(cells: list[str], usual_cells: list[str]) -> bool:
    """A row such as `Total,1234` or `(48 rows)`: words where the other rows start with a value."""
    if not any(map(_is_value, cells)):
        return not all(map(is_unknown, cells))
    return (
        _is_value(usual_cells[0])
        and not _is_value(cells[0])
        and not cells[0][:1].isdigit()
        and not is_unknown(cells[0])
    )
