"""The whole tick, over sockets, against simulated devices."""

import pytest
from msgspec import structs
from structlog.testing import capture_logs

from hil_controller.common.clock import Beat
from hil_controller.common.errors import RunError
from hil_controller.home.config import load_home_config
from hil_controller.home.daemon import open_home
from hil_controller.home.records import Broadcast, OwnerControls
from hil_controller.home.tick.explain import CAUSES, explain
from hil_controller.safety.commands import Action, Reason
from sim_devices import INVERTER_PROFILES, BatterySpec, Fault
from tests.support.rig import open_rig

INSTANT = BatterySpec(delay_s=0, lag_s=0)


@pytest.fixture
async def rig(tmp_path):
    """In control, and charging at 0.6 kW."""
    async with open_rig(tmp_path) as rig:
        await rig.start()
        await rig.tick(12)
        assert rig.battery.setpoint_kw == pytest.approx(0.6, abs=0.05)
        yield rig


@pytest.mark.parametrize("battery", [INSTANT, BatterySpec()], ids=["instant", "lagging"])
async def test_the_meter_is_back_on_schedule_9_s_after_each_load_step(tmp_path, battery):
    quirks = {"base_address": 50_000, "vendor_model": True, "changing_scale_factor": True}
    async with open_rig(tmp_path, battery=battery, **quirks) as rig:
        await rig.start()
        for load_kw in (0.3, 2.5, 0.2, 3.9, -1.5, 1.2):
            rig.load_kw = load_kw
            await rig.tick(9)
            assert rig.devices.grid_kw() == pytest.approx(1.0, abs=0.1)


async def test_a_silent_meter_brings_zero_then_a_hand_back_and_control_returns(tmp_path):
    async with open_rig(tmp_path) as rig:
        await rig.start(control={"deadline_s": 0.3})
        await rig.tick_until(lambda: rig.battery.setpoint_kw, within_s=30)
        rig.devices.inject(Fault("silence", "meter"))
        await rig.tick_until(lambda: rig.battery.setpoint_kw == 0, within_s=7)
        assert rig.home.health().missed_deadlines > 0
        rig.clock.advance(25)
        await rig.tick_until(lambda: rig.battery.setpoint_kw is None, within_s=7)
        assert rig.home.health().meter_problem
        rig.devices.clear_faults()
        await rig.tick_until(lambda: rig.battery.setpoint_kw, within_s=10)


@pytest.mark.parametrize("device", ["meter", "inverter"])
@pytest.mark.parametrize("kind", ["drop", "exception", "sentinel", "reboot"])
async def test_control_is_back_within_10_s_of_a_long_fault(rig, kind, device):
    rig.devices.inject(Fault(kind, device, duration_s=45))
    rig.load_kw = 2.0
    await rig.tick(45)
    assert rig.battery.setpoint_kw is None
    await rig.tick_until(lambda: (rig.battery.setpoint_kw or 0) < 0, within_s=10)


async def test_it_starts_without_its_devices(tmp_path):
    async with open_rig(tmp_path) as rig:
        for device in ("meter", "inverter"):
            rig.devices.inject(Fault("drop", device, duration_s=120))
        with capture_logs() as lines:
            await rig.start()
            await rig.tick(120)
        assert sum(line["log_level"] != "debug" for line in lines) < 8
        await rig.tick_until(lambda: rig.battery.setpoint_kw, within_s=10)


async def test_a_late_tick_is_counted_and_sends_no_setpoint(rig):
    rig.load_kw, writes = 0.0, rig.devices.write_count
    record = await rig.home.tick(Beat(rig.clock.now_s - 1.1, 0))
    assert (record.reason, record.deadline_missed, rig.devices.write_count) == (Reason.LATE, True, writes)
    await rig.home.tick(Beat(rig.clock.now_s - 1.1, 3))
    assert rig.battery.setpoint_kw == 0
    assert (rig.home.health().missed_deadlines, rig.home.health().skipped_ticks) == (2, 3)


async def test_a_setpoint_is_not_sent_if_the_process_stalls_after_deciding(rig, monkeypatch):
    decide, writes = rig.home.pilot.decide, rig.devices.write_count
    monkeypatch.setattr(rig.home.pilot, "decide", lambda seen: (decide(seen), rig.clock.advance(2))[0])
    record = await rig.tick()
    assert (record.acknowledged, record.deadline_missed, rig.devices.write_count) == (False, True, writes)


@pytest.mark.parametrize(
    ("state", "reason"),
    [("fault", Reason.INVERTER_FAULT), ("off_grid", Reason.OFF_GRID), ("asleep", Reason.INVERTER_ASLEEP)],
)
async def test_an_inverter_that_cannot_serve_is_handed_back(rig, state, reason):
    rig.devices.set_inverter_state(state)
    await rig.tick(2)
    writes = rig.devices.write_count
    assert (await rig.tick(5)).reason is reason
    assert (rig.battery.setpoint_kw, rig.devices.write_count) == (None, writes)
    rig.devices.set_inverter_state("running")
    await rig.tick_until(lambda: rig.battery.setpoint_kw, within_s=5)


