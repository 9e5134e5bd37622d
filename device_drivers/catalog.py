"""Finds profiles, packaged or by path, and reads them."""

import codecs
import difflib
import os
import re
import tomllib
from functools import lru_cache, reduce
from pathlib import Path
from typing import Any, TypeVar, cast

import msgspec

from device_drivers.api import ProfileError
from device_drivers.profile import FragileProfile, InverterProfile, MeterProfile, Point
from device_drivers.profile_rules import check_profile
from device_drivers.settings import is_path

MAX_PROFILE_BYTES = 1 << 18
_MAX_ANCESTORS = 8
_PACKAGED = Path(__file__).parent / "profiles"

AnyProfile = TypeVar("AnyProfile", MeterProfile, InverterProfile)


def _folder(schema: type[MeterProfile | InverterProfile]) -> Path:
    return _PACKAGED / ("meters" if schema is MeterProfile else "inverters")


def packaged_names(schema: type[MeterProfile | InverterProfile]) -> list[str]:
    names = os.listdir(_folder(schema))  # noqa: PTH208, since a glob takes ten times as long
    return sorted(name.removesuffix(".toml") for name in names if name.endswith(".toml"))


def fragile_profiles() -> list[FragileProfile]:
    paths = sorted(_PACKAGED.glob("fragile/*.toml"))
    return [_convert(_parse(_read(path)), FragileProfile, "") for path in paths]


def load_profile(schema: type[AnyProfile], name: str, variant: str | None = None) -> AnyProfile:
    texts = _lineage(schema, name, Path(), _MAX_ANCESTORS)
    return cast(AnyProfile, _checked(schema, name, variant, texts))


@lru_cache(maxsize=64)
def _checked(
    schema: type[MeterProfile | InverterProfile], name: str, variant: str | None, texts: tuple[str, ...]
) -> MeterProfile | InverterProfile:
    """A start asks for each profile several times. Callers share the result, and must not change it."""
    table: dict[str, Any] = reduce(_merge, map(_parse, texts), {})
    table.pop("extends", None)
    variants = table.pop("variants", {})
    if not isinstance(variants, dict) or not all(isinstance(one, dict) for one in variants.values()):
        raise ProfileError(f"{name}: variants: expected a table of tables")
    if variant is not None:
        if variant not in variants:
            raise ProfileError(f"{name} has no variant {variant!r}; it has: {', '.join(variants) or 'none'}")
        table = _merge(table, variants[variant])
    try:
        # One at a time, since msgspec leaves a table's own keys out of its messages.
        points = table.get("points")
        for key, point in points.items() if isinstance(points, dict) else ():
            _convert(point, Point, f"points.{key}")
        profile: MeterProfile | InverterProfile = _convert(table, schema, "")
        check_profile(profile)
    except ValueError as error:
        raise ProfileError(f"{name}: {error}") from None
    return profile


def _lineage(
    schema: type[MeterProfile | InverterProfile], name: str, base: Path, ancestors_left: int
) -> tuple[str, ...]:
    """The text of a profile, after those of the profiles that it extends."""
    known = packaged_names(schema)
    if not is_path(name) and name not in known:
        close = difflib.get_close_matches(name.lower(), known, n=1)
        hint = f"did you mean {close[0]!r}? " if close else ""
        raise ProfileError(f"no profile {name!r}; {hint}Choose from {', '.join(known)}, or a .toml file")
    path = base / name if is_path(name) else _folder(schema) / f"{name}.toml"
    text = _read(path)
    parent = _parse(text).get("extends")
    if parent is None:
        return (text,)
    if not isinstance(parent, str) or not ancestors_left:
        raise ProfileError(f"{path}: extends: expected the name of a profile that does not lead back here")
    return (*_lineage(schema, parent, path.parent, ancestors_left - 1), text)


def _merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Tables merge key by key. Anything else, lists included, is replaced."""
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if both_tables else value
    return merged


def _read(path: Path) -> str:
    """Valid TOML."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_PROFILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise ProfileError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(raw) > MAX_PROFILE_BYTES:
        raise ProfileError(f"{path}: larger than the limit of 256 KiB for a profile")
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    text = raw.decode(encoding, errors="replace")
    if "\0" in text or "\ufffd" in text:
        raise ProfileError(f"{path}: not UTF-8 text; save the file as UTF-8")
    try:
        _parse(text)
    except (ValueError, RecursionError) as error:
        raise ProfileError(f"{path}: not valid TOML: {error}") from None
    return text


@lru_cache(maxsize=64)
def _parse(text: str) -> dict[str, Any]:
    """Callers share the result, and must not change it."""
    return tomllib.loads(re.sub(r"\r\n?", "\n", text))


def _convert(table: object, schema: type, prefix: str) -> Any:
    try:
        return msgspec.convert(table, schema)
    except msgspec.ValidationError as error:
        cause, _, place = str(error).partition(" - at `")
        place = (prefix + place.rpartition("$")[2]).strip(".`")
        cause = cause.replace("Object contains unknown field", "unknown key").replace("`", "'")
        cause = cause.replace("Object missing required field", "missing key")
        raise ValueError(f"{place}: {cause}" if place else cause) from None
