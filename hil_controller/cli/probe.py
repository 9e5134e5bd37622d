"""`hems probe`: identify the devices at one host, read-only, and print a config for them."""

import argparse
import asyncio
import sys
from pathlib import Path

from device_drivers.dump import Read, dump_text
from device_drivers.probe import Findings, FoundInverter, FoundMeter, probe
from device_drivers.settings import DeviceSettings, Transport
from hil_controller.cli.arguments import bounded
from hil_controller.common.errors import InputError, RunError
from hil_controller.common.store import write_atomically
from hil_controller.home.setup import answers
from hil_controller.home.setup.tables import device_table, reported_battery
from hil_controller.home.setup.toml_edit import Table, assignment

_USUAL_PORTS = (502, 1502)
# Small enough to be safe for any battery, where the device does not say.
_GUESSES = {"capacity_kwh": 5.0, "max_power_kw": 1.0}
_DOUBTFUL_WATCHDOG = "# Reports doubt that its watchdog gives the battery back: hems commission tests that"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "host", metavar="HOST", help="a name or an IP address, with or without :PORT, or a serial port's path"
    )
    add_line_arguments(parser)
    parser.add_argument(
        "--dump",
        type=Path,
        metavar="FILE",
        help="save the registers, without serial numbers, for a bug report",
    )
    parser.epilog = "Standard output is a config and nothing else. To write or change yours, use hems setup."


def add_line_arguments(parser: argparse.ArgumentParser) -> None:
    port, unit = bounded(int, 1, 65535), bounded(int, 0, 255)
    group = parser.add_argument_group("connection")
    group.add_argument("--port", type=port, help="default: 502, then 1502")
    group.add_argument("--unit", type=unit, help="Modbus unit (default: each profile's usual one)")
    group.add_argument("--meter-port", type=port, help="where the meter is, if on another port")
    group.add_argument("--meter-unit", type=unit, help="where the meter is, if at an unusual unit")
    _add_framing(group, "--")
    group.add_argument(
        "--timeout",
        type=bounded(float, 0.01, 60),
        metavar="S",
        help="for each request (default: 1; Huawei 5)",
    )


def add_meter_line_arguments(parser: argparse.ArgumentParser) -> None:
    _add_framing(parser.add_argument_group("a meter on a connection of its own"), "--meter-")


def _add_framing(group: argparse._ArgumentGroup, prefix: str) -> None:
    group.add_argument(
        f"{prefix}transport",
        choices=("tcp", "rtu-over-tcp", "serial"),
        help="default: serial for a path, else tcp",
    )
    group.add_argument(f"{prefix}baud", type=bounded(int, 300, 1_000_000), help="default: 9600")
    group.add_argument(f"{prefix}parity", choices=("none", "even", "odd"), help="default: none")
    group.add_argument(f"{prefix}stop-bits", type=int, choices=(1, 2), help="default: 1")


def look(host: str, line: Table, meters_only: bool, timeout_s: float | None) -> list[Findings]:
    """What is on each port, also on those after the first that answers."""
    try:
        return [
            asyncio.run(probe(place, _progress, meters_only=meters_only))
            for place in _places(host, line | {"timeout": timeout_s})
        ]
    finally:
        _progress("")


def run(arguments: argparse.Namespace) -> int:
    try:
        arguments.host, port = answers.address(arguments.host)
    except ValueError as error:
        raise InputError(f"HOST: its port {error}") from None
    arguments.port = arguments.port or port
    path = arguments.dump
    if path and not (path.is_file() if path.exists() else path.parent.is_dir()):
        raise InputError(f"--dump: {path} is not a file in a folder that exists")
    findings = asyncio.run(_search(arguments))
    _progress("")
    # In ASCII, so that the saved file is valid whatever the locale and whatever a device calls itself.
    print(_config(findings).encode("ascii", "replace").decode(), end="")
    for table, found in (("meter", findings.meter), ("inverter", findings.inverter)):
        print(f"{table}: {found.description if found else 'none found; fill in its table'}", file=sys.stderr)
    return 0


async def _search(arguments: argparse.Namespace) -> Findings:
    failures, for_dump = [], arguments.dump is not None
    reads: list[list[Read]] = [[]]  # by port of the dump
    for first in _places(arguments.host, vars(arguments)):
        findings = await probe(first, _progress, for_dump=for_dump)
        if findings.meter or findings.inverter:
            reads = [findings.reads]
            break
        failures.append(findings.failure)
        reads = [reads[0] or findings.reads]
    else:
        _save_dump(arguments.dump, reads)
        _progress("")
        raise RunError("\n  ".join(failures))
    if arguments.meter_port or arguments.meter_unit is not None:
        line = vars(arguments) | {"port": arguments.meter_port or first.port, "unit": arguments.meter_unit}
        (place,) = _places(arguments.host, line)
        elsewhere = await probe(place, _progress, meters_only=True, for_dump=for_dump)
        reads = [reads[0] + elsewhere.reads] if place.port == first.port else [reads[0], elsewhere.reads]
        findings.meter = elsewhere.meter
        if not elsewhere.meter:
            findings.notes.append(elsewhere.failure)
    _save_dump(arguments.dump, reads)
    return findings


