"""The Modbus server, spoken to byte by byte."""

import asyncio
import contextlib
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sim_devices import INVERTER_PROFILES, Fault, SimulatedHome
from sim_devices.modbus import frames
from tests.support.clock import eventually

READ_MARKER = bytes.fromhex("039c400002")
MARKER = b"\x03\x04SunS"


@contextlib.asynccontextmanager
async def connect(port):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with contextlib.closing(writer):
        yield reader, writer


def frame(pdu, transaction=1, unit=1):
    return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu


async def reply(reader):
    transaction, _, length, _ = struct.unpack(">HHHB", await reader.readexactly(7))
    return transaction, await reader.readexactly(length - 1)


async def ask(port, pdu=READ_MARKER, unit=1):
    async with connect(port) as (reader, writer):
        writer.write(frame(pdu, unit=unit))
        return (await reply(reader))[1]


def hung_up():
    return pytest.raises((ConnectionError, asyncio.IncompleteReadError))


@pytest.fixture
async def home(clock):
    async with SimulatedHome(monotonic=clock.monotonic_s) as home:
        yield home


@pytest.mark.parametrize(
    ("request_hex", "unit", "reply_hex"),
    [
        ("2b0e0100", 1, "ab01"),
        ("0300000002", 1, "8302"),
        ("039c40007e", 1, "8303"),
        ("039c400000", 1, "8303"),
        ("03", 1, "8303"),
        ("109d6b00010400", 1, "9003"),
        ("039c400002", 9, "830b"),
        ("069d6c0001", 1, "069d6c0001"),
    ],
)
async def test_replies(home, request_hex, unit, reply_hex):
    assert (await ask(home.inverter_port, bytes.fromhex(request_hex), unit)).hex() == reply_hex


async def test_requests_may_arrive_split_or_together(home):
    async with connect(home.inverter_port) as (reader, writer):
        stream = frame(READ_MARKER, 1) + frame(READ_MARKER, 2) + frame(READ_MARKER, 3)
        writer.write(stream[:-3])
        assert [await reply(reader), await reply(reader)] == [(1, MARKER), (2, MARKER)]
        writer.write(stream[-3:])
        assert await reply(reader) == (3, MARKER)


async def test_a_client_that_has_said_all_gets_its_delayed_replies_and_then_the_end(home):
    home.inject(Fault("delay", delay_s=0.02))
    async with connect(home.inverter_port) as (reader, writer):
        writer.write(frame(READ_MARKER, 1) + frame(READ_MARKER, 2))
        writer.write_eof()
        assert [await reply(reader), await reply(reader)] == [(1, MARKER), (2, MARKER)]
        assert await reader.read() == b""


async def test_more_requests_than_the_server_holds_are_all_answered_in_order(home):
    home.inject(Fault("late_reply", delay_s=0.1))
    numbers = range(6000)
    async with connect(home.inverter_port) as (reader, writer):
        writer.write(b"".join(frame(READ_MARKER, number) for number in numbers))
        assert [(await reply(reader))[0] for _ in numbers] == list(numbers)


async def test_another_protocol_is_hung_up_on(home):
    async with connect(home.inverter_port) as (reader, writer):
        writer.write(b"GET / HTTP/1.1\r\n\r\n")
        assert await reader.read() == b""
    assert await ask(home.inverter_port) == MARKER


async def test_rtu_over_tcp_ignores_a_bad_checksum_and_other_units():
    async with (
        SimulatedHome(meter="eastron-sdm120", load_kw=lambda _: 1.0, meter_transport="rtu-over-tcp") as home,
        connect(home.meter_port) as (reader, writer),
    ):
        writer.write(bytes.fromhex("0204000c0002b1fb" + "0104000c0002b1c8" + "0104000c0002ffff"))
        assert (await reader.readexactly(9))[:7] == b"\x01\x04\x04" + struct.pack(">f", 1000)
        assert home.meter_server.request_count == 2


async def test_a_one_connection_device_refuses_a_second_until_the_first_has_gone():
    async with SimulatedHome("solaredge") as home:
        async with connect(home.inverter_port):
            await eventually(lambda: home.inverter_server.open_connections)
            with hung_up():
                await ask(home.inverter_port)
        await eventually(lambda: not home.inverter_server.open_connections)
        assert await ask(home.inverter_port) == MARKER
        assert home.inverter_server.refused_connection_count == 1


