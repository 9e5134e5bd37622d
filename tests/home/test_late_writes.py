"""The daemon behind a gateway that holds a write and delivers it late."""

import asyncio
import contextlib
from unittest import mock

import pytest

from hil_controller.home.config import load_home_config
from hil_controller.home.records import OwnerControls
from hil_controller.home.release import release
from hil_controller.home.site import open_site
from sim_devices import INVERTER_PROFILES, BatterySpec, Fault
from tests.support.clock import HurryingClock
from tests.support.rig import open_rig

CHARGING_LOAD_KW, DISCHARGING_LOAD_KW = 0.0, 2.0
SLOW_TICKS = {"period_s": 5.0}
# Left alone it discharges, so that an opened window shows.
INSTANT = BatterySpec(delay_s=0, lag_s=0, own_power_kw=-0.4)
HEARTBEATS = {"sunspec-704": 1, "sungrow-sh": 1}  # registers that no hand-back restores


def hold_write(rig, after=0, delay_s=27):
    """The gateway also hangs up, which spares the test a time-out."""
    devices, server = rig.devices, rig.devices.inverter_server
    first, hold = devices.write_count, server._hold

    def arm():
        if devices.write_count + 1 == first + after:
            devices.inject(Fault("held_write", delay_s=delay_s))

    def hold_and_hang_up(*parts):
        hold(*parts)
        server._hold = hold
        devices.inverter.write_listeners.remove(arm)
        rig.held_at_s = rig.clock.now_s
        server._drop_links()

    rig.held_at_s, server._hold = None, hold_and_hang_up
    devices.inverter.write_listeners.append(arm)
    if not after:
        devices.inject(Fault("held_write", delay_s=delay_s))


async def run_for(rig, duration_s):
    await rig.tick(round(duration_s / rig.home.config.period_s))


async def move(rig, sign, within_s=150):
    rig.load_kw = CHARGING_LOAD_KW if sign > 0 else DISCHARGING_LOAD_KW
    return await rig.tick_until(lambda: sign * (rig.battery.setpoint_kw or 0) > 0.5, within_s)


async def hold_a_charge(rig, **options):
    await move(rig, 1)
    hold_write(rig, **options)
    rig.load_kw = -1.0
    await rig.tick_until(lambda: rig.held_at_s is not None, within_s=60)


async def pause(rig, paused=True):
    await rig.home.set_controls(OwnerControls(paused=paused))
    await rig.tick_until(lambda: rig.records[-1].controlling != paused, within_s=60)


async def kill(rig):
    with mock.patch.object(rig.home, "stop", rig.home.scheduler.close):
        await rig.stop()


def assert_runs_by_itself(rig, settings):
    profile = rig.devices.inverter_profile
    if profile == "kostal-plenticore":  # it has no release but its timer
        assert not rig.battery.setpoint_kw
        rig.clock.advance(30)
    assert rig.battery.setpoint_kw is None
    changed = {at for at, value in rig.devices.inverter.settings().items() if value != settings[at]}
    assert len(changed) <= HEARTBEATS.get(profile, 0)


@contextlib.asynccontextmanager
async def started(folder, profile="sunspec-704", **control):
    """`open_rig` asserts at its end that there was no direct reversal."""
    quirks = {"watchdog_s": 60} if profile == "victron-ess" else {}  # or it would lapse between slow ticks
    async with open_rig(folder, CHARGING_LOAD_KW, inverter=profile, battery=INSTANT, **quirks) as rig:
        rig.settings = rig.devices.inverter.settings()
        await rig.start(control=control, storage={"journal": False})
        yield rig


@pytest.mark.parametrize("profile", INVERTER_PROFILES)
async def test_a_late_charge_meets_no_discharge(tmp_path, profile):
    async with started(tmp_path, profile, **SLOW_TICKS) as rig:
        await hold_a_charge(rig, delay_s=57)
        await move(rig, -1)
        await run_for(rig, 60)
        assert rig.battery.setpoint_kw < 0


