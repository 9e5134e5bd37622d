"""Household loads: finding day files, the ECO format, and a synthetic generator."""

from sim_devices.loads.eco import EcoDay, format_synthetic_eco, has_eco_layout, parse_eco_mat, read_eco_rows
from sim_devices.loads.generator import synthetic_load_kw
from sim_devices.loads.sources import DayFile, LoadError, find_day_files

__all__ = [
    "DayFile",
    "EcoDay",
    "LoadError",
    "find_day_files",
    "format_synthetic_eco",
    "has_eco_layout",
    "parse_eco_mat",
    "read_eco_rows",
    "synthetic_load_kw",
]
