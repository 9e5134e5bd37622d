"""The questions that lead to a [tariff] table. No I/O."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from hil_controller.common.errors import InputError
from hil_controller.home.setup import answers
from hil_controller.home.setup.dialogue import Dialogue, Question
from hil_controller.home.setup.money import Prices, providers_currency
from hil_controller.home.setup.toml_edit import Table
from hil_controller.planning.markets import bidding_zone_named
from hil_controller.planning.settings import TariffSettings

_KINDS = {
    "flat": "one price all day",
    "day-night": "cheaper at the same hours each day",
    "energy-charts": "dynamic: European day-ahead prices, with no account",
    "entsoe": "dynamic: the same from ENTSO-E, with your token",
    "octopus-agile": "dynamic: Octopus Agile, in Britain",
}
_MARKET = ("bidding_zone", "import_surcharge", "vat_percent")
_ASKED = {
    "flat": ("import_price",),
    "day-night": ("import_price", "cheap_price", "cheap_hours"),
    "energy-charts": _MARKET,
    "entsoe": ("token_file", *_MARKET),
    "octopus-agile": ("region", "import_product"),
}
_PERIOD_KEYS = {"start", "end", "import_price"}
_TELLING = {
    "token_file": "entsoe",
    "bidding_zone": "energy-charts",
    "region": "octopus-agile",
    "cheap_price": "day-night",
    "cheap_hours": "day-night",
}


def _octopus(key: str, text: str) -> Any:
    keys: Table = {"import_provider": "octopus-agile", "region": "A", "import_product": "AGILE", key: text}
    return getattr(TariffSettings(**keys), key)


def _currency(text: str) -> str:
    if len(text) > 8:
        raise ValueError(f"{text!r} is longer than 8 characters")
    return text


KIND = Question("tariff", "Your tariff", answers.one_of(list(_KINDS)))
QUESTIONS = {
    question.name: question
    for question in (
        Question("import_price", "What you pay for a kWh, such as 0.30", answers.price),
        Question("export_price", "What you are paid for a kWh that you export", answers.price),
        Question("cheap_price", "What you pay for a kWh in the cheap hours", answers.price),
        Question("cheap_hours", "The cheap hours, such as 22:00-06:00", answers.hours),
        Question(
            "bidding_zone",
            "Your bidding zone, such as DE, NL or SE3",
            partial(bidding_zone_named, takes_codes=False),
        ),
        Question(
            "import_surcharge", "Fees on each kWh on top of the market price, before VAT", answers.price
        ),
        Question("vat_percent", "VAT, in percent", answers.tax_fraction),
        Question(
            "token_file",
            "The file that holds your ENTSO-E token, outside /home on a Pi",
            lambda text: str(Path(text).absolute()),
        ),
        Question("region", "Your region's letter, which ends your tariff code", partial(_octopus, "region")),
        Question(
            "import_product",
            "Your product's code, such as AGILE-24-10-01",
            partial(_octopus, "import_product"),
        ),
        Question("currency", "A label for your prices, such as CHF", _currency),
        Question(
            "exchange_rate", "What 1 of the provider's currency is worth in yours", answers.exchange_rate
        ),
    )
}


def ask_tariff(dialogue: Dialogue, old: Table, again: bool) -> Table:
    """The changes to `old`. A flag alone changes one key; only another kind of tariff replaces the table."""
    given = {name: value for name, one in QUESTIONS.items() if (value := dialogue.given(one)) is not None}
    known = _as_answers(old)
    kind = dialogue.given(KIND) or next(
        (kind for name, kind in _TELLING.items() if name in given and name not in known), None
    )
    if kind is None and old:
        if not again or not dialogue.would_like(f"Your tariff: {describe(old)}. Change it?", default=False):
            prices = Prices(dialogue, old | given, old.get("import_price", 0.0))
            return _as_keys(given | _given_prices(prices, given, known), old)
    elif kind is None and "import_price" in given:
        kind = "flat"
    if kind is None:
        if dialogue.has_terminal:
            for number, (name, text) in enumerate(_KINDS.items(), 1):
                dialogue.say(f"  {number}  {name:<15}{text}")
        present = old.get("import_provider") or ("day-night" if old.get("periods") else "flat")
        if (kind := dialogue.ask(KIND, present, is_guess=True)) is None:
            return {}
    if kind != "day-night" and given.keys() & {"cheap_price", "cheap_hours"}:
        raise InputError("--cheap-price and --cheap-hours go with --tariff day-night")
    provider = None if kind in ("flat", "day-night") else kind
    is_same_source = old.get("import_provider") == provider and "import_file" not in old
    kept = old if is_same_source else {}
    if provider:
        dialogue.say(f"The home will fetch prices from {provider}. No reading is sent there.")
        if "exchange_rate" not in given | kept:
            dialogue.say(f"Give prices in {providers_currency(provider)}.")
    defaults = {"export_price": 0} | (
        known if is_same_source else {"export_price": old.get("export_price", 0)}
    )
    sells_at_fixed_price = not kept.keys() & {"export_provider", "export_file"}
    prices = Prices(dialogue, kept | given | {"import_provider": provider}, kept.get("import_price", 0.0))
    given |= _given_prices(prices, given, defaults)
    for name in (*_ASKED[kind], *["export_price"] * sells_at_fixed_price):
        if name not in given:
            ask = prices.ask if QUESTIONS[name].read is answers.price else dialogue.ask
            given[name] = ask(QUESTIONS[name], defaults.get(name))
    dropped = dict.fromkeys(([] if provider else ["periods"]) if is_same_source else old)
    return dropped | {"import_provider": provider} | _as_keys(given, kept)


def describe(table: Table) -> str:
    source, known = table.get("import_provider") or table.get("import_file"), _as_answers(table)
    price = table.get("import_price", TariffSettings().import_price)
    parts = [f"prices from {source}" if source else f"{price:g} a kWh"]
    if "cheap_price" in known:
        parts.append(f"{known['cheap_price']:g} in the hours {known['cheap_hours']}")
    periods = table.get("periods", ())
    if len(periods) > ("cheap_price" in known) or any(each.keys() - _PERIOD_KEYS for each in periods):
        parts.append("other prices at set hours")
    if not table.keys() & {"export_provider", "export_file"}:
        parts.append(f"{table.get('export_price', 0):g} for export")
    return ", ".join(parts)


def doubts(table: Table) -> Iterator[str]:
    """Of prices that are possible, but more likely a slip."""
    if table.keys() & {"import_provider", "import_file"}:
        return
    price = table.get("import_price", TariffSettings().import_price)
    if price < 0.01:
        yield "a kWh costs less than a cent"
    elif table.get("export_price", 0) > 3 * price:
        yield "a kWh that you export earns over three times what one costs"
    if any("import_price" in each for each in table.get("periods", ())) and not _cheap_period(table):
        yield "no hours are cheaper than the rest"


def _cheap_period(table: Table) -> Table | None:
    """The one that setup asks about. Any others are the owner's own."""
    usual = table.get("import_price", TariffSettings().import_price)
    cheap = [each for each in table.get("periods", ()) if each.get("import_price", usual) < usual]
    return min(cheap, key=lambda each: each["import_price"], default=None)


