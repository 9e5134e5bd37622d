"""`hems check`: validate a config, and the files that it names, without touching the network."""

import argparse
from collections.abc import Iterator, Mapping

from hil_controller.aggregator.config import AggregatorConfig, load_aggregator_config
from hil_controller.cli.arguments import add_config
from hil_controller.common.settings import read_toml
from hil_controller.common.store import StateStore
from hil_controller.control.pulses import makes_pulses
from hil_controller.files import read_series
from hil_controller.home.commissioning.record import DISPUTED, InverterRecord
from hil_controller.home.config import HomeConfig, inverter_traits, load_home_config
from hil_controller.home.operator.settings import Kind, OperatorSettings
from hil_controller.home.schedule.scheduler import check_schedule_files
from hil_controller.home.tick.pilot_settings import pilot_settings
from hil_controller.planning.settings import TariffSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)


def run(arguments: argparse.Namespace) -> int:
    if "feeder" in read_toml(arguments.config):
        notes = list(_aggregator_notes(load_aggregator_config(arguments.config)))
        print(f"{arguments.config}: a valid config for hems aggregator")
        _print_notes(notes)
        return 0
    config = load_home_config(arguments.config)
    notes = check_schedule_files(config)
    print(f"{arguments.config}: a valid config for hems run")
    for name, text in _summary(config).items():
        print(f"  {name:<15}{text}")
    _print_notes(notes)
    if config.period_s < (least_s := inverter_traits(config).min_period_s):
        print(f"Warning: this inverter needs a period_s of {least_s:g} or more, so expect late ticks.")
    if config.privacy.decoy_pulses and not makes_pulses(pilot_settings(config, inverter_traits(config)).law):
        print('Warning: decoy_pulses does nothing here. It needs "compensated", and a write every second.')
    record = InverterRecord(config, StateStore(config.state_directory))
    if warning := DISPUTED if record.is_disputed(config) else record.warning(inverter_traits(config)):
        print(f"Warning: {warning}.")
    return 0


def _print_notes(notes: list[str]) -> None:
    for note in dict.fromkeys(notes):
        print(f"Note: {note}.")


def _aggregator_notes(config: AggregatorConfig) -> Iterator[str]:
    if path := config.baseline.file:
        yield from (
            f"{path.name}: {note}" for note in read_series(path, "schedule", config.baseline.format).notes
        )
    if config.request and (path := config.request.file):
        yield from (
            f"{path.name}: {note}" for note in read_series(path, "signal", config.request.format).notes
        )


def _summary(config: HomeConfig) -> dict[str, str]:
    control, aggregator, watchdog_s = config.control, config.aggregator, inverter_traits(config).watchdog_s
    schedule = "planned by the home" if config.planner.enabled else "a slow average of the load"
    if config.schedule is not None:
        schedule = str(config.schedule.file or f"fixed at {config.schedule.fixed_kw:g} kW")
    service = "none"
    if aggregator is not None:
        trust = "signed broadcasts only" if aggregator.public_key else "UNSIGNED broadcasts are accepted"
        service = f"up to {aggregator.max_service_kw:g} kW for group {aggregator.group}; {trust}"
    return {
        "devices": f"{config.inverter.profile} inverter, {config.meter.profile} meter"
        + (f", {config.solar_meter.profile} solar meter" if config.solar_meter else ""),
        "control": f"{control.algorithm}, every {config.period_s:g} s within {config.deadline_s:g} s, "
        f"privacy weight {control.privacy_weight:g}",
        "schedule": schedule,
        **_outside_sources(config),
        "grid service": service,
        "after a crash": "the setpoint STANDS"
        if watchdog_s is None
        else f"the setpoint lapses within {watchdog_s:g} s",
        "state": str(config.state_directory),
        "page": config.web.listen if config.web.enabled else "off",
    }


def _outside_sources(config: HomeConfig) -> dict[str, str]:
    lines = {
        f"{side} prices": _priced_by(config.tariff, side)
        for side in ("import", "export")
        if getattr(config.tariff, f"{side}_provider")
    }
    if config.planner.solar_forecast is not None:
        lines["solar forecast"] = "from Open-Meteo, which learns the home's rounded position"
    if config.operator is not None:
        lines["operator"] = _limited_by(config.operator, config.web.enabled)
    return lines


def _priced_by(tariff: TariffSettings, side: str) -> str:
    provider, product, surcharge, tax_fraction = (
        getattr(tariff, f"{side}_{key}") for key in ("provider", "product", "surcharge", "tax_fraction")
    )
    steps = [f"{provider} {tariff.bidding_zone or f'{product} in region {tariff.region}'}"]
    if tariff.exchange_rate:
        steps.append(f"times {tariff.exchange_rate:g}")
    steps.append(f"surcharge {surcharge:g} a kWh")
    steps.append("VAT included" if provider == "octopus-agile" else f"then tax {100 * tax_fraction:g} %")
    return ", ".join(steps)


def _limited_by(operator: OperatorSettings, has_page: bool) -> str:
    def listed(powers_kw: Mapping[Kind, float]) -> str:
        return ", ".join(f"{kind} {power_kw:g} kW" for kind, power_kw in powers_kw.items())

    sources = ["the API"] if operator.api and has_page else []
    if broker := operator.mqtt:
        sources += [f"topic {broker.topic}"] if broker.topic else []
        sources += [
            f"contact {each.topic} ({listed(each.limits_kw)} at {int(not each.active_low)})"
            for each in broker.contacts
        ]
    fallback = f"fallback: {listed(operator.fallbacks_kw)}" if operator.fallbacks_kw else "no fallback"
    return f"limits from {', '.join(sources) or 'NOWHERE'}; {fallback}"
