"""From a file to a series."""

from dataclasses import replace
from pathlib import Path

from hil_controller.files.channels import Sheet, find_channels, named_channel
from hil_controller.files.net_load import MISNAMED_NOTE, net_load
from hil_controller.files.options import NO_OPTIONS, FileOptions, Kind, Unreadable
from hil_controller.files.readings import read_channels
from hil_controller.files.series import Series
from hil_controller.files.table import MAX_BYTES, Table, read_table
from hil_controller.files.times import NO_ZONE_NOTE

__all__ = ["MAX_BYTES", "read_series", "read_solar", "to_series"]


def read_series(
    path: Path, kind: Kind, options: FileOptions = NO_OPTIONS, *, option_prefix: str = "--"
) -> Series:
    """Read kW (load, schedule), money per kWh (price) or -1..1 (signal) from delimited text.

    A load is net of the solar or exports beside it, unless `options.column` names one column.
    Raises InputError. Its message names an option as `option_prefix` and the key: pass `tariff.format.`
    for a table of a config, or `--loads-` for flags.
    """
    try:
        return _series(find_channels(read_table(path, kind), kind, options), kind, options)
    except Unreadable as problem:
        raise problem.about(path, option_prefix) from None


def read_solar(path: Path, options: FileOptions, option_prefix: str) -> Series:
    """The named column, or the solar power beside a load, or else the only column. Raises InputError."""
    try:
        sheet = find_channels(read_table(path, "load"), "load", options)
        if named_channel(sheet):
            return _series(sheet, "load", options)
        found = net_load(sheet, options)
        return found.solar or _without_note(found.load, MISNAMED_NOTE)
    except Unreadable as problem:
        raise problem.about(path, option_prefix) from None


def to_series(table: Table, kind: Kind, options: FileOptions) -> Series:
    """For use by the local clock alone, where the zone that was assumed makes no difference."""
    return _without_note(_series(find_channels(table, kind, options), kind, options), NO_ZONE_NOTE)


def _without_note(series: Series, words: str) -> Series:
    return replace(series, notes=tuple(note for note in series.notes if words not in note))


def _series(sheet: Sheet, kind: Kind, options: FileOptions) -> Series:
    named, notes = named_channel(sheet), list[str]()
    if kind == "load" and named is None:
        return net_load(sheet, options).load
    channel = named or sheet.single(kind)
    (series,) = read_channels(sheet, [channel], kind, options, notes)
    if named is None:
        sheet.note_choice([channel], notes)
    return replace(series, notes=tuple(dict.fromkeys(notes)))
