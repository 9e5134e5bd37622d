"""The [schedule], [tariff] and [planner] tables of a home's config."""

import datetime as dt
import difflib
import ipaddress
import re
import zoneinfo
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Meta
from msgspec.structs import force_setattr

from hil_controller.common.settings import Section
from hil_controller.files.options import NO_OPTIONS, FileOptions
from hil_controller.planning.markets import OCTOPUS_REGIONS, bidding_zone_named
from hil_controller.planning.plans import Method

MAX_PRICE = 1e6
MINUTES_A_DAY = 1440

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_GROUPS = {"all": range(7), "weekdays": range(5), "weekend": range(5, 7), "weekends": range(5, 7)}

Price = Annotated[float, Meta(ge=-MAX_PRICE, le=MAX_PRICE)]
TaxFraction = Annotated[float, Meta(ge=0, lt=1)]
Provider = Literal["energy-charts", "entsoe", "octopus-agile"]

_PROVIDER_KEYS = ("bidding_zone", "token_file", "region", "import_product", "export_product")
_CURRENCY_LABELS = {"EUR": ("EUR", "EURO", "EUROS", "€"), "GBP": ("GBP", "£")}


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
    export_surcharge: Price = 0.0
    import_tax_fraction: TaxFraction = 0.0
    export_tax_fraction: TaxFraction = 0.0
    import_provider: Provider | None = None
    export_provider: Provider | None = None
    bidding_zone: str | None = None
    token_file: Path | None = None
    region: str | None = None
    import_product: str | None = None
    export_product: str | None = None
    exchange_rate: Annotated[float, Meta(gt=0, le=10_000)] | None = None
    provider_url: str | None = None
    export_format: FileOptions = NO_OPTIONS

    def __post_init__(self) -> None:
        for side in ("import", "export"):
            self._check_side(side)
        if self.export_provider not in (None, self.provider):
            raise ValueError("import_provider and export_provider must name the same provider")
        needed = self._needed_keys()
        optional = ("exchange_rate", "provider_url") if self.provider else ()
        for key in (*_PROVIDER_KEYS, "exchange_rate", "provider_url"):
            if key in needed and getattr(self, key) is None:
                raise ValueError(f"{self.provider} needs {key}")
            if key not in (*needed, *optional) and getattr(self, key) is not None:
                raise ValueError(f"{key} does nothing with this import_provider and export_provider")
        if self.provider:
            self._settle_names()
            theirs = "GBP" if self.provider == "octopus-agile" else "EUR"
            self._settle_currency(theirs)
            self._check_surcharges(theirs)
            _settle_provider_url(self, carries_token=self.token_file is not None)

    @property
    def provider(self) -> Provider | None:
        return self.import_provider or self.export_provider

    def _check_side(self, side: str) -> None:
        provider, file = getattr(self, f"{side}_provider"), getattr(self, f"{side}_file")
        if provider and file:
            raise ValueError(f"give {side}_provider or {side}_file, not both")
        if getattr(self, f"{side}_tax_fraction"):
            if provider == "octopus-agile":
                raise ValueError(f"{side}_tax_fraction: Octopus's prices already include VAT")
            if not (provider or file):
                raise ValueError(f"{side}_tax_fraction applies only to {side}_provider or {side}_file")
        if side == "export" and self.export_surcharge and not (provider or file):
            raise ValueError("export_surcharge applies only to export_provider or export_file")

    def _needed_keys(self) -> list[str]:
        if self.provider == "octopus-agile":
            sides = [side for side in ("import", "export") if getattr(self, f"{side}_provider")]
            return ["region", *(f"{side}_product" for side in sides)]
        needs = {"energy-charts": ["bidding_zone"], "entsoe": ["bidding_zone", "token_file"], None: []}
        return needs[self.provider]

    def _settle_names(self) -> None:
        if self.bidding_zone is not None:
            name = bidding_zone_named(self.bidding_zone, takes_codes=self.provider == "entsoe")
            force_setattr(self, "bidding_zone", name)
        if self.region is not None:
            if (letter := self.region.strip(" _").upper()) not in list(OCTOPUS_REGIONS):
                raise ValueError(f"region {self.region!r} is not one of {', '.join(OCTOPUS_REGIONS)}")
            force_setattr(self, "region", letter)
        for key, example in (
            ("import_product", "AGILE-24-10-01"),
            ("export_product", "AGILE-OUTGOING-19-05-13"),
        ):
            if (text := getattr(self, key)) is not None:
                product = text.strip().upper()
                if not re.fullmatch(r"(?!E-[12]R-)[A-Z0-9][A-Z0-9-]{2,63}", product):
                    raise ValueError(f"{key} {text!r} is not a product's code, such as {example!r}")
                force_setattr(self, key, product)
        # Either slip would have the battery trade at prices that nobody pays.
        if "OUTGOING" in (self.import_product or ""):
            raise ValueError(f"import_product {self.import_product!r} is an export tariff")
        if self.export_product and self.export_product == self.import_product:
            raise ValueError(
                f"export_product {self.export_product!r} is an import tariff; name your Outgoing one"
            )

    def _check_surcharges(self, theirs: str) -> None:
        """Bills give them in cents, pence or öre."""
        for side in ("import", "export"):
            surcharge = getattr(self, f"{side}_surcharge")
            if getattr(self, f"{side}_provider") and abs(surcharge) > (self.exchange_rate or 1.0):
                raise ValueError(
                    f"{side}_surcharge: {surcharge:g} is over 1 {theirs} per kWh; give it in whole money, "
                    f"not cents, and for another currency set exchange_rate to what 1 {theirs} is worth"
                )

    def _settle_currency(self, theirs: str) -> None:
        """Euros taken for kronor would be wrong by a factor of ten against wear and the surcharge."""
        if self.exchange_rate is not None:
            return
        if self.currency and self.currency.strip().upper() not in _CURRENCY_LABELS[theirs]:
            raise ValueError(
                f"{self.provider} gives prices in {theirs}; for {self.currency!r}, "
                f"set exchange_rate to what 1 {theirs} is worth"
            )
        force_setattr(self, "currency", self.currency or theirs)


