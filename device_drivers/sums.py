"""The arithmetic that a profile may do with its points."""

import math
import re
from collections.abc import Container
from typing import NamedTuple

# A number needs its decimal point, since digits alone may name a point.
_NUMBER = r"\d{1,9}\.\d{1,9}"
_PRODUCT = rf"(?:{_NUMBER}\s*\*\s*)?\w+(?:\s*\*\s*\w+)?"
_SUM = re.compile(rf"\s*(?:-\s*)?{_PRODUCT}(?:\s*[+-]\s*{_PRODUCT})*\s*")


class Term(NamedTuple):
    factor: float
    names: tuple[str, ...]  # of the points to multiply


def terms(text: str, points: Container[str]) -> list[Term]:
    if text in points:  # whatever it is called
        return [Term(1.0, (text,))]
    if not _SUM.fullmatch(text):
        raise ValueError(f'{text!r} is not a sum of points such as "a + b - 0.5 * c" or "amps * volts"')
    found = []
    for sign, product in re.findall(rf"([+-]?)\s*({_PRODUCT})", text):
        parts = [part.strip() for part in product.split("*")]
        factor = math.prod(float(part) for part in parts if "." in part)
        found.append(Term(-factor if sign == "-" else factor, tuple(one for one in parts if "." not in one)))
    return found