@pytest.mark.parametrize("kind", ["drop", "reboot"])
async def test_a_dropped_link_stays_down_for_its_time_and_spares_the_other_device(home, clock, kind):
    async with connect(home.inverter_port) as (reader, _):
        await eventually(lambda: home.inverter_server.open_connections)
        home.inject(Fault(kind, duration_s=5))
        with hung_up():
            await reply(reader)
    with hung_up():
        await ask(home.inverter_port)
    assert await ask(home.meter_port) == MARKER
    clock.advance(5)
    assert await ask(home.inverter_port) == MARKER


async def test_a_request_met_with_silence_is_never_answered(home):
    async with connect(home.meter_port) as (reader, writer):
        home.inject(Fault("silence", "meter"))
        writer.write(frame(READ_MARKER, 1))
        await eventually(lambda: home.meter_server.request_count)
        home.clear_faults()
        writer.write(frame(READ_MARKER, 2))
        assert await reply(reader) == (2, MARKER)


async def test_an_exception_carries_its_code(home):
    home.inject(Fault("exception", code=6))
    assert await ask(home.inverter_port) == b"\x83\x06"


async def test_a_late_reply_comes_once_and_its_write_has_already_acted(home):
    home.inject(Fault("late_reply", delay_s=600))
    async with connect(home.inverter_port) as (_, writer):
        writer.write(frame(bytes.fromhex("069d6b0001")))
        await eventually(lambda: home.battery.setpoint_kw == 0)
        assert await ask(home.inverter_port) == MARKER


async def test_a_held_write_lands_once_after_its_client_has_gone_and_others_were_served(home, clock):
    home.inject(Fault("held_write", delay_s=27))
    async with connect(home.inverter_port) as (reader, writer):
        writer.write(frame(bytes.fromhex("069d6b0001"), 1) + frame(bytes.fromhex("069d6b0000"), 2))
        assert (await reply(reader))[0] == 2
    clock.advance(26)
    assert home.battery.setpoint_kw is None
    clock.advance(2)
    await eventually(lambda: home.write_count == 2)
    assert [(write.time_s, write.words) for write in home.writes] == [(0, (0,)), (27, (1,))]


async def test_lost_packets_are_sent_again_by_tcp_and_no_connection_is_made_meanwhile(home, clock):
    async with connect(home.inverter_port) as (reader, writer):
        await eventually(lambda: home.inverter_server.open_connections)
        home.inject(Fault("packet_loss", duration_s=5))
        writer.write(frame(READ_MARKER))
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(asyncio.open_connection("127.0.0.1", home.inverter_port), 0.1)
        assert home.inverter_server.request_count == 0
        clock.advance(5)
        assert await reply(reader) == (1, MARKER)


async def test_packet_loss_can_begin_between_the_reads_and_the_write(home):
    write = bytes.fromhex("069d6b0001")
    async with connect(home.inverter_port) as (reader, writer):
        writer.write(frame(READ_MARKER) + frame(write))
        assert [(await reply(reader))[1] for _ in range(2)] == [MARKER, write]
        home.inject(Fault("packet_loss", before_write=True))
        writer.write(frame(READ_MARKER))
        assert await reply(reader) == (1, MARKER)
        writer.write(frame(write))
        await asyncio.sleep(0.05)
        assert home.write_count == 1
        home.clear_faults()
        await eventually(lambda: home.write_count == 2)


async def test_delayed_requests_keep_their_order_across_connections(home):
    home.inject(Fault("delay", delay_s=0.2))
    began_s = asyncio.get_running_loop().time()
    async with connect(home.inverter_port) as (_, writer):
        writer.write(frame(bytes.fromhex("069d6b0001")))
        await eventually(lambda: home.inverter_server.request_count)
    home.clear_faults()
    await ask(home.inverter_port, bytes.fromhex("069d6b0000"))
    assert [write.words for write in home.writes] == [(1,), (0,)]
    assert asyncio.get_running_loop().time() - began_s >= 0.19


@given(st.sampled_from(INVERTER_PROFILES), st.data())
def test_any_request_gets_a_reply_or_a_refusal(inverter, data):
    device = SimulatedHome(inverter).inverter
    for _ in range(4):
        address = data.draw(st.sampled_from(sorted(device.settings())))
        words = data.draw(st.lists(st.integers(0, 0xFFFF), min_size=1, max_size=2))
        write = struct.pack(f">BHHB{len(words)}H", 16, address, len(words), 2 * len(words), *words)
        for pdu in (write, b"\x03" + write[1:5], data.draw(st.binary(min_size=1, max_size=9))):
            with contextlib.suppress(frames.Refusal):
                assert frames.execute(frames.Request(0, device.unit, pdu), device)[0] == pdu[0]
