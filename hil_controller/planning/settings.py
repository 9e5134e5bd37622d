"""The [schedule], [tariff] and [planner] tables of a home's config."""

import datetime as dt
import difflib
import re
import zoneinfo
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from hil_controller.common.settings import Section
from hil_controller.files.options import NO_OPTIONS, FileOptions
from hil_controller.planning.problem import Method

MAX_PRICE = 1e6
MINUTES_A_DAY = 1440

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_GROUPS = {"all": range(7), "weekdays": range(5), "weekend": range(5, 7), "weekends": range(5, 7)}

Price = Annotated[float, Meta(ge=-MAX_PRICE, le=MAX_PRICE)]


class ScheduleSettings(Section, frozen=True):
    fixed_kw: Annotated[float, Meta(ge=-1000, le=1000)] | None = None
    file: Path | None = None
    format: FileOptions = NO_OPTIONS

    def __post_init__(self) -> None:
        if (self.fixed_kw is None) == (self.file is None):
            raise ValueError("give exactly one of fixed_kw and file, or leave the table out for the planner")


class TariffPeriod(Section, frozen=True):
    """Local times. A period that ends at or before its start runs on into the next day."""

    start: str = "00:00"
    end: str = "24:00"
    days: tuple[str, ...] = ("all",)
    import_price: Price | None = None
    export_price: Price | None = None

    def __post_init__(self) -> None:
        if self.import_price is None and self.export_price is None:
            raise ValueError("give import_price, export_price or both")
        if not self.minutes_of_week():
            raise ValueError("days must name at least one day")

    def minutes_of_week(self) -> list[range]:
        """Counted from Monday 00:00. Sunday's may run past the end of the week."""
        start = _minute_of_day("start", self.start) % MINUTES_A_DAY
        length = (_minute_of_day("end", self.end) - start) % MINUTES_A_DAY or MINUTES_A_DAY
        firsts = [day * MINUTES_A_DAY + start for name in self.days for day in _weekdays(name)]
        return [range(first, first + length) for first in firsts]


class TariffSettings(Section, frozen=True):
    """Prices are per kWh, in any one currency."""

    import_price: Price = 0.30
    export_price: Price = 0.0
    currency: Annotated[str, Meta(max_length=8)] = ""
    periods: Annotated[tuple[TariffPeriod, ...], Meta(max_length=200)] = ()
    import_file: Path | None = None
    export_file: Path | None = None
    import_surcharge: Price = 0.0
    format: FileOptions = NO_OPTIONS


class PlannerSettings(Section, frozen=True):
    enabled: bool = True
    method: Method = "policy"
    timezone: str | None = None
    backup_reserve_fraction: Annotated[float, Meta(ge=0, le=1)] = 0.0
    grid_charging: bool = True
    wear_cost_per_kwh: Annotated[float, Meta(ge=0, le=MAX_PRICE)] = 0.02
    service_reserve_h: Annotated[float, Meta(ge=0, le=24)] = 0.25
    history_file: Path | None = None
    format: FileOptions = NO_OPTIONS
    time_limit_s: Annotated[float, Meta(ge=1, le=900)] = 60.0

    def __post_init__(self) -> None:
        try:
            _ = self.zone
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            close = difflib.get_close_matches(str(self.timezone), zoneinfo.available_timezones(), 1, 0.5)
            hint = f"did you mean {close[0]!r}?" if close else "give a name such as 'Europe/Zurich'"
            raise ValueError(f"timezone {self.timezone!r} is not known; {hint}") from None

    @property
    def zone(self) -> dt.tzinfo | None:
        """None is the system's own time zone."""
        return None if self.timezone is None else zoneinfo.ZoneInfo(self.timezone)


def _minute_of_day(key: str, text: str) -> int:
    if match := re.fullmatch(r"([0-9]{1,2}):([0-5][0-9])(:00)?", text.strip()):
        minute = int(match[1]) * 60 + int(match[2])
        if minute <= MINUTES_A_DAY:
            return minute
    raise ValueError(f"{key} {text!r} is not a time from '00:00' to '24:00'")


def _weekdays(name: str) -> range:
    word = name.strip().lower()
    for number, day in enumerate(_DAYS):
        if len(word) >= 3 and day.startswith(word):
            return range(number, number + 1)
    if word not in _DAY_GROUPS:
        raise ValueError(f"days: {name!r} is not one of 'mon' to 'sun', 'weekdays', 'weekend' and 'all'")
    return _DAY_GROUPS[word]
