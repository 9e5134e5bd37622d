"""A simulator for each device profile. Each states its own map and knows nothing of the drivers' data."""

from sim_devices.device import Device, Inverter
from sim_devices.profiles import meters
from sim_devices.profiles.alphaess import AlphaEss
from sim_devices.profiles.deye import Deye
from sim_devices.profiles.foxess import FoxEss
from sim_devices.profiles.fronius import SunSpec124
from sim_devices.profiles.huawei import Huawei
from sim_devices.profiles.kostal import KostalPlenticore
from sim_devices.profiles.sma import Sma
from sim_devices.profiles.sofar import Sofar
from sim_devices.profiles.solaredge import SolarEdge
from sim_devices.profiles.solax import Solax
from sim_devices.profiles.solis import Solis
from sim_devices.profiles.sungrow import SungrowSh
from sim_devices.profiles.sunspec import ExportPositiveSunSpecMeter, SunSpec704, SunSpecMeter
from sim_devices.profiles.victron import VictronEss, VictronMeter

_WITH_GRID_READING: dict[str, type[Inverter]] = {
    "sunspec-124": SunSpec124,
    "victron-ess": VictronEss,
    "sma": Sma,
    "kostal-plenticore": KostalPlenticore,
    "sungrow-sh": SungrowSh,
    "solaredge": SolarEdge,
    "huawei": Huawei,
    "solax": Solax,
    "solis": Solis,
    "deye": Deye,
    "alphaess": AlphaEss,
    "sofar": Sofar,
    "foxess": FoxEss,
}

INVERTERS: dict[str, type[Inverter]] = {"sunspec-704": SunSpec704, **_WITH_GRID_READING}

METERS: dict[str, type[Device]] = {
    "sunspec": SunSpecMeter,
    "sunspec-export-positive": ExportPositiveSunSpecMeter,
    "eastron-sdm630": meters.EastronSdm630,
    "eastron-sdm120": meters.EastronSdm120,
    "eastron-sdm72": meters.EastronSdm72,
    "carlo-gavazzi-em24": meters.CarloGavazziEm24,
    "shelly-pro-3em": meters.ShellyPro3em,
    "victron": VictronMeter,
    **_WITH_GRID_READING,
}