def _save_dump(path: Path | None, reads: list[list[Read]]) -> None:
    """Also when no profile fits, which is when it is needed most."""
    if path is None:
        return
    _progress("")
    if not any(reads):
        print(f"dump: no register could be read, so {path} was not written", file=sys.stderr)
        return
    try:
        write_atomically(path, dump_text(reads).encode())
    except OSError as error:
        raise RunError(f"--dump: {path} cannot be written: {error.strerror}") from None
    print(f"dump: {path}, which holds this moment's readings and no serial number", file=sys.stderr)


def _places(host: str, line: Table) -> list[DeviceSettings]:
    """`line` holds the connection's flags by name."""
    transport: Transport = line.get("transport") or ("serial" if host.startswith("/") else "tcp")
    is_serial = transport == "serial"
    try:
        return [
            DeviceSettings(
                profile="",
                host=None if is_serial else host,
                port=port,
                unit=line.get("unit"),
                transport=transport,
                serial_port=host if is_serial else None,
                baud=line.get("baud") or 9600,
                parity=line.get("parity") or "none",
                stop_bits=line.get("stop_bits") or 1,
                timeout_s=line.get("timeout"),
            )
            for port in ([line.get("port")] if line.get("port") or is_serial else _USUAL_PORTS)
        ]
    except ValueError as error:
        raise InputError(str(error).replace("'port'", "--port")) from None


def _progress(text: str) -> None:
    if sys.stderr.isatty():
        print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)


def _config(findings: Findings) -> str:
    tables = [
        [
            "# From hems probe, which only read the device. hems setup writes a config and tests it.",
            *(f"# Note: {note}" for note in findings.notes),
        ],
        _meter_table(findings.meter) if findings.meter else _missing("meter", "sunspec"),
        _inverter_table(findings.inverter) if findings.inverter else _missing("inverter", "sunspec-704"),
        _battery_table(findings.inverter),
    ]
    return "\n\n".join("\n".join(lines) for lines in tables) + "\n"


def _meter_table(meter: FoundMeter) -> list[str]:
    return [
        "[meter]",
        f"# {meter.description}",
        f"# Now: grid {_shown(meter.reading.grid_kw, '+.3f', 'kW')} (+ is import)",
        *(f"# WARNING: {obstacle}" for obstacle in meter.obstacles),
        *_address(meter.settings),
    ]


def _inverter_table(inverter: FoundInverter) -> list[str]:
    reading = inverter.reading
    soc_percent = None if reading.soc_fraction is None else 100 * reading.soc_fraction
    return [
        "[inverter]",
        f"# {inverter.description}",
        f"# Now: battery {_shown(reading.battery_kw, '+.3f', 'kW')} (+ is charge), "
        f"state of charge {_shown(soc_percent, '.1f', '%')}, status {reading.status}",
        *([] if reading.solar_kw is None else [f"# Now: solar {reading.solar_kw:.3f} kW on this inverter"]),
        *([_DOUBTFUL_WATCHDOG] if inverter.traits.watchdog_is_doubtful else []),
        *(f"# WARNING: {obstacle}" for obstacle in inverter.obstacles),
        *_address(inverter.settings),
    ]


def _battery_table(inverter: FoundInverter | None) -> list[str]:
    return ["[battery]"] + [
        f"{key} = {value}"
        if value
        else f"{key} = {_GUESSES[key]}  # FILL IN: the device does not say, and this is a guess"
        for key, value in reported_battery(inverter).items()
    ]


def _missing(table: str, profile: str) -> list[str]:
    hint = " If it is on this host, add --meter-port or --meter-unit." if table == "meter" else ""
    return [
        f"[{table}]",
        f"# FILL IN: no {table} was found. Probe its address, and paste its table here.{hint}",
        f'profile = "{profile}"',
        f'host = "{table}.invalid"',
    ]


def _address(settings: DeviceSettings) -> list[str]:
    return [assignment(*pair) for pair in device_table(settings).items()]


def _shown(value: float | None, form: str, unit: str) -> str:
    return "unknown" if value is None else f"{value:{form}} {unit}"
