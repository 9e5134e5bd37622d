"""What makers' documents and owners report of single makes. Solar has test_hybrids.py."""

import pytest

from device_drivers import DeviceError, InverterSettings, MeterSettings, check_devices
from sim_devices import INVERTER_PROFILES
from tests.support.drivers import rig

EMPTY = {"battery": {"soc_fraction": 0.0}, "sleeps_when_empty": True}


def having(trait):
    meter = MeterSettings("sunspec", "meter.lan")
    return {
        name
        for name in INVERTER_PROFILES
        if getattr(check_devices(meter, InverterSettings(name, "a")), trait)
    }


def test_doubts_are_known_without_the_network():
    assert having("may_curtail") == {"huawei", "foxess"}
    assert having("watchdog_is_doubtful") == {"huawei", "sunspec-704", "sma", "solaredge", "solax", "sofar"}
    assert having("wakes_on_charge") == {"huawei", "sma", "solaredge", "solax", "foxess"}


async def test_a_huawei_that_shuts_its_solar_down_shows_it():
    async with rig("huawei", solar_kw=lambda _: 4.0, curtails_solar=True) as r:
        seen_kw = [(await r.inverter.read()).solar_kw]
        await r.inverter.take_control()
        seen_kw.append((await r.inverter.read()).solar_kw)
        await r.inverter.hand_back(None)
        assert [*seen_kw, (await r.inverter.read()).solar_kw] == [4.0, 0, 4.0]


async def test_a_franklinwh_counts_as_having_no_watchdog():
    quirks = {"maker": "FranklinWH Technologies Co., Ltd", "broken_revert_timer": True}
    async with rig(**quirks) as r:
        with pytest.raises(DeviceError, match=r"ignore its watchdog.*accept_no_watchdog"):
            await r.inverter.take_control()
        assert r.home.write_count == 0
    async with rig(inverter_keys={"accept_no_watchdog": True}, **quirks) as r:
        await r.inverter.take_control()
        assert r.inverter.traits.watchdog_s is None


async def test_a_solaredge_keeps_the_last_limit_after_a_crash_until_it_is_released():
    async with rig("solaredge", load_kw=lambda _: 2.0, own_mode=True) as r:
        found = await r.inverter.read_settings()
        await r.inverter.take_control()
        await r.tick(-0.3, duration_s=60)
        assert (r.home.battery.setpoint_kw, r.home.battery.power_kw) == (None, -0.3)
        await r.inverter.hand_back(found)
        assert r.home.battery.power_kw == -2.0


@pytest.mark.parametrize("profile", sorted(having("wakes_on_charge")))
async def test_an_empty_battery_is_woken_by_a_charge(profile):
    async with rig(profile, **EMPTY) as r:
        reading = await r.inverter.read()
        assert reading.status == "asleep" or reading.soc_fraction is None
        await r.inverter.take_control()
        if reading.status == "asleep" and (await r.inverter.read()).status == "asleep":
            with pytest.raises(DeviceError, match="while it reports asleep"):
                await r.tick(-1.0)
        for _ in range(20):
            reading = await r.tick(1.0, duration_s=8)
        assert (reading.status, reading.battery_kw) == ("ready", 1.0)
        assert reading.soc_fraction is not None


@pytest.mark.parametrize(
    ("profile", "state"), [("huawei", "off_grid"), ("huawei", "fault"), ("sma", "asleep")]
)
async def test_an_empty_battery_is_not_woken_in_any_other_trouble(profile, state):
    async with rig(profile, **EMPTY) as r:
        r.home.set_inverter_state(state)
        with pytest.raises(DeviceError, match="gets no setpoint"):
            await r.inverter.take_control()
        assert r.home.write_count == 0


async def test_the_dc_power_variant_does_not_take_solar_for_the_battery():
    async with rig(solar_kw=lambda _: 2.5, own_mode=False, inverter_keys={"variant": "dc-power"}) as r:
        assert (await r.inverter.read()).battery_kw == 0


@pytest.mark.parametrize(("solar_kw", "battery_kw"), [(lambda _: 2.5, None), (None, -0.4)])
async def test_only_an_sma_without_solar_falls_back_on_its_ac_power(solar_kw, battery_kw):
    options = {"battery": {"own_power_kw": -0.4}, "own_mode": False, "no_battery_power": True}
    async with rig("sma", solar_kw=solar_kw, **options) as r:
        assert (await r.inverter.read()).battery_kw == battery_kw


async def test_a_symo_hybrid_is_refused():
    async with rig("sunspec-124", solar_kw=lambda _: 2.5, symo_hybrid=True) as r:
        for call in (r.inverter.read, r.inverter.take_control):
            with pytest.raises(DeviceError, match="Symo Hybrid"):
                await call()
        assert r.home.write_count == 0


