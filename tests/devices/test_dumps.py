"""Register dumps, most of them from real hardware, served to the drivers over a socket."""

import json

import pytest

from device_drivers import DeviceError, InverterReading, InverterStatus
from device_drivers.sunspec import find_models
from tests.support.drivers import SunSpecMap, WordServer, connected

SMA_DAYS = ["sma-sunnyboy36-2023-08-10", "sma-sunnyboy36-2025-05-18", "sma-sunnyboy36-2025-06-08-night"]


@pytest.fixture
def dump(shared):
    return lambda name: json.loads((shared / "devices" / "dumps" / f"{name}.json").read_text())


def words_of(dump):
    return dict(enumerate(dump["registers"], dump["start"]))


@pytest.mark.parametrize("name", [*SMA_DAYS, "fimer-pvs-2024-07-22", "emulated-der-7xx"])
async def test_the_chain_is_walked(dump, name):
    words = words_of(dump(name))

    async def read(address, count):
        return [words.get(at, 0xFFFF) for at in range(address, address + count)]

    assert [list(model) for model in await find_models(read, name)] == dump(name)["models_id_address_length"]


@pytest.mark.parametrize(
    ("name", "profile", "grid_kw", "volts"),
    [
        ("eastron-sdm630", "eastron-sdm630", 1.82089, 234.64),
        ("eastron-sdm630", "eastron-sdm72", 1.82089, 234.64),
        ("eastron-sdm230", "eastron-sdm120", 0.00535, 236.31),
    ],
)
async def test_eastron_meters(dump, name, profile, grid_kw, volts):
    async with connected(WordServer(words_of(dump(name))), meter=profile) as devices:
        reading = await devices.meter.read()
    assert reading.grid_kw == pytest.approx(grid_kw, abs=1e-5)
    assert reading.vital_signs[0] == pytest.approx(volts, abs=0.01)


@pytest.mark.parametrize(
    ("name", "output_kw"), [*zip(SMA_DAYS, [1.08, 3.68, None], strict=True), ("fimer-pvs-2024-07-22", 141.38)]
)
async def test_solar_inverters_through_an_owners_profile(dump, tmp_path, name, output_kw):
    profile = tmp_path / "solar.toml"
    profile.write_text(
        'format = 1\ndescription = "AC output"\nreadings.grid_w = ["W"]\n'
        'points.W = { model = [101, 103], offset = 14, type = "i16", scale_factor = 15 }'
    )
    async with connected(WordServer(words_of(dump(name))), meter=str(profile)) as devices:
        assert (await devices.meter.read()).grid_kw == pytest.approx(output_kw)


@pytest.mark.parametrize("name", SMA_DAYS)
async def test_the_solar_only_sma_is_refused(dump, name):
    server = WordServer(words_of(dump(name)))
    async with connected(server, "sunspec-124") as devices:
        for call in (devices.inverter.read, devices.inverter.take_control):
            with pytest.raises(DeviceError, match="has no battery"):
                await call()
    assert server.writes == []


async def test_the_emulated_der(dump):
    words = words_of(dump("emulated-der-7xx"))
    async with connected(WordServer(words)) as devices:  # it has two solar ports, and none for storage
        with pytest.raises(DeviceError, match="not its battery's own"):
            await devices.inverter.read()
    async with connected(WordServer(words), inverter_keys={"variant": "no-solar"}) as devices:
        assert await devices.inverter.read() == InverterReading(
            -9.8, 0.0, InverterStatus.READY, 10, 10, False
        )


async def test_the_fronius_storage_model(dump):
    # The dump holds the body of model 124 only, so the chain around it is made up, at its usual address.
    words = SunSpecMap({64000: [0] * 249, 160: {"N": 0}, 64001: [0] * 78}, end_marker=False).words
    words |= {40343: 124, 40344: 24, **words_of(dump("fronius-gen24-model124"))}
    async with connected(WordServer(words), "sunspec-124") as devices:
        reading = await devices.inverter.read()
        assert (reading.soc_fraction, reading.max_charge_kw) == (pytest.approx(0.803), 12.8)
        assert reading.in_control
        assert await devices.inverter.read_settings() == {"RvrtTms": [600], "ChaGriSet": [1]}
        await devices.inverter.take_control()
        await devices.inverter.write_power(3.2, None)
    assert (words[40348], words[40355] - 0x10000, words[40358]) == (3, -2500, 30)


async def test_the_franklinwh(dump):
    models = {
        int(model_id): points
        for model_id, points in dump("franklinwh-agate-points")["unscaled_points"].items()
    }
    async with connected(
        WordServer(SunSpecMap(models).words), inverter_keys={"variant": "dc-power"}
    ) as devices:
        reading = await devices.inverter.read()
    assert reading == InverterReading(-0.5, pytest.approx(0.55), InverterStatus.READY, 5, 5, False)


async def test_the_pysunspec2_sample_device(dump):
    # Its 713 follows a draft of the standard, with no state of charge, and its 704 has no setpoint.
    models = {model["ID"]: model for model in dump("pysunspec2-device_1547")["models"]}
    words = SunSpecMap({1: models[1], 701: models[701], 702: models[702], 704: {}, 713: {}}).words
    async with connected(WordServer(words)) as devices:
        reading = await devices.inverter.read()
        assert (reading.battery_kw, reading.soc_fraction) == (-9.8, None)
        with pytest.raises(DeviceError, match="cannot write WSet"):
            await devices.inverter.take_control()
