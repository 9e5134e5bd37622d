"""Seeded fuzzing of everything that decodes what a device sends. FUZZ_ROUNDS=100 makes it a long run."""

import asyncio
import contextlib
import math
import os
import random
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from device_drivers import DeviceError, MeterSettings, codecs, open_meter
from device_drivers.catalog import load_profile, packaged_names
from device_drivers.commands import Composer
from device_drivers.layout import Layout
from device_drivers.profile import InverterProfile, MeterProfile
from device_drivers.readout import Readout
from device_drivers.sunspec import MAX_MODELS, Model, find_models
from tests.support.drivers import WordServer, connected, frame, hurried, place, small_der

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "1"))
AWKWARD = [0, 0, 0, 1, 2, 10, 11, 100, 0x7FFF, 0x8000, 0xFFFF, 0xFFFE, 0xFFF6, 0x7FC0, 0x7F80, 0xFF7F, 0x7F7F]
WORDS = st.integers(0, 0xFFFF)


def awkward_word(draw):
    return draw.choice(AWKWARD) if draw.random() < 0.7 else draw.randrange(0x10000)


@given(st.sampled_from(["u16", "i16", "u32", "i32", "f32"]), st.tuples(WORDS, WORDS), st.booleans())
def test_numbers_survive_a_round_trip(kind, words, low_first):
    value = codecs.decode(words, kind, low_first)
    assert math.isnan(value) or codecs.encode(value, kind, low_first) == [*words[: codecs.word_count(kind)]]


def test_known_words():
    assert codecs.decode([0x4366, 0x8000], "f32") == 230.5
    assert codecs.decode([0xFC18, 0xFFFF], "i32", low_first=True) == -1000
    assert codecs.encode(-1.9, "i16") == [0xFFFF]
    for value, kind in [(32768, "i16"), (-1, "u32"), (1e39, "f32"), (math.nan, "i32"), (math.inf, "u16")]:
        with pytest.raises(ValueError):
            codecs.encode(value, kind)


@given(st.lists(WORDS, max_size=16))
def test_text_is_one_printable_line(words):
    assert codecs.decode_text(words).isprintable()


@pytest.mark.parametrize("name", packaged_names(InverterProfile))
def test_any_words_give_a_sane_inverter_reading_and_a_setpoint_or_an_error(name):
    profile, draw = load_profile(InverterProfile, name), random.Random(name)
    ids = sorted({model_id for point in profile.points.values() for model_id in point.model})
    for _ in range(150 * ROUNDS):
        models = [
            Model(id_, 1000 * at, draw.choice([0, 7, 24, 88, 153, 153, 400])) for at, id_ in enumerate(ids)
        ]
        readout, samples = Readout(profile, Layout(profile, 1, draw.random() < 0.5, models, True)), {}
        for block in readout.slow_blocks + readout.fast_blocks:
            assert 1 <= block.count <= profile.registers.max_count
            block.decode([awkward_word(draw) for _ in range(block.count)], samples)
        reading = readout.interpret(samples, invert=False)
        assert reading.battery_kw is None or math.isfinite(reading.battery_kw)
        assert reading.soc_fraction is None or 0 <= reading.soc_fraction <= 1
        assert all(
            kw is None or 0 <= kw < math.inf for kw in (reading.max_charge_kw, reading.max_discharge_kw)
        )
        with contextlib.suppress(DeviceError):
            commands = Composer(profile.control, readout, samples, 30, name).for_power(draw.uniform(-50, 50))
            assert all(0 <= word <= 0xFFFF for command in commands for word in command.words)


@pytest.mark.parametrize("name", packaged_names(MeterProfile))
async def test_any_words_give_a_finite_meter_reading_or_none(name):
    draw = random.Random(name)
    points = load_profile(MeterProfile, name).points.values()
    fuzzed = [
        at for point in points if point.address is not None for at in range(point.address, point.address + 50)
    ]
    der = small_der()
    fuzzed = fuzzed or [
        address for (model, point), address in der.addresses.items() if point not in ("ID", "L")
    ]
    server = WordServer(der.words)
    async with connected(server, meter=name) as devices:
        for _ in range(20 * ROUNDS):
            server.words |= {address: awkward_word(draw) for address in fuzzed}
            reading = await devices.meter.read()
            assert all(map(math.isfinite, (reading.grid_kw or 0, *reading.vital_signs)))


async def test_any_chain_ends():
    draw = random.Random(1)

    async def read(address, count):
        assert 0 <= address <= 65536 - count
        return (0x5375, 0x6E53) if address == 40000 else (draw.randrange(1, 0xFFFF), awkward_word(draw))

    for _ in range(300 * ROUNDS):
        models = await find_models(read, "fuzz")
        assert len(models) <= MAX_MODELS
        assert all(model.address + 2 + model.length <= 65536 for model in models)


@pytest.mark.parametrize("transport", ["tcp", "rtu-over-tcp"])
async def test_any_bytes_give_a_reading_or_a_device_error(transport):
    draw, crashes = random.Random(transport), []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: crashes.append(context))

    async def babble(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            if request := await reader.read(256):
                body = bytes([draw.choice([3, 4, 6, 8, 16, 20, 24, 43, 0x84])]) + draw.randbytes(
                    draw.randrange(40)
                )
                framed = frame(*struct.unpack(">H", request[:2]), 1, body)
                writer.write(
                    draw.choice([framed, framed[: draw.randrange(12)], b"\1" + body, draw.randbytes(300)])
                )

    async with await asyncio.start_server(babble, "127.0.0.1", 0) as server:
        settings = MeterSettings(
            **place("eastron-sdm630", server.sockets[0].getsockname()[1]), transport=transport
        )
        async with open_meter(settings, monotonic=hurried()) as meter:
            for _ in range(200 * ROUNDS):
                with pytest.raises(DeviceError):
                    await meter.read()
    assert crashes == []
