"""A daemon's tick against the same Modbus transactions on bare pymodbus, taking turns in one run.

The transactions are captured from the wire, so the two sides cannot drift apart.
"""

import argparse
import asyncio
import contextlib
import multiprocessing
import statistics
import struct
import sys
import tempfile
import time
from pathlib import Path

from pymodbus.client import AsyncModbusTcpClient

from hil_controller.common.clock import Clock, beats
from hil_controller.common.logs import configure_logging
from hil_controller.home.config import load_home_config
from hil_controller.home.daemon import open_home
from hil_controller.safety.commands import Action
from sim_devices import SimulatedHome

HOST = "127.0.0.1"
CONFIG = """
meter = {{ profile = "sunspec", host = "127.0.0.1", port = {1} }}
inverter = {{ profile = "sunspec-704", host = "127.0.0.1", port = {0} }}
battery = {{ capacity_kwh = 6.4, max_power_kw = 3.3 }}
schedule = {{ fixed_kw = 1.0 }}
"""


class Hurried(Clock):
    """Makes each tick a whole second to the daemon, so that every one of them steps the law."""

    def __init__(self):
        self.skipped_s = 0.0

    def monotonic_s(self):
        return time.monotonic() + self.skipped_s


def serve_devices(pipe):
    async def serve():
        async with SimulatedHome() as first, SimulatedHome() as second:
            pipe.send([(home.inverter_port, home.meter_port) for home in (first, second)])
            await asyncio.get_running_loop().run_in_executor(None, pipe.recv)

    asyncio.run(serve())


async def capture(folder, ports):
    """The requests of one steady tick, as (device, function, address, count, values)."""
    seen = []

    def relay_to(device):
        async def relay(reader, writer):
            far_reader, far_writer = await asyncio.open_connection(HOST, ports[device])
            with contextlib.suppress(ConnectionResetError):  # which is how the daemon hangs up
                while request := await reader.read(512):
                    function, address, count = struct.unpack(">BHH", request[7:12])
                    values = struct.unpack(f">{count}H", request[13:]) if function == 16 else ()
                    seen.append((device, function, address, count, list(values)))
                    far_writer.write(request)
                    writer.write(await far_reader.read(512))
            writer.close()
            far_writer.close()

        return relay

    relays = [await asyncio.start_server(relay_to(device), HOST, 0) for device in (0, 1)]
    clock = Hurried()
    async with open_home(
        configure(folder, [each.sockets[0].getsockname()[1] for each in relays]), clock
    ) as home:
        for _ in range(5):
            seen.clear()
            await tick(home, clock)
        return list(seen)


def configure(folder, ports):
    path = folder / "home.toml"
    path.write_text(CONFIG.format(*ports))
    return load_home_config(path)


async def tick(home, clock):
    clock.skipped_s += 1.0
    return await home.tick(await anext(beats(clock, 1.0)))


async def bare_tick_s(clients, requests):
    async def send(chosen):
        for device, function, address, count, values in chosen:
            if function == 3:
                reply = await clients[device].read_holding_registers(address, count=count)
            elif function == 16:
                reply = await clients[device].write_registers(address, values)
            else:
                reply = await clients[device].write_register(address, count)
            assert not reply.isError()

    reads = [[each for each in requests if each[:2] == (device, 3)] for device in (0, 1)]
    writes = [each for each in requests if each[1] != 3]
    began_s = time.perf_counter()
    await asyncio.gather(*map(send, reads))
    await send(writes)
    return time.perf_counter() - began_s


async def measure(folder, ports, ticks, gap_s):
    requests = await capture(folder, ports[0])
    clients = [AsyncModbusTcpClient(HOST, port=port, retries=0) for port in ports[1]]
    for client in clients:
        await client.connect()
    ours_s, bare_s, clock = [], [], Hurried()
    async with open_home(configure(folder, ports[0]), clock) as home:
        for _ in range(ticks):
            await asyncio.sleep(gap_s)
            record = await tick(home, clock)
            if record.action is Action.SET_POWER and record.acknowledged:
                ours_s.append(record.latency_s)
            await asyncio.sleep(gap_s)
            bare_s.append(await bare_tick_s(clients, requests))
    for client in clients:
        client.close()
    return len(requests), statistics.median(ours_s), statistics.median(bare_s)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=500)
    parser.add_argument("--gap-s", type=float, default=0.02, help="idle time before each, as in real use")
    arguments = parser.parse_args()
    configure_logging("error")
    near, far = multiprocessing.Pipe()
    devices = multiprocessing.Process(target=serve_devices, args=(far,), daemon=True)
    devices.start()
    try:
        with tempfile.TemporaryDirectory() as folder:
            count, ours_s, bare_s = asyncio.run(
                measure(Path(folder), near.recv(), arguments.ticks, arguments.gap_s)
            )
    finally:
        near.send(None)
        devices.join()
    print(f"median of {arguments.ticks} ticks of {count} transactions")
    print(
        f"daemon {ours_s * 1e3:.2f} ms, bare pymodbus {bare_s * 1e3:.2f} ms: "
        f"{ours_s / bare_s:.2f} x (target: at most 2)"
    )
    return int(ours_s > 2 * bare_s)


if __name__ == "__main__":
    sys.exit(main())
