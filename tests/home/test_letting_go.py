"""What a hand-back may write, and when none is owed."""

import asyncio
from unittest import mock

import pytest
from structlog.testing import capture_logs

from hil_controller.home.records import OwnerControls
from sim_devices import INVERTER_PROFILES, Fault
from sim_devices.modbus.frames import Refusal
from tests.support.rig import open_rig

NO_JOURNAL = {"journal": False}
# The others do not show that they are off-grid.
REPORTING = ["sunspec-704", "victron-ess", "sungrow-sh", "huawei", "kostal-plenticore"]
TROUBLES = [*((name, "off_grid") for name in REPORTING), *((name, "fault") for name in INVERTER_PROFILES)]


@pytest.fixture
def no_pauses(monkeypatch):
    """Between a stop's tries."""
    sleep = asyncio.sleep
    monkeypatch.setattr(asyncio, "sleep", lambda delay_s: sleep(min(delay_s, 0.01)))


@pytest.mark.parametrize("how", ["tick", "refused", "pause", "stop", "refused stop", "restart"])
@pytest.mark.parametrize(("profile", "state"), TROUBLES)
async def test_off_grid_or_on_a_fault_no_zero_is_commanded(tmp_path, no_pauses, profile, state, how):
    async with open_rig(tmp_path, 2.0, inverter=profile, watchdog_s=30) as rig:
        await rig.start(control={"period_s": 10.0}, storage=NO_JOURNAL)
        await rig.tick_until(lambda: rig.battery.setpoint_kw, within_s=60)
        before = len(rig.battery.history)
        rig.devices.set_inverter_state(state)
        if "refused" in how:
            rig.devices.inject(Fault("refuse_hand_back", duration_s=8))
        if how == "pause":
            await rig.home.set_controls(OwnerControls(paused=True))
        if how == "restart":
            await rig.crash()
            await rig.start(storage=NO_JOURNAL)
        await (rig.stop() if "stop" in how else rig.tick(2))
        if how != "refused stop":
            assert not rig.home.pilot.state.guard.owes_hand_back
        if how == "refused stop" or profile == "kostal-plenticore":  # left to the watchdog
            rig.clock.advance(61)
        assert rig.battery.setpoint_kw is None
        assert [command.setpoint_kw for command in list(rig.battery.history)[before:]] == [None]


@pytest.mark.parametrize("profile", INVERTER_PROFILES)
async def test_a_take_over_that_fails_before_its_first_write_leaves_nothing_owed(tmp_path, profile):
    for good_requests in range(30):
        (folder := tmp_path / str(good_requests)).mkdir()
        async with open_rig(folder, inverter=profile, ess_mode=2) as rig:
            await rig.start(storage=NO_JOURNAL)
            busy_once_after(rig, good_requests)
            await rig.tick()
            if rig.devices.write_count:
                break
            await rig.stop()
            assert rig.devices.write_count == 0
            await rig.start(storage=NO_JOURNAL)
            assert not rig.home.pilot.state.guard.owes_hand_back
    assert good_requests > 0


def busy_once_after(rig, good_requests):
    """Counted from the tick's decision."""
    server, decide = rig.devices.inverter_server, rig.home.pilot.decide

    def decide_and_count(snapshot):
        execute, busy_at = server._execute, server.request_count + good_requests + 1
        server._execute = lambda request: (
            bytes((request.pdu[0] | 0x80, 6)) if server.request_count == busy_at else execute(request)
        )
        return decide(snapshot)

    rig.home.pilot.decide = decide_and_count


async def test_a_stop_tries_a_refused_hand_back_again(tmp_path, no_pauses):
    async with open_rig(tmp_path) as rig:
        await rig.start()
        await rig.tick(3)
        inverter, refusals = rig.devices.inverter, [Refusal(6)] * 2
        check = inverter._check

        def refuse_twice(settings):
            if inverter._commanded_w() is None and refusals:
                raise refusals.pop()
            check(settings)

        with mock.patch.object(inverter, "_check", refuse_twice):
            await rig.stop()
        assert (refusals, rig.battery.setpoint_kw) == ([], None)
        assert not rig.home.pilot.state.guard.owes_hand_back


DAMAGE = {
    "cut short": lambda path: path.write_text(path.read_text()[:30]),
    "empty": lambda path: path.write_text(""),
    "newer": lambda path: path.write_text(path.read_text().replace('"version":1', '"version":2')),
    "damaged key": lambda path: path.write_text(path.read_text().replace("paused", "pausfd")),
    "unreadable": lambda path: (path.unlink(), path.symlink_to(path)),
}


@pytest.mark.parametrize("damage", DAMAGE)
async def test_damaged_controls_keep_a_pause_until_the_owner_resumes(tmp_path, damage):
    async with open_rig(tmp_path) as rig:
        await rig.start()
        await rig.home.set_controls(OwnerControls(paused=True))
        await rig.stop()
        DAMAGE[damage](tmp_path / "state/controls.json")
        for _ in range(2):
            await rig.stop()
            with capture_logs() as lines:
                await rig.start()
            assert ((await rig.tick(2)).reason, rig.devices.write_count) == ("paused", 0)
            assert "controls.json" in rig.home.health().storage_problem
            assert rig.home.health().storage_problem in [line["event"] for line in lines]
        await rig.home.set_controls(OwnerControls())
        await rig.stop()
        await rig.start()
        await rig.tick(3)
        assert rig.battery.setpoint_kw
        assert rig.home.health().storage_problem is None
