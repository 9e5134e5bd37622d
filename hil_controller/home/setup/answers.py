"""From what a person types to a value. Each reader raises ValueError with what to type instead. No I/O."""

import re
import zoneinfo
from collections.abc import Callable, Mapping, Sequence

from hil_controller.planning.settings import MAX_PRICE, PlannerSettings, TariffPeriod, city_timezones

MAX_ANSWER_LENGTH = 500

_CENTS = dict.fromkeys(("c", "ct", "cent", "cents", "¢", "p", "rp", "öre", "øre"), 0.01)
_MONEY = dict.fromkeys(("", "€", "£", "$", "eur", "gbp", "usd", "chf", "kr", "sek", "nok", "dkk"), 1.0)
# By unit or label. A cent may be of several.
CURRENCIES = {
    unit: name
    for name, units in {
        "euros": ("€", "eur"),
        "pounds": ("£", "gbp", "p"),
        "dollars": ("$", "usd"),
        "francs": ("chf", "rp"),
        "crowns": ("kr", "sek", "nok", "dkk", "öre", "øre"),
    }.items()
    for unit in units
}


def capacity_kwh(text: str) -> float:
    return _number(text, {"": 1, "kwh": 1, "wh": 0.001}, 0.1, 1000, "an energy in kWh, such as 9.6")


def power_kw(text: str) -> float:
    return _number(text, {"": 1, "kw": 1, "w": 0.001}, 0.1, 1000, "a power in kW, such as 3.3")


def price(text: str) -> float:
    bare = re.sub(r"(?i)^[€£$]|(/|per)\s*kwh$", "", text.strip())
    return _number(bare, _MONEY | _CENTS, -MAX_PRICE, MAX_PRICE, "a price, such as 0.30 or 30 ct")


def price_unit(text: str) -> str:
    """Of a text that `price` takes. Empty if it has none."""
    units = re.findall(r"[^-0-9.,\s]+", re.sub(r"(/|per)\s*kwh$", "", text.strip().lower()))
    return str(units[-1]) if units else ""


def tax_fraction(text: str) -> float:
    fraction = _number(text, {"": 0.01, "%": 0.01}, 0, 0.99, "a percentage, such as 19")
    if 0 < fraction < 0.01:
        raise ValueError(f"{text!r} is less than 1 %; for 19 %, give 19")
    return fraction


def exchange_rate(text: str) -> float:
    return _number(text, {"": 1}, 0.0001, 10_000, "a rate, such as 11.2")


def whole_number(low: int, high: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not re.fullmatch(r"[0-9]{1,9}", text) or not low <= int(text) <= high:
            raise ValueError(f"{text!r} is not a whole number from {low} to {high}")
        return int(text)

    return read


def hours(text: str) -> tuple[str, str]:
    time = r"([0-9]{1,2})(?:[:.]([0-9]{2}))?"
    if not (match := re.fullmatch(rf"{time}\s*(?:-|\u2013|to)\s*{time}", text)):
        raise ValueError(f"{text!r} is not a span of hours, such as 22:00-06:00")
    start, end = (f"{int(match[group]):02}:{match[group + 1] or '00'}" for group in (1, 3))
    if start == end:
        raise ValueError(f"{text!r} starts when it ends")
    TariffPeriod(start, end, import_price=0.0)
    return start, end


def timezone(text: str) -> str:
    """A city is enough, where only one zone is named after it."""
    word, names = text.replace(" ", "_").lower(), zoneinfo.available_timezones()
    fitting = [name for name in names if name.lower() == word] or [
        name for name in city_timezones() if name.lower().endswith(f"/{word}")
    ]
    return str(PlannerSettings(timezone=fitting[0] if len(fitting) == 1 else text).timezone)


def yes_or_no(text: str) -> bool:
    if text.lower() not in ("y", "yes", "n", "no"):
        raise ValueError(f"{text!r} is neither yes nor no")
    return text.lower().startswith("y")


def one_of(names: Sequence[str]) -> Callable[[str], str]:
    """By name, or by its number in the list."""
    known = {str(number): name for number, name in enumerate(names, 1)} | {name: name for name in names}

    def read(text: str) -> str:
        if text.lower() not in known:
            raise ValueError(f"{text!r} is not one of {', '.join(names)}")
        return known[text.lower()]

    return read


def address(text: str) -> tuple[str, int | None]:
    """A host or a serial port, and any port. One copied from a browser names the web page's port."""
    if text.startswith("/"):
        return text, None
    bare, is_page = re.subn(r"(?i)^https?://([^/]*).*", r"\1", text)
    match = re.fullmatch(r"\[(.+)\](?::(.*))?", bare) or re.fullmatch(r"([^:]+):([^:]*)", bare)
    if not match:
        return bare, None
    return match[1], None if is_page or match[2] is None else whole_number(1, 65535)(match[2])


def plain(text: str) -> str:
    """Every answer passes here first."""
    text = text.strip()
    if len(text) > MAX_ANSWER_LENGTH or not text.replace("\u00a0", " ").isprintable():
        raise ValueError(f"an answer is one line of at most {MAX_ANSWER_LENGTH} printable characters")
    return text


def _number(text: str, units: Mapping[str, float], low: float, high: float, kind: str) -> float:
    match = re.fullmatch(r"(-?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+))\s*(\D*)", text.strip().lower())
    if match and match[2] in units:
        value = round(float(match[1].replace(",", ".")) * units[match[2]], 8)
        if low <= value <= high:
            return value
    raise ValueError(f"{text!r} is not {kind}")