class SolarForecastSettings(Section, frozen=True):
    latitude: Annotated[float, Meta(ge=-90, le=90)]
    longitude: Annotated[float, Meta(ge=-180, le=180)]
    provider_url: str | None = None

    def __post_init__(self) -> None:
        _settle_provider_url(self, carries_token=False)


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
    solar_forecast: SolarForecastSettings | None = None

    def __post_init__(self) -> None:
        try:
            _ = self.zone
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            hint = _timezone_hint(str(self.timezone))
            raise ValueError(f"timezone {self.timezone!r} is not known; {hint}") from None

    @property
    def zone(self) -> dt.tzinfo | None:
        """None is the system's own time zone."""
        return None if self.timezone is None else zoneinfo.ZoneInfo(self.timezone)


def _city_of(timezone: str) -> str:
    return timezone.rpartition("/")[2].replace(" ", "_").lower()


def city_timezones() -> list[str]:
    """Without the likes of EST, Brazil/East and Etc/GMT+1, which is an hour behind GMT."""
    return sorted(
        name
        for name in zoneinfo.available_timezones()
        if "/" in name
        and not name.startswith("Etc/")
        and _city_of(name) not in ("north", "south", "east", "west")
    )


def _timezone_hint(text: str) -> str:
    advice = "give a name such as 'Europe/Zurich', after a large city that keeps your time"
    if re.search(r"[-+\u2212]\s*[0-9]", text):
        return f"an offset does not follow summer time, so {advice}"
    by_city, city = {_city_of(name): name for name in city_timezones()}, _city_of(text)
    # Only a slip of the finger: a city that merely sounds alike may be on another continent.
    start = f"{text.rpartition('/')[0]}/{city[:4]}".lower()
    begun_alike = [one for one, name in by_city.items() if name.lower().startswith(start)]
    close = difflib.get_close_matches(city, by_city, 1, 0.82) or difflib.get_close_matches(
        city, begun_alike, 1
    )
    return f"did you mean {by_city[close[0]]!r}?" if close else advice


def _settle_provider_url(settings: TariffSettings | SolarForecastSettings, *, carries_token: bool) -> None:
    """The address is not quoted, since one that was pasted whole may hold a token."""
    if settings.provider_url is None:
        return
    url = settings.provider_url.strip().rstrip("/")
    try:
        parts = urlsplit(url)
        is_plain = re.fullmatch(r"https?://[^\s?#@]+", url) and parts.hostname and parts.port != 0
    except ValueError:
        is_plain = False
    if not is_plain:
        raise ValueError("provider_url must be like 'https://host:port/folder', with no query or password")
    if carries_token and parts.scheme == "http" and not _is_loopback(parts.hostname or ""):
        raise ValueError("provider_url must begin with https://, or the token would travel in the clear")
    force_setattr(settings, "provider_url", url)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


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
