"""TOML files into checked, frozen structs, with messages that name the place and the cause."""

import codecs
import difflib
import math
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from hil_controller.common.errors import InputError

MAX_SETTINGS_BYTES = 1 << 20

_TYPE_WORDS = {
    "float": "a number",
    "int": "a whole number",
    "str": "text",
    "bool": "true or false",
    "object": "a table",
    "array": "a list",
}

T = TypeVar("T")


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A table of a settings file. Raise ValueError in `__post_init__` for rules across keys."""


def load_settings(path: Path, schema: type[T]) -> T:
    """Read `path` as `schema`. Fields of type Path are taken relative to the file."""
    return convert_settings(read_toml(path), schema, path)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(raw) > MAX_SETTINGS_BYTES:
        raise InputError(f"{path}: larger than the limit of 1 MiB for a settings file")
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line}: not UTF-8 text; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: not UTF-8 text; save the file as UTF-8")
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        comma = re.search(r"(?m)^[\w. \t]+=[ \t]*(-?\d+),(\d+)", text)
        hint = f"; write {comma[1]},{comma[2]} as {comma[1]}.{comma[2]}" if comma else ""
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None


def convert_settings(table: dict[str, Any], schema: type[T], path: Path) -> T:
    def decode_path(kind: type, value: object) -> Path:
        if kind is not Path or not isinstance(value, str) or not value:
            raise TypeError("Expected a path in quotes")
        return path.absolute().parent / Path(value).expanduser()

    _refuse_non_finite(table, "", path)
    try:
        return msgspec.convert(table, schema, dec_hook=decode_path)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {_reword(str(error), schema)}") from None


def _refuse_non_finite(value: object, place: str, path: Path) -> None:
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{path}: {place}: must be a finite number")
    if isinstance(value, dict):
        for key, inner in value.items():
            _refuse_non_finite(inner, f"{place}.{key}".lstrip("."), path)
    elif isinstance(value, list):
        for index, inner in enumerate(value):
            _refuse_non_finite(inner, f"{place}[{index}]", path)


def _reword(message: str, schema: type) -> str:
    cause, _, place = message.partition(" - at `$")
    place = place.strip(".`")
    known = _type_at(msgspec.inspect.type_info(schema), place)
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL):
        keys = [field.encode_name for field in getattr(known, "fields", ())]
        close = difflib.get_close_matches(unknown[1].lower(), keys, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"known: {', '.join(keys)}"
        cause = f"unknown key {unknown[1]!r}; {hint}"
    elif missing := re.fullmatch(r"Object missing required field `(.*)`", cause):
        cause = f"{missing[1]!r} is required"
    elif isinstance(known, msgspec.inspect.LiteralType):
        cause = f"must be one of {', '.join(map(repr, known.values))}"
    cause = re.sub(r"`(\w+)(?: \| null)?`", lambda name: _TYPE_WORDS.get(name[1], name[1]), cause)
    cause = cause.replace("Expected", "expected")
    return f"{place}: {cause}" if place else cause


def _type_at(kind: msgspec.inspect.Type, place: str) -> msgspec.inspect.Type | None:
    for step in re.findall(r"\w+", place):
        fields = {field.encode_name: field.type for field in getattr(kind, "fields", ())}
        inner = fields.get(step) or getattr(kind, "item_type", None)
        if inner is None:
            return None
        kind = inner.types[0] if isinstance(inner, msgspec.inspect.UnionType) else inner
    return kind
