"""One simulated home for a person to point a controller at: scenario, banner, config and summary."""

import asyncio
import contextlib
import json
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from msgspec import Meta, field, structs

from hil_controller.common.errors import InputError, RunError
from hil_controller.common.settings import Section, convert_settings, load_settings
from hil_controller.common.tasks import stop_on_signals
from hil_controller.lab.battery_scenes import HabitSpell, SecondBattery, stage
from sim_devices import (
    FAULT_KINDS,
    INVERTER_PROFILES,
    METER_PROFILES,
    BatterySpec,
    Fault,
    Quirks,
    SimulatedHome,
)
from sim_devices.modbus.server import Server
from sim_devices.registers import Wear

__all__ = ["FAULT_KINDS", "INVERTER_PROFILES", "METER_PROFILES", "BatterySpec", "SimulatedHome"]

MAX_SCENARIO_FAULTS = 1000
_SHOWN_VIOLATIONS = 10

T = TypeVar("T")


class Scenario(Section, frozen=True):
    quirks: Quirks = field(default_factory=Quirks)
    fault: Annotated[tuple[Fault, ...], Meta(max_length=MAX_SCENARIO_FAULTS)] = ()
    habit: Annotated[tuple[HabitSpell, ...], Meta(max_length=MAX_SCENARIO_FAULTS)] = ()
    second_battery: SecondBattery | None = None


def read_scenario(
    path: Path | None,
    faults: Sequence[str],
    quirks: Sequence[str],
    habits: Sequence[str] = (),
    second_battery: str | None = None,
) -> Scenario:
    """The file, with what the command line adds to it."""
    scenario = Scenario() if path is None else load_settings(path, Scenario)
    added = [_from_words(f"kind={text}", Fault, f"--fault {text}", {}) for text in faults]
    merged = scenario.quirks
    for text in quirks:
        merged = _from_words(text, Quirks, f"--quirk {text}", structs.asdict(merged))
    spells = [_from_words(text, HabitSpell, f"--habit {text}", {}) for text in habits]
    second = scenario.second_battery
    if second_battery == "":
        second = second or SecondBattery()
    elif second_battery is not None:
        table = structs.asdict(second) if second else {}
        second = _from_words(second_battery, SecondBattery, f"--second-battery {second_battery}", table)
    return Scenario(merged, (*scenario.fault, *added), (*scenario.habit, *spells), second)


def _from_words(text: str, schema: type[T], place: str, table: dict[str, Any]) -> T:
    """`key=value,key=value`. A key by itself is true, and a word needs no quotes."""
    for pair in text.split(","):
        key, equals, word = (part.strip() for part in pair.partition("="))
        try:
            value = tomllib.loads(f"value = {word.lower()}")["value"] if equals else True
        except (tomllib.TOMLDecodeError, RecursionError):
            value = word.lower().replace("-", "_")
        table[key.replace("-", "_")] = value
    return convert_settings(table, schema, Path(place))


def device_tables(home: SimulatedHome, share_port: bool = False) -> dict[str, dict[str, object]]:
    """The tables of a config that reaches `home`. With `share_port`, all goes by the inverter's port."""
    spec = home.battery.spec
    meter_server = home.inverter_server if share_port else home.meter_server
    return {
        "meter": {"profile": home.meter_profile, **_address(home, meter_server), "unit": home.meter_unit},
        "inverter": {
            "profile": home.inverter_profile,
            **_address(home, home.inverter_server),
            "unit": home.inverter_unit,
        },
        "battery": {"capacity_kwh": spec.capacity_kwh, "max_power_kw": spec.max_power_kw},
    }


def _address(home: SimulatedHome, server: Server) -> dict[str, object]:
    if server.transport == "serial":
        return {"transport": "serial", "serial_port": server.serial_path}
    transport = {} if server.transport == "tcp" else {"transport": server.transport}
    return {
        **transport,
        "host": {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(home.host, home.host),
        "port": server.port,
    }


def toml_text(tables: dict[str, dict[str, object]]) -> str:
    """For flat tables of strings, numbers and booleans, which TOML and JSON spell alike."""
    return "\n".join(
        f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
        for name, table in tables.items()
    )


async def serve_home(
    home: SimulatedHome,
    scenario: Scenario,
    duration_s: float | None,
    notes: Sequence[str],
    say: Callable[[str], None],
) -> bool:
    """Serve until the time is up or a signal comes. False if the inverter saw a violation."""
    stop = stop_on_signals()
    async with contextlib.AsyncExitStack() as serving:
        try:
            await serving.enter_async_context(home)
        except UnicodeError:
            raise InputError(f"--host: {home.host!r} is not a name or an address") from None
        except OSError as error:
            raise RunError(f"cannot listen on {home.host}: {error.strerror}; try another --port") from None
        for fault in scenario.fault:
            home.inject(fault)
        stage(home, scenario.habit, scenario.second_battery)
        say(_banner(home, scenario, notes))
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), duration_s)
    say(_summary(home))
    return not home.battery.violations


def _banner(home: SimulatedHome, scenario: Scenario, notes: Sequence[str]) -> str:
    """Comments and a config, so that the whole of it can be saved as one."""
    inverter_place, meter_place = (
        server.serial_path or f"{home.host}:{server.port}"
        for server in (home.inverter_server, home.meter_server)
    )
    second = scenario.second_battery
    lines = [
        f"Inverter {home.inverter_profile} on {inverter_place}, unit {home.inverter_unit}",
        f"Meter {home.meter_profile} on {meter_place}, unit {home.meter_unit}",
        *notes,
        *(f"Fault at {fault.start_s:g} s: {fault.device} {fault.kind}" for fault in scenario.fault),
        *(
            f"Habit at {spell.start_s:g} s: {name} = {value:g}"
            for spell in scenario.habit
            for name, value in spell.changes.items()
        ),
        *([f"Second battery at {second.start_s:g} s: {second.max_power_kw:g} kW"] if second else []),
        "Ctrl-C stops it. A config for hems run:",
    ]
    return f"{_as_comments(lines)}\n\n{toml_text(device_tables(home))}"


def _summary(home: SimulatedHome) -> str:
    battery, second, wear = home.battery, home.second_battery, home.inverter.writes.by_wear
    requests = home.inverter_server.request_count + home.meter_server.request_count
    control = "not under external control"
    if battery.setpoint_kw is not None:
        control = f"still under external control, at {battery.setpoint_kw:+.3f} kW"
    return _as_comments(
        [
            f"Served {home.elapsed_s():.0f} s: {requests} requests, of which {home.write_count} writes",
            "Values written: " + ", ".join(f"{wear[kind]} {kind}" for kind in get_args(Wear)),
            f"Battery: {battery.soc_fraction:.1%} charged, {control}",
            *(
                [f"Second battery: {second.soc_fraction:.1%} charged, at {second.power_kw:+.3f} kW"]
                if second
                else []
            ),
            f"Violations: {battery.violation_counts.total()}",
            *(
                f"  at {violation.time_s:.1f} s: {violation.kind.replace('_', ' ')}, {violation.detail}"
                for violation in battery.violations[:_SHOWN_VIOLATIONS]
            ),
        ]
    )


def _as_comments(lines: Sequence[str]) -> str:
    return "\n".join("# " + "".join(c if c.isprintable() else "?" for c in line) for line in lines)