def _given_prices(prices: Prices, given: Table, known: Table) -> Table:
    return {
        name: prices.ask(QUESTIONS[name], known.get(name))
        for name in given
        if QUESTIONS[name].read is answers.price
    }


def _as_answers(table: Table) -> Table:
    """As they would be typed."""
    known = {name: table[name] for name in QUESTIONS if name in table}
    if isinstance(fraction := table.get("import_tax_fraction"), int | float):
        known["vat_percent"] = f"{100 * fraction:g}"
    if cheap := _cheap_period(table):
        times = cheap.get("start", "00:00"), cheap.get("end", "24:00")
        known["cheap_price"] = cheap["import_price"]
        known["cheap_hours"] = "-".join(":".join(time.split(":")[:2]) for time in times)
    return known


def _as_keys(given: Table, old: Table) -> Table:
    keys, changes = dict(given), {}
    if "vat_percent" in keys:
        keys["import_tax_fraction"] = keys.pop("vat_percent")
    if "cheap_hours" in keys:
        changes["start"], changes["end"] = keys.pop("cheap_hours") or (None, None)
    if "cheap_price" in keys:
        changes["import_price"] = keys.pop("cheap_price")
    if changes:
        periods = list(old.get("periods", ()))
        # Or a cheap price that was mistyped as a dear one would stay beside its correction.
        same_hours = (each for each in periods if all(each.get(k) == changes[k] for k in ("start", "end")))
        if cheap := _cheap_period(old) or next(same_hours, None):
            periods[periods.index(cheap)] = cheap | changes
        keys["periods"] = periods if cheap else [*periods, changes]
    return keys