@pytest.mark.parametrize(
    ("soc", "load_kw", "edge", "reason"),
    [(0.975, -2.0, 0.98, Reason.BATTERY_FULL), (0.205, 4.0, 0.2, Reason.BATTERY_EMPTY)],
)
async def test_the_state_of_charge_stays_inside_its_window(tmp_path, soc, load_kw, edge, reason):
    async with open_rig(tmp_path, load_kw, battery=BatterySpec(soc_fraction=soc)) as rig:
        await rig.start(planner={"backup_reserve_fraction": 0.2})
        assert (await rig.tick(100)).reason is reason
        assert rig.battery.soc_fraction == pytest.approx(edge, abs=0.001)
        assert rig.battery.setpoint_kw == pytest.approx(0, abs=0.02)


async def test_the_inverters_own_limit_wins_over_the_config(tmp_path):
    async with open_rig(tmp_path, 5.0, battery=BatterySpec(max_power_kw=2.0)) as rig:
        await rig.start()
        assert (await rig.tick(15)).reason is Reason.POWER_LIMIT
        assert rig.battery.setpoint_kw == -2.0


async def test_watch_only_writes_nothing_even_after_a_crash(rig):
    await rig.crash()
    writes = rig.devices.write_count
    await rig.start(watch_only=True)
    record = await rig.tick(40)
    await rig.stop()
    assert rig.devices.write_count == writes
    assert explain(record).startswith("Only watching; in control, it would be charging")


@pytest.mark.parametrize(
    ("request_kw", "weight", "ending"),
    [
        (0.0, 1.0, ", and to keep the fleet on its target."),
        (-2.0, 1.0, ", and the grid asks for less import."),
        (-2.0, 0.0, "uses 0.40 kW."),
    ],
)
async def test_the_sentence_names_a_grid_service_also_without_a_request(rig, request_kw, weight, ending):
    record = await rig.tick(5)
    broadcast = Broadcast(error_kw=-1.0, request_kw=request_kw, homes=4, ttl_s=3, age_s=0, is_new=True)
    snapshot = structs.replace(record.snapshot, broadcast=broadcast)
    assert explain(structs.replace(record, snapshot=snapshot, service_weight=weight)).endswith(ending)


async def test_a_pause_hands_back_and_survives_a_restart(rig):
    await rig.home.set_controls(OwnerControls(paused=True, privacy_weight=9))
    await rig.tick(2)
    await rig.crash()
    await rig.start()
    record = await rig.tick(3)
    assert (record.reason, record.snapshot.privacy_weight, rig.battery.setpoint_kw) == (
        Reason.PAUSED,
        9,
        None,
    )


async def test_after_a_crash_while_charging_a_discharge_goes_through_zero(rig):
    await rig.crash()
    rig.load_kw = 3.0
    await rig.start()
    await rig.tick(3)
    signs = [
        (each.setpoint_kw > 0) - (each.setpoint_kw < 0)
        for each in rig.battery.history
        if each.setpoint_kw is not None
    ]
    assert signs[signs.index(-1) - 2 :][:3] == [1, 0, -1]


async def test_a_second_daemon_on_the_same_state_is_refused(rig):
    with pytest.raises(RunError, match="already running"):
        async with open_home(load_home_config(rig.config_path), rig.clock):
            pass
    assert rig.battery.setpoint_kw


async def test_no_state_directory_does_not_stop_control(tmp_path):
    (tmp_path / "state").write_text("a file is in the way")
    async with open_rig(tmp_path) as rig:
        await rig.start()
        await rig.tick(5)
        assert rig.battery.setpoint_kw
        assert rig.home.health().storage_problem


async def test_a_broken_listener_does_not_stop_control(rig):
    rig.home.listen(lambda record: 1 / 0)
    assert (await rig.tick(2)).acknowledged


async def test_the_household_leaves_no_trace_in_the_log(rig):
    with capture_logs() as lines:
        for load_kw in (2.5, 0.1, 7.0, -4.0):
            rig.load_kw = load_kw
            await rig.tick(20)
    assert [line for line in lines if line["log_level"] != "debug"] == []


async def test_with_no_schedule_the_meter_is_smoother_than_the_load(tmp_path):
    async with open_rig(tmp_path) as rig:
        await rig.start(schedule=None)
        await rig.tick(120)
        rig.load_kw = 2.4
        assert (await rig.tick(15)).snapshot.schedule_source == "fallback"
        assert rig.devices.grid_kw() < 1.0


@pytest.mark.parametrize("profile", INVERTER_PROFILES)
async def test_every_inverter_follows_the_schedule_both_ways_and_is_handed_back(tmp_path, profile):
    async with open_rig(tmp_path, inverter=profile) as rig:
        await rig.start()
        for load_kw in (0.2, 2.4):
            rig.load_kw = load_kw
            await rig.tick_until(lambda: abs(rig.devices.grid_kw() - 1.0) < 0.15, within_s=120)
        assert {record.reason for record in rig.records}.isdisjoint(
            {Reason.NOT_OBEYING, Reason.WRONG_DIRECTION}
        )
        assert [record.action for record in rig.records].count(Action.TAKE_CONTROL) == 1
        await rig.stop()
        rig.clock.advance(61 if profile == "kostal-plenticore" else 0)  # it has no release but its timer
        assert rig.battery.setpoint_kw is None


def test_every_reason_has_its_words():
    assert set(CAUSES) == set(Reason)
