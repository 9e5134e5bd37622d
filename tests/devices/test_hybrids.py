"""Inverters with solar on their DC side: the battery does as it is told, and the solar stays free."""

import pytest

from device_drivers import DeviceError, InverterSettings, MeterSettings, ProfileError, check_devices
from sim_devices import INVERTER_PROFILES, Fault
from tests.support.drivers import WordServer, connected, rig, small_der

HOLD_THEIR_AC_POWER = ["sunspec-704", "victron-ess", "sma", "foxess"]


class Sky:
    def __init__(self, solar_kw):
        self.solar_kw = solar_kw

    def __call__(self, _):
        return self.solar_kw


@pytest.mark.parametrize("profile", INVERTER_PROFILES)
async def test_a_setpoint_is_the_batterys_power_whatever_the_sun(profile):
    sky = Sky(2.5)
    async with rig(profile, solar_kw=sky, load_kw=lambda _: 0.7, inverter_keys=closed_window(profile)) as r:
        battery, inverter = r.home.battery, r.inverter
        reading = await inverter.read()
        assert (reading.solar_kw, reading.battery_kw) == pytest.approx((2.5, 1.8))
        assert inverter.traits.setpoint_means == ("ac" if profile in HOLD_THEIR_AC_POWER else "battery")
        found = await inverter.read_settings()
        await inverter.take_control()
        assert [abs(command.setpoint_kw) <= 0.034 for command in battery.history] == [True]
        for power_kw, sky.solar_kw in [(3.0, 2.5), (1.0, 0.4), (0, 2.6), (-1.0, 3.1), (-1.0, 0), (0, 1.3)]:
            r.clock.advance(1)
            reading = await r.tick(power_kw, grid_kw=-1.0)
            assert reading.solar_kw == pytest.approx(sky.solar_kw)
            assert battery.power_kw == pytest.approx(power_kw, abs=0.034 if abs(power_kw) < 0.01 else 0.006)
            assert r.home.solar_kw() == pytest.approx(sky.solar_kw)
        await r.tick(-1.0)
        await inverter.hand_back(found)
        r.clock.advance(31 if profile == "kostal-plenticore" else 1)
        assert (battery.setpoint_kw, r.home.grid_kw()) == (None, pytest.approx(0))
        assert battery.violations == []


def closed_window(profile):
    return {"variant": "closed-window"} if profile == "sunspec-124" else {}


@pytest.mark.parametrize("profile", ["sunspec-704", "sma"])
async def test_a_battery_inverter_without_solar_needs_no_conversion(profile):
    async with rig(profile) as r:
        assert (await r.inverter.read()).solar_kw is None
        assert r.inverter.traits.setpoint_means == "battery"


@pytest.mark.parametrize(("profile", "means"), [("sma", "battery"), ("kostal-plenticore", "ac")])
async def test_the_config_can_say_what_the_setpoint_means(profile, means):
    keys = {"setpoint_means": means}
    async with rig(profile, solar_kw=Sky(2.5), inverter_keys=keys, **keys) as r:
        await r.inverter.take_control()
        await r.tick(1.0)
        assert [command.setpoint_kw for command in r.home.battery.history] == [0, 1.0]


def test_a_device_that_cannot_follow_clouds_takes_no_ac_setpoint():
    with pytest.raises(ProfileError, match='huawei cannot be controlled as "ac"'):
        check_devices(MeterSettings("sunspec", "a"), InverterSettings("huawei", "b", setpoint_means="ac"))


