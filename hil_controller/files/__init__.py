"""The one reader for load, price, schedule and signal files."""

from hil_controller.files.options import FileOptions, Kind
from hil_controller.files.reader import read_series
from hil_controller.files.series import Series

__all__ = ["FileOptions", "Kind", "Series", "read_series"]
