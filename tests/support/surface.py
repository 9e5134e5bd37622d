"""What a program can be written against. Run as a script, it prints that for the release on the path."""

import argparse
import enum
import importlib
import inspect
import json
import re

import msgspec

PACKAGES = (
    "device_drivers",
    "sim_devices",
    "hil_controller.control",
    "hil_controller.files",
    "hil_controller.cli",
)
SCHEMAS = {
    "home": "hil_controller.home.config:HomeConfig",
    "aggregator": "hil_controller.aggregator.config:AggregatorConfig",
    "meter profile": "device_drivers.profile:MeterProfile",
    "inverter profile": "device_drivers.profile:InverterProfile",
}
REQUIRED = "required"


def surface(packages=PACKAGES):
    """Signatures are lists of [name, kind, default]; flags and keys are [default, choices]."""
    return {"names": dict(_names(packages)), "flags": dict(_flags()), "keys": dict(_keys())}


def _shown(value):
    return re.sub(r" at 0x\w+", "", repr(value))


def _names(packages):
    for package in packages:
        module = importlib.import_module(package)
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{package}.{name}", _signature(value)
            if inspect.isclass(value):
                for member in {*dir(value), *getattr(value, "__annotations__", ())} - _inherited(value):
                    if not member.startswith("_") or member in ("__aenter__", "__enter__", "__call__"):
                        yield f"{package}.{name}.{member}", _signature(getattr(value, member, None))


def _inherited(kind):
    return {name for base in kind.__mro__ if base.__module__ == "builtins" for name in dir(base)}


def _signature(value):
    is_class = inspect.isclass(value) and not issubclass(value, enum.Enum | Exception)
    if not (is_class or inspect.isfunction(value) or inspect.ismethod(value)):
        return None
    return [
        [each.name, each.kind.name, REQUIRED if each.default is each.empty else _shown(each.default)]
        for each in inspect.signature(value).parameters.values()
    ]


def _flags():
    for command in importlib.import_module("hil_controller.cli")._COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"hil_controller.cli.{command}").add_arguments(parser)
        for action in parser._actions:
            default = REQUIRED if action.required else _shown(action.default)
            for flag in action.option_strings or [action.dest]:
                yield f"{command} {flag}", [default, sorted(map(str, action.choices or ()))]


def _keys():
    for name, place in SCHEMAS.items():
        module, schema = place.split(":")
        yield from _keys_of(
            msgspec.inspect.type_info(getattr(importlib.import_module(module), schema)), f"{name}:"
        )


def _parts(kind):
    """The types that a value may have, or that a list or table of them may hold."""
    inner = (
        getattr(kind, "item_type", None) or getattr(kind, "value_type", None) or getattr(kind, "type", None)
    )
    if isinstance(kind, msgspec.inspect.UnionType):
        return [part for each in kind.types for part in _parts(each)]
    return _parts(inner) if inner else [kind]


def _keys_of(kind, prefix):
    for part in _parts(kind):
        for field in getattr(part, "fields", ()):
            parts, key = _parts(field.type), prefix + field.encode_name
            is_plain = field.default is not msgspec.NODEFAULT and not isinstance(
                field.default, msgspec.Struct
            )
            default = REQUIRED if field.required else _shown(field.default) if is_plain else "made"
            yield (
                key,
                [default, sorted(str(value) for each in parts for value in getattr(each, "values", ()))],
            )
            yield from _keys_of(field.type, f"{key}.")


if __name__ == "__main__":
    print(json.dumps(surface(), sort_keys=True))
