"""Each packaged profile against the simulator of the same name, which states its own map."""

import pytest

from device_drivers import DeviceError, InverterStatus, MeterSettings, open_meter
from device_drivers.catalog import packaged_names
from device_drivers.profile import InverterProfile, MeterProfile
from sim_devices import INVERTER_PROFILES, METER_PROFILES, Fault, SimulatedHome
from tests.support.drivers import PATIENT_S, rig

INVERTERS = packaged_names(InverterProfile)
METERS = packaged_names(MeterProfile)
WITHOUT_SENTINELS = ("victron-ess", "solax", "solis", "deye", "alphaess", "sofar", "foxess")
CASES = [
    *((name, None, {}) for name in INVERTERS),
    ("sunspec-704", None, {"base_address": 50000, "vendor_model": True, "changing_scale_factor": True}),
    ("sunspec-704", None, {"base_address": 0, "setpoint_scale_factor": 1, "leftover_revert_s": 3600}),
    ("sunspec-704", "dc-power", {}),
    ("sunspec-124", None, {"float_map": True, "refuse_closed_window": True}),
    ("sunspec-124", "closed-window", {}),
    ("sunspec-124", "one-sided", {"refuse_closed_window": True}),
    ("victron-ess", None, {"phases": 3, "ess_mode": 2}),
    ("kostal-plenticore", None, {"high_word_first": True}),
    ("sungrow-sh", None, {"old_firmware": True}),
    ("sungrow-sh", "old-firmware", {"old_firmware": True}),
    ("solaredge", None, {"two_batteries": True}),
    ("deye", None, {"high_voltage": True}),
    ("alphaess", "every-tick", {}),
]


def test_every_profile_has_a_simulator():
    assert sorted(INVERTER_PROFILES) == INVERTERS
    assert sorted(METER_PROFILES) == METERS


@pytest.mark.parametrize(("profile", "variant", "quirks"), CASES, ids=str)
async def test_control_both_directions_zero_watchdog_and_hand_back(profile, variant, quirks):
    # Left alone, this inverter discharges, so a zero that leaks would show.
    keys = {"inverter_keys": {"variant": variant}, "battery": {"own_power_kw": -0.4}}
    async with rig(profile, **keys, **quirks) as r:
        battery, inverter = r.home.battery, r.inverter
        count_kw = 0.0033 if profile == "deye" else 0.002  # a thousandth of its rating
        before = r.home.inverter.settings()
        reading = await inverter.read()
        assert (reading.status, reading.soc_fraction) == (InverterStatus.READY, pytest.approx(0.5))
        assert reading.battery_kw == pytest.approx(-0.4)
        assert not reading.in_control
        assert reading.max_charge_kw in (None, 3.3) and reading.max_discharge_kw in (None, 3.3)
        found = await inverter.read_settings()
        assert r.home.write_count == 0

        await inverter.take_control()
        assert [command.setpoint_kw for command in battery.history] == [0]
        stored_writes = r.home.inverter.writes.by_wear["stored"]
        for power_kw in (1.5, 0, -3.3, 0, 3.3, 0, -1.2):
            await r.tick(power_kw)
            assert battery.setpoint_kw == pytest.approx(power_kw, abs=count_kw)
        reading = await inverter.read()
        assert reading.battery_kw == pytest.approx(-1.2, abs=0.011)
        assert reading.in_control is not False

        for _ in range(9):  # longer than any watchdog
            await r.tick(-1.2, duration_s=8)
        assert None not in [command.setpoint_kw for command in battery.history]
        assert r.home.inverter.writes.by_wear["stored"] == stored_writes

        r.clock.advance(inverter.traits.watchdog_s)
        assert inverter.traits.watchdog_s <= 60
        assert battery.setpoint_kw is None
        # The others have no register that shows it.
        if profile not in ("sma", "kostal-plenticore", "victron-ess"):
            assert (await inverter.read()).in_control is False

        await inverter.take_control()
        await r.tick(0.9)
        assert battery.setpoint_kw == pytest.approx(0.9, abs=count_kw)
        await inverter.hand_back(found)
        if profile == "kostal-plenticore":  # it has no release command
            assert battery.setpoint_kw == 0
            r.clock.advance(30)
        assert battery.setpoint_kw is None
        changed = {at for at, value in r.home.inverter.settings().items() if value != before[at]}
        assert len(changed) == (profile in ("sunspec-704", "sungrow-sh"))  # their heartbeats
        assert battery.violations == []
        # Each of the three charges tries the closed window first.
        refusals = 3 if quirks.get("refuse_closed_window") and variant is None else 0
        assert len([write for write in r.home.writes if write.exception]) == refusals


@pytest.mark.parametrize("profile", METERS)
async def test_every_meter_reads_import_export_and_unknown(profile):
    load_kw = 2.4
    inverter = profile if profile in INVERTERS else "sunspec-704"
    async with rig(inverter, profile, load_kw=lambda _: load_kw) as r:
        assert (await r.meter.read()).grid_kw == pytest.approx(2.4)
        load_kw = -0.75
        assert (await r.meter.read()).grid_kw == pytest.approx(-0.75)
        r.home.inject(Fault("sentinel", "meter"))
        if profile == "victron":
            with pytest.raises(DeviceError, match="no such device"):
                await r.meter.read()
        elif profile != "solax":  # which has no way to say so
            assert (await r.meter.read()).grid_kw is None
        assert r.home.write_count == 0


