"""A load file that may have a column of solar power beside the household's."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import structs

from hil_controller.files.columns import choose_columns, words
from hil_controller.files.options import FileOptions, Unreadable, listed, quoted
from hil_controller.files.reader import read_table, to_series
from hil_controller.files.series import Series
from hil_controller.files.table import Table

_SOLAR_WORDS = {"solar", "pv", "generation", "production", "erzeugung"}
_CONSUMPTION_WORDS = {"load", "consumption", "usage", "house", "household", "home", "verbrauch"}
_NET_WORDS = {"net", "grid", "meter", "netz"}


class NetLoad(NamedTuple):
    load: Series  # net of solar
    solar: Series | None = None


def read_net_load(path: Path, options: FileOptions, option_prefix: str) -> NetLoad:
    """Raises InputError."""
    try:
        return _from_table(read_table(path, "load"), options)
    except Unreadable as problem:
        raise problem.about(path, option_prefix) from None


def _from_table(table: Table, options: FileOptions) -> NetLoad:
    sunny = [index for index, name in enumerate(table.names) if words(name) & _SOLAR_WORDS]
    if not sunny:
        return NetLoad(to_series(table, "load", options))
    if options.column is None and len(table.names) - len(sunny) > 1:
        rest = [index for index in range(len(table.names)) if index not in sunny]
        others = replace(
            table, names=[table.names[i] for i in rest], columns=[table.columns[i] for i in rest]
        )
        column = rest[choose_columns(others, "load", options).value]
    else:
        column = choose_columns(table, "load", options).value
    load = to_series(table, "load", structs.replace(options, column=column + 1))
    if column in sunny:
        if options.column is None:
            raise Unreadable("has a column of solar power, but none of the household's load")
        return NetLoad(load)
    if len(sunny) > 1:
        raise Unreadable(
            f"has several columns of solar power, {listed([table.names[i] for i in sunny])}; sum them in one"
        )
    solar = to_series(table, "load", structs.replace(options, column=sunny[0] + 1))
    load_name, solar_name = quoted(table.names[column]), quoted(table.names[sunny[0]])
    notes = list(dict.fromkeys(load.notes + solar.notes))
    if np.nansum(solar.values) < 0:
        solar = replace(solar, values=-solar.values)
        notes.append(f"{solar_name} is negative while the sun shines; its sign is turned")
    found = words(table.names[column])
    if found & _CONSUMPTION_WORDS and not found & _NET_WORDS:
        load = replace(load, values=load.values - solar.values)
        notes.append(f"the net load is {load_name} less {solar_name}")
    else:
        notes.append(f"{load_name} is taken as net of {solar_name} already; if it is not, call it 'load'")
    return NetLoad(replace(load, notes=tuple(notes)), solar)