async def test_the_same_direction_does_not_wait_and_the_other_only_until_the_write_is_read_back(tmp_path):
    async with started(tmp_path) as rig:
        await hold_a_charge(rig)
        await rig.tick()
        assert await move(rig, 1) <= 2
        await move(rig, -1)
        assert 27 < rig.clock.now_s - rig.held_at_s <= 31
        assert "write_in_doubt" in {record.reason for record in rig.records}


async def test_after_packet_loss_the_other_direction_is_reached_within_10_s(tmp_path):
    async with started(tmp_path, deadline_s=0.3) as rig:
        await move(rig, 1)
        await rig.tick(2)
        rig.devices.inject(Fault("packet_loss", before_write=True))
        assert not (await rig.tick()).acknowledged
        rig.devices.clear_faults()
        await move(rig, -1, within_s=10)
        writes = rig.devices.write_count
        await asyncio.sleep(0.5)  # TCP would repeat itself by now
        assert rig.devices.write_count == writes


@pytest.mark.parametrize("ending", ["pause", "stop"])
@pytest.mark.parametrize("profile", INVERTER_PROFILES)
async def test_no_write_of_a_take_over_outlasts_the_hand_back(tmp_path, profile, ending):
    for after in range(20):
        (folder := tmp_path / str(after)).mkdir()
        async with started(folder, profile, period_s=10.0) as rig:
            hold_write(rig, after)
            if (await rig.tick()).acknowledged:
                rig.devices.clear_faults()
                break
            if ending == "pause":
                await pause(rig)
                await run_for(rig, 70)
                writes = rig.devices.write_count
                await run_for(rig, 20)
                assert rig.devices.write_count == writes
            else:
                await rig.stop()
                assert not rig.home.pilot.state.guard.owes_hand_back
                rig.clock.advance(28)
            assert_runs_by_itself(rig, rig.settings)
    assert after > 0


@pytest.mark.parametrize("profile", INVERTER_PROFILES)
async def test_a_late_setpoint_does_not_outlast_a_stop(tmp_path, profile):
    async with started(tmp_path, profile, **SLOW_TICKS) as rig:
        await hold_a_charge(rig)
        await rig.stop()
        rig.clock.advance(max(0, rig.held_at_s + 28 - rig.clock.now_s))
        assert_runs_by_itself(rig, rig.settings)


@pytest.mark.parametrize("profile", INVERTER_PROFILES)
async def test_no_write_of_a_hand_back_spoils_the_control_that_follows(tmp_path, profile):
    for after in range(20):
        (folder := tmp_path / str(after)).mkdir()
        async with started(folder, profile, period_s=10.0) as rig:
            await move(rig, 1)
            hold_write(rig, after, delay_s=35)
            await pause(rig)
            if rig.held_at_s is None:
                rig.devices.clear_faults()
                break
            await pause(rig, paused=False)
            await run_for(rig, 40)
            await rig.tick_until(lambda: rig.battery.setpoint_kw == pytest.approx(1, abs=0.15), within_s=80)
            assert 0 < rig.devices.inverter.watchdog_remaining_s <= 60
    assert after > 0


async def test_a_restart_knows_of_the_write_in_doubt(tmp_path):
    async with started(tmp_path, "sma") as rig:
        await hold_a_charge(rig)
        await kill(rig)
        await rig.start()
        await move(rig, -1)
        await rig.tick(30)


async def test_release_stays_until_a_killed_daemons_write_can_no_longer_land(tmp_path, monkeypatch):
    async with started(tmp_path, "sma") as rig:
        await hold_a_charge(rig)
        await kill(rig)
        monkeypatch.setattr(type(rig.clock), "sleep", HurryingClock.sleep)
        async with open_site(load_home_config(rig.config_path), rig.clock) as site:
            await release(site, force=False)
        rig.clock.advance(28)
        assert_runs_by_itself(rig, rig.settings)


