"""Meters and inverters over Modbus. Vendor signs and units end here."""

from device_drivers.api import (
    DeviceError,
    FoundSettings,
    Inverter,
    InverterReading,
    InverterStatus,
    InverterTraits,
    Meter,
    MeterReading,
    ProfileError,
)
from device_drivers.devices import Devices, check_devices, check_meter, open_devices, open_meter
from device_drivers.settings import InverterSettings, MeterSettings, resolve

__all__ = [
    "DeviceError",
    "Devices",
    "FoundSettings",
    "Inverter",
    "InverterReading",
    "InverterSettings",
    "InverterStatus",
    "InverterTraits",
    "Meter",
    "MeterReading",
    "MeterSettings",
    "ProfileError",
    "check_devices",
    "check_meter",
    "open_devices",
    "open_meter",
    "resolve",
]