async def test_an_owners_profile_that_spares_the_flash_is_refused_only_on_a_hybrid(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(
        'extends = "sunspec-704"\npoints.WSet.wear = "doubtful"\n'
        "control = { every_tick = [], dead_band_w = 50 }"
    )
    async with rig(inverter_keys={"profile": str(path)}) as r:
        await r.inverter.take_control()
    async with rig(inverter_keys={"profile": str(path)}, solar_kw=Sky(1.0)) as r:
        with pytest.raises(DeviceError, match="follow every cloud"):
            await r.inverter.take_control()
        assert r.home.write_count == 0


async def test_an_inverted_setpoint_allows_for_solar_the_right_way():
    async with rig(solar_kw=Sky(2.5), inverter_keys={"invert_setpoint": True}) as r:
        r.home.inject(Fault("wrong_sign"))
        await r.inverter.take_control()
        await r.tick(1.0)
        assert r.home.battery.power_kw == pytest.approx(1.0)


@pytest.mark.parametrize("profile", ["sunspec-704", "sma"])
async def test_unknown_solar_is_not_zero_and_the_hand_back_does_without_it(profile):
    async with rig(profile, solar_kw=Sky(2.5)) as r:
        found = await r.inverter.read_settings()
        await r.inverter.take_control()
        await r.tick(-1.0)
        r.home.inject(Fault("sentinel"))
        writes, reading = r.home.write_count, await r.inverter.read()
        assert (reading.solar_kw, reading.battery_kw) == (None, None)
        for call in (lambda: r.inverter.write_power(0, None), r.inverter.take_control):
            with pytest.raises(DeviceError, match="gives no solar power"):
                await call()
        assert r.home.write_count == writes
        await r.inverter.hand_back(found)
        assert [command.setpoint_kw for command in r.home.battery.history] == [0, -1.0, None]


@pytest.mark.parametrize("profile", HOLD_THEIR_AC_POWER)
async def test_a_write_long_after_the_last_read_looks_at_the_sun_again(profile):
    sky = Sky(2.5)
    async with rig(profile, solar_kw=sky) as r:
        await r.inverter.take_control()
        sky.solar_kw = 0.5
        r.clock.advance(5)
        await r.inverter.write_power(0, None)
        assert r.home.battery.power_kw == pytest.approx(0)


@pytest.mark.parametrize("profile", HOLD_THEIR_AC_POWER)
async def test_a_full_battery_in_the_sun_is_left_to_itself(profile):
    sky = Sky(2.5)
    async with rig(profile, solar_kw=sky, battery={"soc_fraction": 1.0}) as r:
        with pytest.raises(DeviceError, match="solar power would be lost"):
            await r.inverter.take_control()
        assert r.home.write_count == 0
        sky.solar_kw = 0
        await r.inverter.take_control()


async def test_solar_that_a_full_charge_holds_back_climbs_again():
    sky = Sky(1.0)
    async with rig(solar_kw=sky) as r:
        await r.inverter.take_control()
        for tick in range(25):
            sky.solar_kw = 1.0 if tick < 3 else 4.5
            await r.tick((await r.inverter.read()).max_charge_kw)
        assert (r.home.solar_kw(), r.home.battery.power_kw) == pytest.approx((4.5, 3.1))


@pytest.mark.parametrize(("profile", "keys"), [("huawei", {}), ("solaredge", {"ac_rating_kw": 5.0})])
async def test_a_discharge_makes_way_for_solar_at_the_ac_rating(profile, keys):
    sky = Sky(1.0)
    async with rig(profile, solar_kw=sky, inverter_keys=keys) as r:
        await r.inverter.take_control()
        for tick in range(18):
            sky.solar_kw = 1.0 if tick < 3 else 4.0
            await r.tick(-(await r.inverter.read()).max_discharge_kw)
        assert (r.home.solar_kw(), r.home.battery.power_kw) == pytest.approx((4.0, -0.8), abs=0.002)


def der_with_ports(*ports):
    """Laid out from the standard's model file. Each port is its type and its power."""
    listed = [{"PrtTyp": kind, "DCW": watts} for kind, watts in ports]
    return WordServer(small_der({714: {"NPrt": len(ports), "DCW": 100, "DCW_SF": 0, "Prt": listed}}).words)


@pytest.mark.parametrize(
    ("ports", "solar_kw", "battery_kw"),
    [
        ([(0, 900), (1, -300), (0, 400), (2, 77), (1, -100)], 1.3, 0.4),
        ([(0, 1500)], 1.5, 0.5),  # the battery has no port, and is what AC power leaves over
        ([(1, 950)], None, -1.0),
        ([(None, 950)], None, -1.0),
        ([(0, None), (1, 950)], None, None),
        ([(1, 950), *[(0, 100)] * 5], None, None),  # the last is too far from its scale factor
    ],
)
async def test_the_ports_of_model_714_tell_a_hybrid(ports, solar_kw, battery_kw):
    async with connected(der_with_ports(*ports)) as devices:
        reading = await devices.inverter.read()
    assert (reading.solar_kw, reading.battery_kw) == pytest.approx((solar_kw, battery_kw))
