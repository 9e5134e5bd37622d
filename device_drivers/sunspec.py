"""Finds the models of a SunSpec device by walking its chain."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from device_drivers.api import DeviceError
from device_drivers.codecs import decode_text
from device_drivers.link import RefusedError, SilenceError
from device_drivers.profile import Patterns, is_like

BASES = (40000, 0, 50000)
MAX_MODELS = 256
COMMON_MODEL = 1
_OPTION_OFFSET, _OPTION_COUNT = 34, 8
_MARKER = (0x5375, 0x6E53)

Read = Callable[[int, int], Awaitable[Sequence[int]]]


class Model(NamedTuple):
    id: int
    address: int  # of its ID register
    length: int  # of what follows the two header registers


async def find_models(read: Read, device: str) -> list[Model]:
    base = await _find_base(read, device)
    models: list[Model] = []
    address = base + 2
    while len(models) < MAX_MODELS and address < 65535:
        header = await _header(read, address, base)
        if header is None or header[0] in (0, 0xFFFF) or address + 2 + header[1] > 65536:
            break
        models.append(Model(header[0], address, header[1]))
        address += 2 + header[1]
    return models


async def without_options(read: Read, models: Sequence[Model], options: Patterns) -> list[Model]:
    """Each common model begins another device. Leaves out those whose `Opt` is like one of `options`."""
    kept, is_skipped = [], False
    for model in models:
        if options and model.id == COMMON_MODEL and model.length >= _OPTION_OFFSET + _OPTION_COUNT:
            is_skipped = is_like(
                decode_text(await read(model.address + _OPTION_OFFSET, _OPTION_COUNT)), options
            )
        if not is_skipped:
            kept.append(model)
    return kept


async def _find_base(read: Read, device: str) -> int:
    silences, hint = [], ""
    for base in BASES:
        try:
            if tuple(await read(base, 2)) == _MARKER:
                return base
        except SilenceError as silence:
            silences.append(silence)
        except RefusedError as refusal:
            if not refusal.lasting:
                raise
            hint = f" (exception {refusal.code})"
    if len(silences) == len(BASES):
        raise silences[0]
    raise DeviceError(f"{device}: no SunSpec map at 40000, 0 or 50000{hint}: check the unit and the profile")


async def _header(read: Read, address: int, base: int) -> Sequence[int] | None:
    """None where the map stops without an end marker."""
    # A passing fault must not cut the chain short: ask twice, and see that the device is well each time.
    for _ in range(2):
        try:
            return await read(address, 2)
        except (SilenceError, RefusedError) as error:
            if isinstance(error, RefusedError) and not error.lasting:
                raise
        await read(base, 2)
    return None