@pytest.mark.parametrize("soc_fraction", [0.3, 0.8])
async def test_both_solaredge_batteries_count(soc_fraction):
    async with rig("solaredge", two_batteries=True, battery={"soc_fraction": soc_fraction}) as r:
        await r.inverter.take_control()
        await r.tick(-1.5, duration_s=0)
        reading = await r.inverter.read()
        assert (reading.battery_kw, reading.soc_fraction) == pytest.approx((-1.5, soc_fraction))
        assert reading.solar_kw == 0


async def test_a_solaredge_production_meter_is_passed_over():
    options = {"load_kw": lambda _: 3.2, "solar_kw": lambda _: 2.5, "own_mode": False}
    async with rig("solaredge", "solaredge", production_meter_first=True, **options) as r:
        assert (await r.meter.read()).grid_kw == pytest.approx(0.7)


async def test_each_victron_phase_carries_its_own_load():
    async with rig("victron-ess", phases=3, ac_out_kw=3.0, load_kw=lambda _: 3.0) as r:
        await r.inverter.take_control()
        for power_kw, setpoints_w in [(0, [3000, 0, 0]), (-0.9, [2700, -300, -300])]:
            await r.tick(power_kw)
            assert [r.home.inverter.settings()[address] for address in (37, 40, 41)] == setpoints_w
            assert r.home.battery.power_kw == power_kw


@pytest.mark.parametrize(
    ("profile", "code", "status"),
    [
        ("sungrow-sh", 0x0041, "off_grid"),
        ("sungrow-sh", 0x0014, "off_grid"),
        ("sungrow-sh", 0x0004, "fault"),
        ("sungrow-sh", 0x2500, "fault"),
        ("sungrow-sh", 0x0400, "asleep"),
        ("kostal-plenticore", 8, "asleep"),
        ("kostal-plenticore", 13, "fault"),
        ("kostal-plenticore", 14, "fault"),
        ("kostal-plenticore", 17, "off_grid"),
    ],
)
async def test_rarer_states_end_control_too(profile, code, status):
    async with rig(profile, status_code=code) as r:
        r.home.set_inverter_state("fault")
        assert (await r.inverter.read()).status == status


@pytest.mark.parametrize("power_kw", [1.5, -1.5])
async def test_a_sungrow_with_stuck_flags_has_its_sign_in_the_current(power_kw):
    async with rig(
        "sungrow-sh", old_firmware=True, stuck_flow_flags=True, battery={"own_power_kw": power_kw}
    ) as r:
        assert (await r.inverter.read()).battery_kw == power_kw


async def test_an_old_sungrow_command_does_not_outlast_the_take_over():
    async with rig("sungrow-sh", commands_need_mode=True) as r:
        r.home.inverter.write(1, 16, 13_049, (2, 0xBB, 2000))
        r.home.inverter.write(1, 6, 13_049, (0,))
        await r.inverter.take_control()
        assert r.home.battery.setpoint_kw == 0


@pytest.mark.parametrize("power_kw", [1.5, -1.5])
@pytest.mark.parametrize("how", ["zero", "less than a count", "take_control", "hand_back"])
async def test_a_deye_is_eased_into_a_zero_that_it_would_ignore(power_kw, how):
    async with rig("deye") as r:
        await r.inverter.take_control()
        await r.tick(power_kw)
        calls = {"zero": lambda: r.tick(0), "less than a count": lambda: r.tick(power_kw / 1000)}
        await (
            calls | {"take_control": r.inverter.take_control, "hand_back": lambda: r.inverter.hand_back(None)}
        )[how]()
        setpoints_kw = [command.setpoint_kw for command in r.home.battery.history]
        assert setpoints_kw[2:4] == [pytest.approx(power_kw / 1.5 * 0.0033), 0]


async def test_a_deye_pays_for_both_writes_of_a_zero():
    async with rig("deye") as r:
        await r.inverter.take_control()
        await r.tick(1.0, duration_s=0)
        before = r.inverter.budget_state()["changes_left"]
        await r.tick(0, duration_s=0)
        assert before - r.inverter.budget_state()["changes_left"] == 2


async def test_a_solax_in_standby_is_sent_its_wake_up_call():
    for options, calls in (({}, 0), (EMPTY, 1)):
        async with rig("solax", **options) as r:
            await r.inverter.take_control()
            assert r.home.inverter.writes.by_address[0x56] == calls


async def test_a_solis_without_remote_dispatch_is_refused():
    async with rig("solis", old_firmware=True) as r:
        with pytest.raises(DeviceError, match="no remote dispatch"):
            await r.inverter.take_control()
        assert r.home.write_count == 0


async def test_a_sofar_that_takes_no_short_time_out_needs_the_owners_consent():
    async with rig("sofar", least_revert_s=300) as r:
        with pytest.raises(DeviceError, match="accept_no_watchdog"):
            await r.inverter.take_control()
        assert not r.home.battery.history
    async with rig(
        "sofar", least_revert_s=300, inverter_keys={"variant": "slow-timer", "accept_no_watchdog": True}
    ) as r:
        await r.inverter.take_control()
        await r.tick(1.0, duration_s=301)
        assert [command.setpoint_kw for command in r.home.battery.history] == [0, 1.0, None]
