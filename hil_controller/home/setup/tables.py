"""From what the probe found to tables of a config. No I/O."""

from device_drivers.probe import FoundInverter
from device_drivers.settings import DeviceSettings
from hil_controller.home.setup.toml_edit import Table, Tables
from hil_controller.home.web_settings import canonical_host

# The installer's sample, whose devices are a simulator's and whose battery is nobody's.
SAMPLE: Tables = {
    "meter": {"profile": "sunspec", "host": "127.0.0.1", "port": 5021, "unit": 1},
    "inverter": {"profile": "sunspec-704", "host": "127.0.0.1", "port": 5020, "unit": 1},
    "battery": {"capacity_kwh": 6.4, "max_power_kw": 3.3},
    "control": {"privacy_weight": 5.0},
}

_ADDRESS_KEYS = {
    "tcp": ("host", "port"),
    "rtu-over-tcp": ("transport", "host", "port"),
    "serial": ("transport", "serial_port", "baud", "parity", "stop_bits"),
}
# What holds for one make of device, and would mislead on another.
_OF_ONE_MAKE = (
    "variant",
    "word_order",
    "invert_reading",
    "invert_setpoint",
    "setpoint_means",
    "ac_rating_kw",
    "accept_no_watchdog",
)


def owners_own(tables: Tables) -> Tables:
    """Without devices and battery, if they are still the sample's. Setup always leaves a time zone."""
    names = ("meter", "inverter", "battery")
    if "timezone" in tables.get("planner", {}) or any(tables.get(name) != SAMPLE[name] for name in names):
        return tables
    return {name: table for name, table in tables.items() if name not in names}


def with_stand_ins(tables: Tables) -> Tables:
    """With the sample's values for what setup has yet to find or ask, so that the rest can be checked."""
    found = {"profile", "unit", *(key for keys in _ADDRESS_KEYS.values() for key in keys)}
    devices = {
        name: SAMPLE[name] | {key: value for key, value in tables.get(name, {}).items() if key not in found}
        for name in ("meter", "inverter")
    }
    return tables | devices | {"battery": SAMPLE["battery"] | tables.get("battery", {})}


def device_table(settings: DeviceSettings) -> Table:
    return {key: getattr(settings, key) for key in ("profile", *_ADDRESS_KEYS[settings.transport], "unit")}


def device_changes(old: Table, settings: DeviceSettings) -> Table:
    new = device_table(settings) | ({"timeout_s": settings.timeout_s} if settings.timeout_s else {})
    stale = [key for keys in _ADDRESS_KEYS.values() for key in keys]
    if old.get("profile") != settings.profile:
        stale += _OF_ONE_MAKE
    return new | {key: None for key in stale if key not in new}


def where(table: Table) -> str:
    port = f":{table['port']}" if table.get("port") else ""
    return str(table.get("serial_port") or f"{table.get('host')}{port}")


def is_at(table: Table, host: str, port: int | None = None) -> bool:
    if "serial_port" in table:
        return bool(table["serial_port"] == host)
    return canonical_host(str(table.get("host"))) == canonical_host(host) and port in (
        None,
        table.get("port"),
    )


def reported_battery(inverter: FoundInverter | None) -> dict[str, float | None]:
    """None where the device does not say, or says what cannot be."""
    limits_kw = (inverter.reading.max_charge_kw, inverter.reading.max_discharge_kw) if inverter else ()
    reported = {
        "capacity_kwh": inverter.capacity_kwh if inverter else None,
        "max_power_kw": min(filter(None, limits_kw), default=None),
    }
    return {
        key: round(value, 3) if value and 0.1 <= value <= 1000 else None for key, value in reported.items()
    }
