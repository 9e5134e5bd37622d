"""Simulated households, batteries and Modbus devices."""

from sim_devices.battery import BatterySpec
from sim_devices.faults import FAULT_KINDS, Fault
from sim_devices.habits import Habits
from sim_devices.home import SimulatedFeeder, SimulatedHome
from sim_devices.profiles import INVERTERS, METERS
from sim_devices.quirks import Quirks

INVERTER_PROFILES = tuple(INVERTERS)
METER_PROFILES = tuple(METERS)

__all__ = [
    "FAULT_KINDS",
    "INVERTER_PROFILES",
    "METER_PROFILES",
    "BatterySpec",
    "Fault",
    "Habits",
    "Quirks",
    "SimulatedFeeder",
    "SimulatedHome",
]
