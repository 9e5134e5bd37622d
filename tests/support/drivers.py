"""Drivers connected to simulated or scripted devices over loopback sockets."""

import asyncio
import contextlib
import itertools
import struct
from dataclasses import dataclass

from sunspec2.device import Model

from device_drivers import DeviceError, Devices, InverterSettings, MeterSettings, open_devices
from sim_devices import BatterySpec, SimulatedHome
from tests.support.clock import ManualClock

# Only silence should ever reach this, however busy the machine is.
PATIENT_S = 20.0


def place(profile, port, **keys):
    return {"profile": profile, "host": "127.0.0.1", "port": port} | keys


async def until_it_works(call):
    """For tests with a short time-out, which a busy machine may trip at any request."""
    async with asyncio.timeout(60):
        while True:
            with contextlib.suppress(DeviceError):
                return await call()
            await asyncio.sleep(0.01)


def hurried():
    """A clock on which every back-off is over by the next look."""
    return itertools.count(step=10.0).__next__


@dataclass
class Rig:
    home: SimulatedHome
    devices: Devices
    clock: ManualClock

    @property
    def inverter(self):
        return self.devices.inverter

    @property
    def meter(self):
        return self.devices.meter

    async def tick(self, power_kw, duration_s=1.0, grid_kw=None):
        reading = await self.inverter.read()
        await self.inverter.write_power(power_kw, grid_kw)
        self.clock.advance(duration_s)
        return reading


@contextlib.asynccontextmanager
async def rig(
    inverter="sunspec-704",
    meter="sunspec",
    *,
    inverter_keys=(),
    meter_keys=(),
    options=(),
    battery=(),
    **home_keys,
):
    """An instant battery on a manual clock. A meter with the inverter's name shares its port."""
    clock = ManualClock()
    spec = BatterySpec(delay_s=0, lag_s=0, **dict(battery))
    async with SimulatedHome(inverter, meter, battery=spec, monotonic=clock.monotonic_s, **home_keys) as home:
        meter_port = home.inverter_port if meter == inverter else home.meter_port
        inverter_place = place(inverter, home.inverter_port)
        if path := home.inverter_server.serial_path:
            inverter_place = {"profile": inverter, "serial_port": path}
        devices = open_devices(
            MeterSettings(**place(meter, meter_port or None) | dict(meter_keys)),
            InverterSettings(**inverter_place | dict(inverter_keys)),
            **{"timeout_s": PATIENT_S, "monotonic": clock.monotonic_s, "wall": clock.wall_s} | dict(options),
        )
        try:
            yield Rig(home, devices, clock)
        finally:
            await devices.close()


class WordServer:
    """Serves plain words by address over Modbus TCP. Tests override `reply` to misbehave."""

    def __init__(self, words, beyond="refuse"):
        self.words = words
        self.beyond = beyond  # what a read outside the words gets: "refuse" or "silence"
        self.read_only = set()
        self.silent_units = set()
        self.requests = []  # (unit, function, address, count or the words written)
        self.connections = 0
        self._tasks = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks)

    @property
    def writes(self):
        return [(address, words) for _, function, address, words in self.requests if function == 16]

    async def reply(self, transaction_id, unit, body):
        return frame(transaction_id, unit, body)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self.connections += 1
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError, asyncio.CancelledError):
            while True:
                transaction_id, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                body = self._execute(unit, await reader.readexactly(length - 1))
                if body:
                    writer.write(await self.reply(transaction_id, unit, body))

    def _execute(self, unit, request):
        function, address, count = struct.unpack_from(">BHH", request)
        span = range(address, address + count)
        written = list(struct.unpack_from(f">{count}H", request, 6)) if function == 16 else None
        self.requests.append((unit, function, address, written or count))
        is_mapped = all(at in self.words for at in span)
        if unit in self.silent_units or (not is_mapped and self.beyond == "silence"):
            return None
        if not is_mapped or (written and self.read_only.intersection(span)):
            return bytes((function | 0x80, 2))
        if written:
            self.words.update(zip(span, written, strict=True))
            return request[:5]
        return struct.pack(f">BB{count}H", function, 2 * count, *(self.words[at] for at in span))


def frame(transaction_id, unit, body):
    return struct.pack(">HHHB", transaction_id, 0, len(body) + 1, unit) + body


class SunSpecMap:
    """Laid out by pysunspec2 from the standard's own model files. Points not given are not implemented."""

    def __init__(self, models, base=40000, end_marker=True):
        self.addresses = {}
        words = [0x5375, 0x6E53]
        for model_id, values in models.items():
            if model_id >= 64000:
                words += [model_id, len(values), *values]
                continue
            model = Model(model_id=model_id, data=values)
            for name, point in model.points.items():
                self.addresses[model_id, name] = base + len(words) + point.offset
            raw = model.get_mb()
            words += [model_id, len(raw) // 2 - 2, *struct.unpack(f">{len(raw) // 2}H", raw)[2:]]
        self.words = dict(enumerate(words + [0xFFFF, 0] * end_marker, base))


def small_der(changes=(), **layout):
    """The least that a 704 battery can offer, at 1 kW of discharge and 55 %, with a meter."""
    models = {
        1: {"Mn": "Acme", "Md": "Cell"},
        701: {"W": 100, "W_SF": 1},
        64001: [7, 7, 7],
        704: {"WSetEna": 0, "WSetMod": 0, "WSet": 0, "WSetRvrtTms": 0, "WSet_SF": 0},
        713: {"SoC": 550, "Pct_SF": -1},
        203: {"W": 1234, "W_SF": 0},
    }
    for model_id, values in dict(changes).items():
        models[model_id] = models.get(model_id, {}) | values
    return SunSpecMap(models, **layout)


@contextlib.asynccontextmanager
async def connected(
    server, inverter="sunspec-704", meter="sunspec", *, inverter_keys=(), meter_keys=(), **options
):
    async with server:
        devices = open_devices(
            MeterSettings(**place(meter, server.port, **dict(meter_keys))),
            InverterSettings(**place(inverter, server.port, **dict(inverter_keys))),
            **{"timeout_s": PATIENT_S} | options,
        )
        try:
            yield devices
        finally:
            await devices.close()
