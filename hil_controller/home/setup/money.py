"""Keeps a tariff's prices in one currency, and in its whole units. No I/O."""

from dataclasses import replace

from hil_controller.common.errors import InputError
from hil_controller.home.setup import answers
from hil_controller.home.setup.dialogue import Dialogue, Question
from hil_controller.home.setup.toml_edit import Table

# Dearer than any kWh in euros, pounds, dollars or francs.
_LIKELY_CENTS = 3.0


def providers_currency(provider: str) -> str:
    return "pounds" if provider == "octopus-agile" else "euros"


class Prices:
    def __init__(self, dialogue: Dialogue, table: Table, stored_price: float = 0.0) -> None:
        """`table` has the tariff's providers, currency and exchange rate, as they will be."""
        self._dialogue = dialogue
        provider, label = table.get("import_provider") or table.get("export_provider"), table.get("currency")
        self._currency = answers.CURRENCIES.get(str(label).strip().lower())
        self._converted_from = None
        self._advice = ""
        self._is_small_money = stored_price >= _LIKELY_CENTS or bool(label and not self._currency)
        if provider and table.get("exchange_rate", 1) != 1:
            self._converted_from, self._is_small_money = providers_currency(provider), not self._currency
        elif provider:
            self._currency, self._is_small_money = providers_currency(provider), False
            self._advice = f", as {provider}'s are; convert it, or run setup with --exchange-rate"

    def ask(self, question: Question, default: object = None) -> float | None:
        """From its flag or from a person, with the same checks."""
        answer = self._dialogue.ask(replace(question, read=self._read), default)
        if answer is None:
            return None
        price: float = answer[0]
        is_clear = answer[1] or self._is_small_money or self._currency == "crowns"
        if is_clear or price < _LIKELY_CENTS or price == default:
            return price
        if not self._dialogue.has_terminal:
            raise InputError(
                f"{question.flag}: {price:g} looks like cents. If so, give {price / 100:g}. If not, name the "
                f"money, as in '{price:g} kr' or with --currency JPY"
            )
        if self._dialogue.would_like(f"  Is {price:g} in cents, so {price / 100:g} a kWh?"):
            return round(price / 100, 8)
        return price

    def _read(self, text: str) -> tuple[float, bool]:
        """The price, and whether it came with a unit."""
        price, unit = answers.price(text), answers.price_unit(text)
        if named := answers.CURRENCIES.get(unit):
            if named == self._converted_from:
                raise ValueError(f"{text!r} is in {named}; with an exchange rate, give it in your own money")
            if self._currency not in (None, named):
                raise ValueError(
                    f"{text!r} is in {named}, but this tariff's prices are in {self._currency}{self._advice}"
                )
            self._currency = named
        return price, bool(unit)
