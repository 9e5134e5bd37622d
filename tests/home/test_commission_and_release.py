import asyncio

import pytest

from hil_controller.cli import main
from hil_controller.common.errors import RunError
from hil_controller.home.commissioning.procedure import Commissioning
from hil_controller.home.commissioning.report import passed, report
from hil_controller.home.config import load_home_config
from hil_controller.home.release import release
from hil_controller.home.site import open_site
from sim_devices import INVERTER_PROFILES, BatterySpec, Fault, SimulatedHome
from tests.support.clock import HurryingClock
from tests.support.rig import open_rig, write_config


async def commission(folder, faults=(), tables=None, hold_s=8.0, clock=None, **device_options):
    clock = clock or HurryingClock()
    async with SimulatedHome(monotonic=clock.monotonic_s, **device_options) as devices:
        for fault in faults:
            devices.inject(fault)
        tables = {"control": {"deadline_s": 1.0}, **(tables or {})}
        config = load_home_config(write_config(folder, devices, **tables))
        try:
            async with open_site(config, clock) as site:
                outcome = await Commissioning(site, 0.5, hold_s, lambda _: None).run()
        finally:
            assert devices.battery.violations == []
            assert max(abs(command.setpoint_kw or 0) for command in devices.battery.history) <= 0.5
            clock.advance(61 if devices.inverter_profile == "kostal-plenticore" else 0)
            assert devices.battery.setpoint_kw is None
    return outcome, report(outcome, config)


async def test_it_measures_the_lags_and_prints_settings_that_load(tmp_path):
    outcome, text = await commission(tmp_path, battery=BatterySpec(delay_s=1.5, lag_s=0.8), meter_lag_s=2.0)
    assert passed(outcome)
    assert outcome.reverted is True
    assert outcome.findings.delay_s == pytest.approx(1.6, abs=0.2)
    path = write_config(tmp_path, control=None)
    path.write_text(path.read_text() + text[text.index("[control]") :])
    control = load_home_config(path).control
    assert (control.meter_lag_s, control.response_s) == pytest.approx((2.0, 2.3), abs=0.11)


@pytest.mark.parametrize("profile", INVERTER_PROFILES)
async def test_every_inverter_can_be_commissioned(tmp_path, profile):
    outcome, text = await commission(tmp_path, hold_s=6.0, inverter=profile)
    assert passed(outcome), text


@pytest.mark.parametrize("is_broken", [False, True])
async def test_the_slowest_inverter_is_tested_in_four_minutes_with_its_watchdog(tmp_path, is_broken):
    clock = HurryingClock()
    outcome, _ = await commission(
        tmp_path, hold_s=10.0, clock=clock, inverter="huawei", broken_revert_timer=is_broken
    )
    assert outcome.reverted is not is_broken
    assert is_broken or clock.now_s < 240


@pytest.mark.parametrize(
    ("fault", "table", "key"),
    [
        (Fault("wrong_sign", "meter"), "meter", "invert_reading"),
        (Fault("wrong_sign", "inverter"), "inverter", "invert_setpoint"),
        (Fault("wrong_reading_sign"), "inverter", "invert_reading"),
    ],
)
async def test_a_wrong_sign_fails_and_the_printed_cure_works(tmp_path, fault, table, key):
    outcome, text = await commission(tmp_path, [fault], hold_s=5.0)
    assert not passed(outcome)
    assert f"[{table}]\n{key} = true" in text
    assert passed((await commission(tmp_path, [fault], {table: {key: True}}, hold_s=5.0))[0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"broken_revert_timer": True}, "FAILED: the setpoint outlived it"),
        ({"faults": [Fault("disobey")]}, "does not report following"),
        ({"faults": [Fault("frozen", "meter")]}, "does not see the battery"),
    ],
)
async def test_other_failures_are_named(tmp_path, options, words):
    outcome, text = await commission(tmp_path, hold_s=5.0, **options)
    assert not passed(outcome)
    assert words in text


async def test_a_full_battery_is_only_discharged(tmp_path):
    outcome, _ = await commission(tmp_path, battery=BatterySpec(soc_fraction=1.0))
    assert (outcome.directions, passed(outcome)) == (("discharge",), True)


async def test_losing_the_meter_ends_it_with_a_hand_back(tmp_path):
    with pytest.raises(RunError, match="no reading from the meter"):
        await commission(tmp_path, [Fault("drop", "meter", start_s=14)])


async def test_without_a_yes_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr("builtins.input", lambda _: "")
    async with SimulatedHome() as devices:
        path = write_config(tmp_path, devices)
        assert await asyncio.to_thread(main, ["commission", "--config", str(path)]) == 1
        assert devices.write_count == 0


async def release_at(rig):
    async with open_site(load_home_config(rig.config_path), rig.clock) as site:
        return await release(site, force=False)


async def test_release_restores_what_the_first_of_two_crashed_runs_found(tmp_path):
    async with open_rig(tmp_path, leftover_revert_s=3600) as rig:
        await rig.start()
        found = await rig.home._site.inverter.read_settings()
        for _ in range(2):
            await rig.tick(3)
            await rig.crash()
            await rig.start()
        await rig.crash()
        assert rig.battery.setpoint_kw
        assert "the settings that were found" in await release_at(rig)
        assert rig.battery.setpoint_kw is None
        writes = rig.devices.write_count
        assert "Nothing was written" in await release_at(rig)
        assert rig.devices.write_count == writes
        await rig.start()
        assert await rig.home._site.inverter.read_settings() == found


async def test_release_works_when_the_record_is_damaged(tmp_path):
    async with open_rig(tmp_path) as rig:
        await rig.start()
        await rig.tick(3)
        await rig.crash()
        (tmp_path / "state/found-settings.json").write_text("{")
        assert "defaults" in await release_at(rig)
        assert rig.battery.setpoint_kw is None
        assert (tmp_path / "state/found-settings.json.damaged-1").read_text() == "{"
