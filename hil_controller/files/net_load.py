"""The net load of a file that spreads it over several columns or registers."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hil_controller.files.channels import Channel, Sheet, find_channels, named_channel
from hil_controller.files.headings import Role, marks, role_of, says, stem
from hil_controller.files.numbers import Floats
from hil_controller.files.options import FileOptions, Unreadable, listed, quoted
from hil_controller.files.readings import read_channels
from hil_controller.files.series import Series
from hil_controller.files.stamps import DAY_S
from hil_controller.files.table import read_table

# Consumption less solar comes first, since it holds even where the home has a battery already.
_PAIRS: tuple[tuple[Role, Role], ...] = (
    ("consumption", "solar"),
    ("import", "export"),
    ("consumption", "export"),
)
_PHASE_WORDS = {"l", "phase"}
_DARK_SHARE = 0.02  # of the roof's peak
_SEASON_DAYS = 15
MISNAMED_NOTE = "is read as power drawn by the home, whatever its name says"

Roles = dict[Role | None, list[Channel]]


class NetLoad(NamedTuple):
    load: Series  # net of solar
    solar: Series | None = None


def read_net_load(path: Path, options: FileOptions, option_prefix: str) -> NetLoad:
    """Raises InputError."""
    try:
        sheet = find_channels(read_table(path, "load"), "load", options)
        is_chosen = options.column is not None or options.entity is not None
        if not is_chosen and set(_by_role(sheet)) <= {"solar", "export"}:
            raise Unreadable("has solar or exported power, but none of the household's load")
        return net_load(sheet, options)
    except Unreadable as problem:
        raise problem.about(path, option_prefix) from None


def net_load(sheet: Sheet, options: FileOptions) -> NetLoad:
    roles, notes = _by_role(sheet), list[str]()
    drawn, given_role = _choose(sheet, roles)
    given = _whole(roles[given_role]) if given_role else []
    if given is None or (len(given) > 1 and named_channel(sheet)):
        names = listed([each.name for each in roles[given_role]])
        raise Unreadable(f"has several columns of {given_role} power, {names}; sum them in one")
    others = {
        role: [each for each in roles.get(role, []) if each not in drawn] for role in ("solar", "export")
    }
    solar = _whole(others["solar"]) or []
    # A grid meter's "consumption" is what the home bought. Its exports will show whether this one is.
    exported = (_whole(others["export"]) or []) if given_role == "solar" and "import" not in roles else []
    channels = list(dict.fromkeys([*drawn, *given, *solar, *exported]))
    found = dict(zip(channels, _aligned(read_channels(sheet, channels, "load", options, notes)), strict=True))

    def total(parts: list[Channel], is_given: bool) -> Floats:
        sum_kw = _sum([found[each].values for each in parts], _named(parts), notes)
        if is_given and np.nansum(sum_kw) < 0:
            notes.append(f"{_named(parts)} is negative; its sign is turned")
            return -sum_kw
        return sum_kw

    grid, load_kw = found[drawn[0]], total(drawn, is_given=False)
    sun = _with_darkness(replace(grid, values=total(solar, True)), _named(solar), notes) if solar else None
    if exported and _stops_while_exporting(load_kw, total(exported, True)):
        notes.append(f"{_named(drawn)} stops while the home exports, so it is read as import")
        given, given_role = exported, "export"
    if sun and given_role == "solar":
        load_kw = load_kw - sun.values
    elif given:
        load_kw = _sum([load_kw, -total(given, True)], f"{_named(drawn)} and {_named(given)}", notes)
    if given or len(drawn) > 1:
        notes.append(f"the net load is {_named(drawn)}" + (f" less {_named(given)}" if given else ""))
    if not given and role_of(drawn[0].name) in ("solar", "export"):
        notes.append(f"{_named(drawn)} {MISNAMED_NOTE}")
    if not given and (others["solar"] or others["export"]):
        notes.append(
            f"{_named(drawn)} is taken as net of solar and exports already; if it is not, call it 'load'"
        )
    if given_role != "solar" and any(
        says(each.name, r"batter\w+") for each in sheet.channels if each not in drawn
    ):
        notes.append("the file shows a battery, whose work stays in the net load")
    if blank := [name for name in sheet.blank_names if role_of(name) not in (None, "other")]:
        notes.append(f"left out {listed(blank)}, with no values at all")
    sheet.note_choice(list(dict.fromkeys([*drawn, *given, *solar])), notes)
    return NetLoad(replace(grid, values=load_kw, notes=tuple(dict.fromkeys(notes))), sun)


def _by_role(sheet: Sheet) -> Roles:
    found = {each: role_of(each.name) for each in sheet.channels}
    # `Electricity 1` beside `Electricity 1 Returned` is the import.
    returned = {stem(each.name) for each, role in found.items() if role == "export"}
    roles: Roles = {}
    for each, role in found.items():
        is_twin = bool(stem(each.name) in returned and marks(each.name))
        # So is Shelly's `Active energy` beside `Returned energy`.
        is_twin |= {"active", "energy"} <= stem(each.name) and stem(each.name) - {"active"} in returned
        is_import = is_twin and role is None and "import" not in found.values()
        roles.setdefault("import" if is_import else role, []).append(each)
    return roles


def _choose(sheet: Sheet, roles: Roles) -> tuple[list[Channel], Role | None]:
    """The channels to add up, and the role of those to take from them."""
    if named := named_channel(sheet):
        role = role_of(named.name)
        return [named], next((less for more, less in _PAIRS if more == role and less in roles), None)
    for more, less in _PAIRS:
        if less in roles and (drawn := _whole(roles.get(more, []))):
            return drawn, less
    for more in ("import", "consumption"):
        drawn = _whole(roles.get(more, [])) or []
        # Numbers alone may set apart homes or appliances, which are not to be added up.
        is_tariffs = more == "import" or all(any(map(str.isalpha, marks(each.name))) for each in drawn)
        if len(drawn) > 1 and is_tariffs and "net" not in roles:
            return drawn, None
    rest = [each for role, found in roles.items() if role not in ("solar", "export") for each in found]
    flows = [each for each in rest if each not in roles.get("other", [])]
    chosen = sheet.single("load", sorted(flows or rest, key=sheet.channels.index) or sheet.channels)
    role = role_of(chosen.name)
    return [chosen], next((less for more, less in _PAIRS if more == role and less in roles), None)


def _whole(channels: list[Channel]) -> list[Channel] | None:
    """Those that make one quantity: its total, or else its tariffs or phases. None if that is unclear."""
    channels = [each for each in channels if says(each.name, "wh|kwh|energy")] or channels
    if len(channels) < 2:
        return channels
    found = [marks(each.name) for each in channels]
    stems = {stem(each.name) for each in channels}
    if len(set(found)) < len(found) or len({each - _PHASE_WORDS for each in stems}) > 1:
        return None
    if (shared := frozenset.intersection(*found)) in found:
        return [channels[found.index(shared)]]
    return channels if len(stems) == 1 else None


def _named(parts: list[Channel]) -> str:
    return " + ".join(quoted(each.name) for each in parts)


def _aligned(found: list[Series]) -> list[Series]:
    """On the same rows, cut wherever any of them has an edge."""
    first = found[0]
    if all(np.array_equal(each.starts_s, first.starts_s) for each in found[1:]):
        return found
    edges_s = np.unique(np.concatenate([edges for each in found for edges in (each.starts_s, each.ends_s)]))
    places = [np.searchsorted(each.starts_s, edges_s[:-1], side="right") - 1 for each in found]
    covers = [
        (rows >= 0) & (edges_s[:-1] < each.ends_s[rows]) for each, rows in zip(found, places, strict=True)
    ]
    kept = np.any(covers, axis=0)
    starts_s, ends_s = edges_s[:-1][kept], edges_s[1:][kept]
    clock_s = starts_s + (first.clock_s - first.starts_s)[np.maximum(places[0], 0)][kept]
    return [
        Series(
            starts_s, ends_s, np.where(cover, each.values[rows], np.nan)[kept], each.dated, clock_s, each.zone
        )
        for each, rows, cover in zip(found, places, covers, strict=True)
    ]


def _sum(parts_kw: list[Floats], names: str, notes: list[str]) -> Floats:
    """Unknown where a part is, unless the parts only ever take turns, as day and night registers do."""
    if len(parts_kw) == 1:
        return parts_kw[0]
    known = (~np.isnan(parts_kw)).sum(axis=0)
    if known.max() == 1:
        notes.append(f"{names} take turns; each is read as zero while another has a value")
        return np.where(known == 1, np.nansum(parts_kw, axis=0), np.nan)
    if partial := int(((known > 0) & (known < len(parts_kw))).sum()):
        notes.append(f"only part of {names} is known in {partial:,} rows, so the net load there is unknown")
    return np.asarray(np.sum(parts_kw, axis=0))


def _stops_while_exporting(load_kw: Floats, export_kw: Floats) -> bool:
    is_exporting = (export_kw > 0) & ~np.isnan(load_kw)
    return bool(is_exporting.any() and np.median(load_kw[is_exporting]) <= 0.02 * np.nanmean(load_kw))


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
