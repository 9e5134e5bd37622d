"""A load file that may give its net load as consumption less solar, or as import less export."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import structs

from hil_controller.files.columns import choose_columns, words
from hil_controller.files.options import FileOptions, Unreadable, listed, quoted
from hil_controller.files.reader import read_table, to_series
from hil_controller.files.series import Series
from hil_controller.files.stamps import DAY_S
from hil_controller.files.table import Table

# The first role that a word of a heading fits is the column's.
_ROLES = {
    "other": r"price|cost|rate|preis|tariff|battery|batterie|status|quality|self|eigenverbrauch",
    "export": r"export(s|ed)?|feed|feedin|\w*einspeisung",
    "import": r"import(s|ed)?|purchased|\w*bezug",
    "solar": r"solar|pv|generation|generated|production|produced|\w*erzeugung",
    "net": r"net|grid|meter|netz",
    "consumption": r"load|consumption|consumed|usage|house|household|home|\w*verbrauch",
}
_DARK_SHARE = 0.02  # of the roof's peak
_SEASON_DAYS = 15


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
    roles = [_role(name) for name in table.names]
    if not {"solar", "export"} & set(roles):
        return NetLoad(to_series(table, "load", options))
    column = _load_column(table, roles, options)
    notes: list[str] = []

    def read(index: int) -> Series:
        series = to_series(table, "load", structs.replace(options, column=index + 1))
        notes.extend(series.notes)
        if index != column and np.nansum(series.values) < 0:
            notes.append(f"{quoted(table.names[index])} is negative; its sign is turned")
            return replace(series, values=-series.values)
        return series

    def only(role: str) -> int | None:
        found = [index for index, each in enumerate(roles) if each == role and index != column]
        if len(found) > 1:
            names = listed([table.names[index] for index in found])
            raise Unreadable(f"has several columns of {role} power, {names}; sum them in one")
        return found[0] if found else None

    load, name, solar = read(column), quoted(table.names[column]), None
    if roles[column] in ("solar", "export"):
        return NetLoad(load)
    if (solar_column := only("solar")) is not None:
        solar = _with_darkness(read(solar_column), quoted(table.names[solar_column]), notes)
    less: tuple[int, Series] | None = None
    if solar and solar_column is not None and roles[column] == "consumption":
        less = solar_column, solar
    elif roles[column] in ("import", "consumption") and (export_column := only("export")) is not None:
        less = export_column, read(export_column)
    if less:
        load = replace(load, values=load.values - less[1].values)
        notes.append(f"the net load is {name} less {quoted(table.names[less[0]])}")
    else:
        notes.append(f"{name} is taken as net of solar and exports already; if it is not, call it 'load'")
    return NetLoad(replace(load, notes=tuple(dict.fromkeys(notes))), solar)


def _role(name: str) -> str | None:
    found = words(name)
    return next(
        (role for role, fits in _ROLES.items() if any(re.fullmatch(fits, word) for word in found)), None
    )


def _load_column(table: Table, roles: list[str | None], options: FileOptions) -> int:
    if options.column is not None:
        return choose_columns(table, "load", options).value
    # Consumption less solar comes first, since it holds even where the home has a battery already.
    for role, partner in (("consumption", "solar"), ("import", "export"), ("consumption", "export")):
        if roles.count(role) == 1 and partner in roles:
            return roles.index(role)
    rest = [index for index, role in enumerate(roles) if role not in ("solar", "export")]
    if len(rest) < 2:
        raise Unreadable("has solar or exported power, but none of the household's load")
    others = replace(table, names=[table.names[i] for i in rest], columns=[table.columns[i] for i in rest])
    return rest[choose_columns(others, "load", options).value]


def _with_darkness(solar: Series, name: str, notes: list[str]) -> Series:
    """An inverter that sleeps reports nothing. That is zero at an hour that had no sun in those weeks."""
    is_blank, known_kw = np.isnan(solar.values), np.nan_to_num(solar.values)
    if not is_blank.any():
        return solar
    seasons = ((solar.starts_s - solar.starts_s[0]) // (_SEASON_DAYS * DAY_S)).astype(np.intp)
    slots = (solar.starts_s % DAY_S // 1800).astype(np.intp)
    is_lit = np.zeros((seasons.max() + 1, DAY_S // 1800), bool)
    is_sunny = known_kw > _DARK_SHARE * known_kw.max()
    is_lit[seasons[is_sunny], slots[is_sunny]] = True
    is_dark = is_blank & ~is_lit[seasons, slots] & np.isin(seasons, seasons[is_sunny])
    if is_dark.any():
        notes.append(f"{name} is blank in {is_dark.sum():,} rows at hours with no sun; read as zero")
    if unknown := int((is_blank & ~is_dark).sum()):
        notes.append(f"{name} is unknown in {unknown:,} rows by day")
    return replace(solar, values=np.where(is_dark, 0.0, solar.values))
