"""Changes keys in a TOML text, and leaves its other lines and comments as they are. No I/O."""

import contextlib
import re
import tomllib
from collections.abc import Iterator
from typing import Any, NamedTuple

Table = dict[str, Any]
Tables = dict[str, Table]  # as changes, None removes a key


class _Statement(NamedTuple):
    text: str
    section: tuple[str, ...]
    key: str | None  # None for a header, a comment or a blank line
    is_header: bool = False


def merged(tables: Tables, changes: Tables) -> Tables:
    result = dict(tables)
    for name, keys in changes.items():
        table = {key: value for key, value in (tables.get(name, {}) | keys).items() if value is not None}
        if table or name in tables:
            result[name] = table
    return result


def edited(text: str, changes: Tables) -> str:
    """Where a table to be changed is written inline or with dotted keys, only the values survive."""
    before = tomllib.loads(text)
    wanted = merged(before, changes)
    statements = list(_statements(text))
    for name, keys in changes.items():
        for key, value in keys.items():
            if before.get(name, {}).get(key) != value:
                statements = _with_key(statements, name, key, value)
    result = "".join(statement.text for statement in statements)
    try:
        if tomllib.loads(result) == wanted:
            return result
    except tomllib.TOMLDecodeError:
        pass
    return "\n".join(
        f"[{_key(name)}]\n" + "".join(f"{assignment(*pair)}\n" for pair in table.items())
        for name, table in wanted.items()
    )


def assignment(key: str, value: object) -> str:
    return f"{_key(key)} = {_value(value)}"


def _with_key(statements: list[_Statement], name: str, key: str, value: object) -> list[_Statement]:
    new = [] if value is None else [_Statement(f"{assignment(key, value)}\n", (name,), key)]
    kept: list[_Statement] = []
    for one in statements:
        goes = one.section[:2] == (name, key) and (one.key or one.is_header)
        kept += _commented_out(one) if goes else [one]
    own = [index for index, one in enumerate(kept) if one.section == (name,) and (one.key or one.is_header)]
    for index in own:
        if kept[index].key == key:
            return [*kept[:index], *_replacing(kept[index], new), *kept[index + 1 :]]
    if own:
        return [*kept[: own[-1] + 1], *new, *kept[own[-1] + 1 :]]
    return [*kept, _Statement(f"\n[{name}]\n", (name,), None, is_header=True), *new] if new else kept


def _replacing(old: _Statement, new: list[_Statement]) -> list[_Statement]:
    *inner, last = _comments(old.text)
    if any(inner) or not new:
        return [*_commented_out(old), *new]
    return [one._replace(text=f"{one.text.rstrip()}{last}\n") for one in new]


def _commented_out(old: _Statement) -> list[_Statement]:
    """Nothing, unless it holds a comment, which would make no sense without it."""
    text = "".join(f"# {line}\n" for line in old.text.removesuffix("\n").split("\n"))
    return [_Statement(text, old.section, None)] if any(_comments(old.text)) else []


def _comments(statement: str) -> list[str]:
    """One for each line, perhaps empty. A comment is what can go without changing the value."""
    lines, parsed = statement.removesuffix("\n").split("\n"), tomllib.loads(statement)

    def comment(index: int, line: str) -> str:
        for mark in re.finditer(r"[ \t]*#", line):
            without = "\n".join([*lines[:index], line[: mark.start()], *lines[index + 1 :]])
            with contextlib.suppress(tomllib.TOMLDecodeError):
                if tomllib.loads(without) == parsed:
                    return line[mark.start() :]
        return ""

    return [comment(index, line) for index, line in enumerate(lines)]


def _statements(text: str) -> Iterator[_Statement]:
    """A statement is the fewest lines that parse, so a line inside a string is never taken for a header."""
    section: tuple[str, ...] = ()
    pending = ""
    for line in text.removesuffix("\n").split("\n"):
        pending += f"{line}\n"
        try:
            parsed: Any = tomllib.loads(pending)
        except tomllib.TOMLDecodeError:
            continue
        if is_header := pending.lstrip().startswith("["):
            section = ()
            while isinstance(parsed, dict) and parsed:
                ((name, parsed),) = parsed.items()
                section += (name,)
        yield _Statement(pending, section, None if is_header else next(iter(parsed), None), is_header)
        pending = ""


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: object) -> str:
    if isinstance(value, str):
        return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda match: f"\\u{ord(match[0]):04x}", value) + '"'
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(assignment(*pair) for pair in value.items())} }}"
    return str(value).lower() if isinstance(value, bool) else str(value)
