"""Finds out, by reading, which of a profile's points one device has."""

from collections.abc import Awaitable, Callable, Iterable, Sequence

from device_drivers.api import DeviceError
from device_drivers.layout import Block, Layout, Sample, holds
from device_drivers.link import RefusedError

ReadBlock = Callable[[Block], Awaitable[Sequence[int]]]


async def read_if_there(read: ReadBlock, layout: Layout, names: Iterable[str]) -> dict[str, Sample]:
    samples: dict[str, Sample] = {}
    for block in layout.plan(names):
        try:
            block.decode(await read(block), samples)
        except RefusedError as error:
            if error.code not in (2, 3):
                raise
    return samples


async def drop_absent_points(read: ReadBlock, layout: Layout, device: str) -> None:
    """A point is asked for only once its `only_when` is known to hold."""
    gates = layout.gates()
    await _drop_refused(read, layout, [name for name in layout.registers if name not in gates])
    samples = await read_if_there(read, layout, [gate.point for gate in gates.values()])
    for name, gate in gates.items():
        verdict, telling = holds(gate, samples), layout.registers.get(gate.point)
        # A guess would stand for as long as the connection does.
        if verdict is None and telling and not telling.point.optional:
            raise DeviceError(f"{device}: gives no {gate.point}, so its registers cannot be told")
        if not verdict:
            layout.drop(name)
    await _drop_refused(read, layout, [name for name in gates if name in layout.registers])


async def _drop_refused(read: ReadBlock, layout: Layout, names: Iterable[str]) -> None:
    for name in names:
        point = layout.registers[name].point
        in_doubt = point.optional and not point.model and not point.write_only
        if in_doubt and not await read_if_there(read, layout, [name]):
            layout.drop(name)
