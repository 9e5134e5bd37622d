"""A column of cells into numbers, whatever the decimal mark."""

import re
import unicodedata
from collections.abc import Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from hil_controller.files.cells import Cells
from hil_controller.files.options import DecimalMark, Unreadable, quoted

Floats = NDArray[np.float64]

_UNKNOWN = frozenset(
    ("", "-", "--", "\u2013", "\u2014", "?", "n/a", "#n/a", "na", "n/e", "nan", "null", "none", "\\n")
) | {"unavailable", "unknown"}
_NUMBER = re.compile(
    r"""(?P<open>\()?(?P<sign>[-+\u2212\u2013]?)\ ?[$€£¥]?\ ?(?P<late_sign>-?)
    (?P<digits>[.,]?\d(?:[\d.,'\u2019]|\ (?=\d{3}\b))*)(?P<exponent>e[-+]?\d{1,3})?(?P<last_sign>-?)
    \ ?(?P<unit>[km]?wh?|%|[$€£¥]|(?:[$€£¥]|[a-z]{1,5})/[km]wh|ct|p)?(?(open)\))""",
    re.VERBOSE | re.IGNORECASE,
)
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{2,3}})*\{mark}\d{{3}}") for mark in ".,"}
_LONGEST = 64


def is_unknown(cell: str) -> bool:
    return cell.strip().lower() in _UNKNOWN


def is_number(cell: str) -> bool:
    return _match(cell) is not None


def written_units(cells: Sequence[str]) -> set[str]:
    """The units that follow the numbers, as in `375 W`."""
    return {match["unit"].lower() for cell in cells if (match := _match(cell)) and match["unit"]}


def parse_numbers(
    cells: Sequence[str], lines: Sequence[int], separator: str, decimal: DecimalMark | None
) -> Floats:
    """NaN where a cell says that the value is unknown."""
    values = _parse_plain(cells) if decimal == "point" or (decimal is None and separator != ";") else None
    if values is None:
        values = _parse_any(cells, lines, separator, decimal)
    if (beyond := np.isinf(values)).any():
        row = int(beyond.argmax())
        raise Unreadable(f"{quoted(cells[row])} is too large a number", lines[row])
    return values


def _parse_plain(cells: Sequence[str]) -> Floats | None:
    """The fast path: a column of plain numbers is a JSON array, which decodes faster than by `float`."""
    joined = cells.joined_by_commas() if isinstance(cells, Cells) else ",".join(cells)
    try:
        values = msgspec.json.decode(f"[{joined}]", type=list[float])
    except msgspec.DecodeError:
        return None
    return np.fromiter(values, np.float64, len(values)) if len(values) == len(cells) else None


def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > _LONGEST:
        return None
    return _NUMBER.fullmatch(unicodedata.normalize("NFKC", cell).strip().lstrip("'"))


def _parse_any(
    cells: Sequence[str], lines: Sequence[int], separator: str, decimal: DecimalMark | None
) -> Floats:
    def complaint(cell: str, cause: str, *remedy: str) -> Unreadable:
        return Unreadable(f"{quoted(cell)} {cause}", lines[cells.index(cell)], *remedy)

    parts: dict[str, tuple[str, str, str]] = {}
    unit = None
    for cell in dict.fromkeys(cells):
        if match := _match(cell):
            negative = match["open"] or match["sign"].strip("+") or match["late_sign"] or match["last_sign"]
            digits = re.sub("[ '\u2019]", "", match["digits"])
            parts[cell] = ("-" if negative else "", digits, match["exponent"] or "")
            if match["unit"] and match["unit"].lower() != (unit := unit or match["unit"].lower()):
                raise complaint(cell, "is in another unit than the rows before it")
        elif not is_unknown(cell):
            raise complaint(cell, "is not a number")

    if decimal:
        mark = "." if decimal == "point" else ","
    elif (mark := _decimal_mark([digits for _, digits, _ in parts.values()], separator)) == "":
        cell = next(cell for cell, (_, digits, _) in parts.items() if not digits.isdigit())
        raise complaint(cell, "may have a decimal mark or a thousands mark", "decimal", "point or comma")
    group = "," if mark == "." else "."
    values = {}
    for cell, (sign, digits, exponent) in parts.items():
        whole, _, fraction = digits.partition(mark)
        if not (fraction or "0").isdigit() or (group in whole and not _GROUPED[group].fullmatch(whole)):
            raise complaint(cell, f"is not a number with {mark!r} as its decimal mark")
        values[cell] = float(f"{sign}{whole.replace(group, '')}.{fraction}{exponent}")
    return np.array([values.get(cell, np.nan) for cell in cells], dtype=np.float64)


def _decimal_mark(numbers: list[str], separator: str) -> str:
    """The mark, or nothing if every number could be read both ways."""
    marked = [digits for digits in numbers if not digits.isdigit()]
    for digits in marked:
        last = max(".,", key=digits.rfind)
        if digits.count(last) > 1:
            return "," if last == "." else "."
        if not _GROUPED[last].fullmatch(digits):
            return last
    if not any("," in digits for digits in marked) and (separator != ";" or not marked):
        return "."
    # Grouping would leave the small numbers bare, and semicolons go with decimal commas.
    if separator == ";" and all("," in digits for digits in numbers):
        return ","
    return ""
