"""Inverters with solar on their DC side: the battery does as it is told, and the solar stays free."""

import pytest

from device_drivers import DeviceError, InverterSettings, MeterSettings, ProfileError, check_devices
from device_drivers.sunspec import find_models
from sim_devices import INVERTER_PROFILES, BatterySpec, Fault
from tests.support.drivers import WordServer, connected, rig, small_der
from tests.support.rig import open_rig

HOLD_THEIR_AC_POWER = ["sunspec-704", "victron-ess", "sma", "foxess"]


class Sky:
    def __init__(self, solar_kw):
        self.solar_kw = solar_kw

    def __call__(self, _):
        return self.solar_kw


@pytest.mark.parametrize("profile", INVERTER_PROFILES)
async def test_a_setpoint_is_the_batterys_power_whatever_the_sun(profile):
    sky = Sky(2.5)
    async with rig(profile, solar_kw=sky, load_kw=lambda _: 0.7) as r:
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


async def test_a_battery_whose_port_passes_for_solar_is_refused_until_the_owner_says_so():
    server = der_with_ports((0, 950))
    async with connected(server) as devices:
        for call in (devices.inverter.read, devices.inverter.take_control):
            with pytest.raises(DeviceError, match="not its battery's own"):
                await call()
    assert server.writes == []
    for variant, battery_kw in (("no-solar", -1.0), ("dc-power-no-solar", -0.1)):
        async with connected(der_with_ports((0, 950)), inverter_keys={"variant": variant}) as devices:
            reading = await devices.inverter.read()
        assert (reading.solar_kw, reading.battery_kw) == (None, battery_kw)


async def test_three_phases_share_the_solar_without_a_reversal_between_their_writes():
    sky = Sky(2.5)
    async with rig("victron-ess", solar_kw=sky, phases=3, ac_out_kw=0.4) as r:
        await r.inverter.take_control()
        for power_kw, sky.solar_kw in [(0.3, 2.5), (0.3, 0.1), (0, 2.0), (-0.3, 3.7), (-0.3, 1.0)]:
            await r.tick(power_kw)
            assert r.home.battery.power_kw == pytest.approx(power_kw, abs=0.003)
        assert r.home.battery.violations == []


async def models_of(device):
    async def read(address, count):
        return device.read(1, 3, address, count)

    return await find_models(read, "simulator")


async def test_the_daemon_hands_back_when_only_the_solar_power_goes_missing(tmp_path):
    async with open_rig(tmp_path, solar_kw=Sky(1.5)) as daemon:
        await daemon.start(schedule={"fixed_kw": 0.0})
        await daemon.tick(10)
        before = len(daemon.battery.history)
        first_port = (
            next(one.address for one in await models_of(daemon.devices.inverter) if one.id == 714) + 20
        )
        daemon.devices.inverter._tables[1, 3].live(first_port + 12, "i16", lambda _: None)
        await daemon.tick_until(lambda: daemon.records[-1].action == "hand_back", within_s=35)
        assert [command.setpoint_kw for command in daemon.battery.history][before:] == [None]


async def test_the_daemon_leaves_a_full_battery_alone_until_the_sun_has_gone(tmp_path):
    sky = Sky(2.5)
    async with open_rig(tmp_path, solar_kw=sky, battery=BatterySpec(soc_fraction=1.0)) as daemon:
        await daemon.start()
        await daemon.tick(30)
        assert (daemon.devices.write_count, daemon.devices.curtailed_kwh()) == (0, 0)
        sky.solar_kw = 0
        await daemon.tick_until(lambda: daemon.battery.setpoint_kw is not None, within_s=70)  # its next try
