"""The one door to household loads, measured or generated.

`sets` has days at 1 Hz for fleets, read by `days`, and `generate` writes them out. `years` has one home over
months. Delimited text is parsed by `hil_controller.files`, which the daemon needs too.
 The ECO format and the appliances stay under their
released names in `sim_devices.loads`, which nothing outside this package imports.
"""

from hil_controller.lab.loads.sets import Draw, LoadSet, Signal, open_loads, read_signal
from hil_controller.lab.loads.years import (
    MAX_DAYS,
    SYNTHETIC_NEW_YEAR,
    Recording,
    days_in_a_row,
    read_recording,
    synthetic_year,
)
from sim_devices.loads import synthetic_load_kw

__all__ = [
    "MAX_DAYS",
    "SYNTHETIC_NEW_YEAR",
    "Draw",
    "LoadSet",
    "Recording",
    "Signal",
    "days_in_a_row",
    "open_loads",
    "read_recording",
    "read_signal",
    "synthetic_load_kw",
    "synthetic_year",
]