async def test_a_stop_does_not_wait_for_a_write_that_could_change_nothing(tmp_path):
    async with started(tmp_path) as rig:
        await move(rig, 1)
        hold_write(rig)  # the zero before the hand-back
        await rig.stop()
        assert rig.clock.now_s == rig.held_at_s
        rig.clock.advance(28)
        assert_runs_by_itself(rig, rig.settings)


@pytest.mark.parametrize("profile", ["sunspec-704", "sungrow-sh"])
async def test_no_setpoint_follows_a_read_back_that_ends_after_the_deadline(tmp_path, profile):
    async with started(tmp_path, profile, **SLOW_TICKS) as rig:
        await move(rig, 1)
        rig.load_kw = DISCHARGING_LOAD_KW
        await rig.tick_until(lambda: rig.battery.setpoint_kw == 0, within_s=30)
        decide, read = rig.home.pilot.decide, rig.devices.inverter.read
        with contextlib.ExitStack() as slowness:

            def decide_and_slow_down(snapshot):
                def slow_read(*parts):
                    rig.clock.advance(1.5)
                    return read(*parts)

                slowness.enter_context(mock.patch.object(rig.devices.inverter, "read", slow_read))
                return decide(snapshot)

            slowness.enter_context(mock.patch.object(rig.home.pilot, "decide", decide_and_slow_down))
            record = await rig.tick()
        assert record.setpoint_kw < 0
        assert (record.acknowledged, rig.battery.setpoint_kw) == (False, 0)
        await move(rig, -1, within_s=15)


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("profile", ["sunspec-704", "victron-ess", "sma", "foxess"])
async def test_a_late_ac_setpoint_that_the_sun_has_turned_round_meets_a_zero(tmp_path, profile, way):
    """It carries the solar power of its time, and the battery takes up the difference."""

    def sun_kw(time_s):
        return 2.0 - way * 0.06 * min(max(time_s - 9, 0), 30)

    def load_kw(time_s):
        return sun_kw(time_s) + 1 - way

    async with open_rig(tmp_path, load_kw, inverter=profile, battery=INSTANT, solar_kw=sun_kw) as rig:
        await rig.start(storage={"journal": False})
        await rig.tick(10)
        hold_write(rig)
        await rig.tick(35)
        assert rig.held_at_s is not None and rig.battery.violations == []
        await rig.tick_until(lambda: way * (rig.battery.setpoint_kw or 0) > 0.5, within_s=35)


async def test_under_a_steady_sun_a_late_ac_setpoint_keeps_its_direction(tmp_path):
    async with open_rig(
        tmp_path, 2.0, inverter="victron-ess", battery=INSTANT, solar_kw=lambda _: 2.0
    ) as rig:
        await rig.start(storage={"journal": False})
        await rig.tick(10)
        hold_write(rig)
        assert (await rig.tick(6)).snapshot.directions_in_doubt == (1,)
        assert rig.battery.setpoint_kw > 0.5


async def test_waits_that_keep_renewing_themselves_end_in_a_hand_back(tmp_path):
    """During a wait, the next write to go unanswered is a zero, which the sun can turn either way."""

    def sun_kw(time_s):
        return 2.0 + 0.03 * (time_s // 2 % 3)

    def load_kw(time_s):
        return 2.0 if time_s < 40 else 4.0

    async with open_rig(tmp_path, load_kw, inverter="sma", battery=INSTANT, solar_kw=sun_kw) as rig:
        await rig.start(storage={"journal": False}, control={"period_s": 2.0})
        await rig.tick(5)
        for _ in range(12):
            hold_write(rig, delay_s=2)
            if (await rig.tick(12)).reason == "not_obeying":
                break
        assert (rig.records[-1].reason, rig.battery.setpoint_kw) == ("not_obeying", None)
