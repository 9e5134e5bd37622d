"""What no device can tell: battery, tariff and time zone. No I/O."""

from collections.abc import Iterator

from device_drivers.probe import FoundInverter
from hil_controller.home.setup import answers, tariff
from hil_controller.home.setup.dialogue import Dialogue, Question
from hil_controller.home.setup.tables import reported_battery
from hil_controller.home.setup.toml_edit import Table, Tables
from hil_controller.planning.settings import city_timezones

_BATTERY = (
    Question("capacity_kwh", "The battery's usable capacity in kWh", answers.capacity_kwh),
    Question("max_power_kw", "The most that it may charge or discharge, in kW", answers.power_kw),
)
_TIMEZONE = Question("timezone", "Your time zone, such as Europe/Berlin", answers.timezone)
QUESTIONS = (*_BATTERY, tariff.KIND, *tariff.QUESTIONS.values(), _TIMEZONE)


def interview(
    dialogue: Dialogue, old: Tables, inverter: FoundInverter | None, system_zone: str | None
) -> Iterator[tuple[str, Table]]:
    """Each table's changes, as soon as they are known. What `old` answers is not asked, unless told to."""
    again = bool(dialogue.flags.get("ask_again"))

    def settle(question: Question, kept: object, offer: object, *, is_guess: bool = False) -> object:
        if kept is None or again or dialogue.given(question) is not None:
            return dialogue.ask(question, offer if kept is None else kept, is_guess=is_guess and kept is None)
        return kept

    is_other_make = inverter and inverter.settings.profile != old.get("inverter", {}).get("profile")
    battery, reported = {} if is_other_make else old.get("battery", {}), reported_battery(inverter)
    if dialogue.has_terminal and not battery:
        dialogue.say(
            "Enter takes what is in brackets. Any figure of the battery there is the inverter's."
            if any(reported.values())
            else "Enter takes what is in brackets. The battery's figures are on its label."
        )
    yield "battery", {one.name: settle(one, battery.get(one.name), reported[one.name]) for one in _BATTERY}
    yield "tariff", tariff.ask_tariff(dialogue, old.get("tariff", {}), again)
    # A new Pi's own zone is London's, wherever it stands.
    zone = settle(_TIMEZONE, old.get("planner", {}).get("timezone"), system_zone, is_guess=True)
    yield "planner", {"timezone": zone}
    dialogue.insist()


def summary(tables: Tables) -> str:
    battery, prices, zone = tables["battery"], tables.get("tariff", {}), tables["planner"]["timezone"]
    doubts = list(tariff.doubts(prices))
    if zone not in city_timezones():
        doubts.append(f"{zone} names no city, so it may not follow your summer time")
    return (
        f"Battery   {battery['capacity_kwh']:g} kWh, {battery['max_power_kw']:g} kW\n"
        f"Tariff    {tariff.describe(prices)}\n"
        f"Time zone {zone}"
    ) + "".join(f"\nWarning: {doubt}. Is that right?" for doubt in doubts)