@pytest.mark.parametrize("model", [201, 202, 203, 204, 211, 212, 213, 214])
async def test_every_sunspec_meter_model(model):
    async with rig(meter_model=model, meter_keys={"invert_reading": True}) as r:
        reading = await r.meter.read()
        assert reading.grid_kw == pytest.approx(-0.5)
        assert reading.vital_signs == pytest.approx((230, 50))


@pytest.mark.parametrize(
    ("profile", "states"),
    [
        ("sunspec-704", ["fault", "asleep", "off_grid"]),
        ("sungrow-sh", ["fault", "asleep", "off_grid"]),
        *((name, ["fault", "asleep", "off_grid"]) for name in WITHOUT_SENTINELS),
        ("huawei", ["fault", "asleep", "off_grid"]),
        ("sunspec-124", ["fault", "asleep"]),
        ("sma", ["fault", "asleep"]),
        ("solaredge", ["fault", "asleep"]),
    ],
)
async def test_status_and_sentinels(profile, states):
    async with rig(profile) as r:
        for state in states:
            r.home.set_inverter_state(state)
            assert (await r.inverter.read()).status == state
        r.home.inject(Fault("sentinel"))
        reading = await r.inverter.read()
        assert reading.soc_fraction is None
        assert reading.battery_kw is None or profile in WITHOUT_SENTINELS


@pytest.mark.parametrize("transport", ["rtu-over-tcp", "serial"])
@pytest.mark.parametrize("profile", ["eastron-sdm630", "eastron-sdm120", "eastron-sdm72"])
async def test_rs485_meters(profile, transport):
    async with SimulatedHome(meter=profile, meter_transport=transport) as home:
        where = {"host": "127.0.0.1", "port": home.meter_port}
        if transport == "serial":
            where = {"serial_port": home.meter_server.serial_path}
        async with open_meter(
            MeterSettings(profile, transport=transport, **where), timeout_s=PATIENT_S
        ) as meter:
            assert [(await meter.read()).grid_kw for _ in range(3)] == [0.5] * 3


async def test_an_inverter_takes_writes_over_rtu():
    async with rig(
        "sungrow-sh", inverter_transport="rtu-over-tcp", inverter_keys={"transport": "rtu-over-tcp"}
    ) as r:
        await r.inverter.take_control()
        await r.tick(1.0)
        assert r.home.battery.setpoint_kw == 1.0


@pytest.mark.parametrize(("load_kw", "power_kw"), [(0.6, -1.0), (0.6, 1.0), (-0.6, -1.0), (-0.6, 1.0)])
async def test_the_fronius_hold_is_a_true_zero_with_or_without_a_solar_surplus(load_kw, power_kw):
    async with rig("sunspec-124", load_kw=lambda _: load_kw, battery={"own_power_kw": -load_kw}) as r:
        await r.inverter.take_control()
        await r.tick(power_kw)
        await r.tick(0, grid_kw=r.home.grid_kw())
        assert r.home.battery.setpoint_kw == 0


async def test_a_fronius_taken_over_in_a_solar_surplus_may_leave_its_hold_to_discharge():
    async with rig("sunspec-124", load_kw=lambda _: -0.6, battery={"own_power_kw": 0.6}) as r:
        await r.inverter.take_control()
        assert r.home.battery.power_kw == pytest.approx(0.033)
        await r.tick(-1.0)
        assert r.home.battery.violations == []


async def test_a_plenticore_without_external_control_is_refused():
    async with rig("kostal-plenticore", external_control_enabled=False) as r:
        with pytest.raises(DeviceError, match="installer must enable"):
            await r.inverter.take_control()
        assert r.home.write_count == 0


async def test_inverted_signs():
    async with rig(inverter_keys={"invert_setpoint": True, "invert_reading": True}) as r:
        await r.inverter.take_control()
        await r.tick(1.0)
        assert r.home.battery.setpoint_kw == -1.0
        assert (await r.inverter.read()).battery_kw == 1.0


@pytest.mark.parametrize(
    "profile", sorted(set(INVERTER_PROFILES) - {"sma", "victron-ess", "solax"})
)  # write-only setpoints
@pytest.mark.parametrize("power_kw", [1.0, -1.0])
async def test_no_reversal_follows_a_zero_that_was_acknowledged_and_lost(profile, power_kw):
    async with rig(profile) as r:
        await r.inverter.take_control()
        await r.tick(power_kw)
        r.home.inject(Fault("discard_writes"))
        await r.tick(0)
        r.home.clear_faults()
        with pytest.raises(DeviceError, match="zero was acknowledged but not kept"):
            await r.tick(-power_kw)
        await r.tick(0)
        await r.tick(-power_kw)
        assert r.home.battery.setpoint_kw == pytest.approx(-power_kw, abs=0.002)
        assert not r.home.battery.violations
