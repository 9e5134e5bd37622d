"""Failures that users of other controllers met, as far as a driver can prevent them."""

import asyncio
import importlib.metadata
import logging
import re
from pathlib import Path

import pytest

import device_drivers
from device_drivers import DeviceError, InverterSettings, MeterSettings, open_devices
from sim_devices import Fault
from tests.support.clock import eventually
from tests.support.drivers import (
    PATIENT_S,
    WordServer,
    connected,
    frame,
    hurried,
    place,
    rig,
    small_der,
    until_it_works,
)


async def test_01_scale_factor_changes_at_run_time():
    der = small_der({702: {"WMaxRtg": 5000, "W_SF": 0}})
    async with connected(WordServer(der.words)) as devices:
        for raw, factor, expected_kw in [(120, 1, -1.2), (12000, -1, -1.2), (12, 2, -1.2), (1200, 1, None)]:
            der.words[der.addresses[701, "W"]] = raw
            der.words[der.addresses[701, "W_SF"]] = factor & 0xFFFF
            assert (await devices.inverter.read()).battery_kw == pytest.approx(expected_kw)


async def test_02_one_connection_only():
    async with rig("solaredge", "solaredge") as r:
        for _ in range(3):
            await asyncio.gather(r.meter.read(), r.inverter.read())
        assert r.home.inverter_server.connection_count == 1
        where = place("solaredge", r.home.inverter_port)
        second = open_devices(MeterSettings(**where), InverterSettings(**where), timeout_s=PATIENT_S)
        with pytest.raises(DeviceError, match="another client"):
            await second.inverter.read()
        await second.close()


async def test_03_replies_one_step_behind_after_a_time_out():
    class OneBehind(WordServer):
        """Holds one reply back, and sends it with the next request's id."""

        holding = False
        held = None

        async def reply(self, transaction_id, unit, body):
            if self.holding:
                self.holding, self.held = False, (self.connections, body)
                return b""
            if self.held and self.held[0] == self.connections:
                body, self.held = self.held[1], (self.connections, body)
            return frame(transaction_id, unit, body)

    der = small_der()
    server = OneBehind(der.words)
    async with connected(server, meter_keys={"timeout_s": 0.1}, monotonic=hurried()) as devices:
        await until_it_works(devices.meter.read)
        server.holding = True
        abandoned = asyncio.create_task(until_it_works(devices.meter.read))
        await eventually(lambda: server.held)
        abandoned.cancel()
        for watts in (2000, 3000):
            der.words[der.addresses[203, "W"]] = watts
            assert (await until_it_works(devices.meter.read)).grid_kw == watts / 1000


async def test_04_asleep_at_night(caplog):
    caplog.set_level(logging.INFO)
    async with rig() as r:
        r.home.inject(Fault("drop", duration_s=600))
        for _ in range(600):
            with pytest.raises(DeviceError):
                await r.inverter.read()
            r.clock.advance(1)
        assert 150 <= r.home.inverter_server.refused_connection_count <= 160
        r.clock.advance(3)
        assert (await r.inverter.read()).soc_fraction == 0.5
    assert caplog.records == []


async def test_05_plausible_zeros_while_asleep():
    load_kw = 0.0
    async with rig("solaredge", "solaredge", load_kw=lambda _: load_kw) as r:
        assert (await r.meter.read()).grid_kw == 0
        load_kw = 0.7
        r.home.set_inverter_state("asleep")
        assert (await r.meter.read()).grid_kw is None


@pytest.mark.parametrize("point", [{"W": None, "W_SF": -1}, {"W": 5, "W_SF": None}, {"W": 5, "W_SF": 11}])
async def test_06_sentinel_taken_for_a_number(point):
    async with connected(WordServer(small_der({203: point, 701: point}).words)) as devices:
        assert (await devices.meter.read()).grid_kw is None
        assert (await devices.inverter.read()).battery_kw is None


async def test_07_flash_wear():
    async with rig("solaredge", inverter_keys={"daily_write_budget": 240}) as r:
        await r.inverter.take_control()
        await r.inverter.take_control()
        writes = r.home.inverter.writes
        assert (writes.by_address[0xE004], writes.by_address[0xE005], writes.by_address[0xE00A]) == (1, 1, 0)
        for _ in range(5):
            await r.tick(1.0)
        assert writes.by_address[0xE00E] == 1
        for change in range(30):
            if r.inverter.may_change():
                await r.tick(1.2 + change / 100)
        assert writes.by_address[0xE00E] == 19  # the burst of 20, less one that is kept for a zero
        await r.tick(0)
        assert r.home.battery.setpoint_kw == 0
        assert writes.by_wear["stored"] == 2


@pytest.mark.parametrize("old_firmware", [False, True])
@pytest.mark.parametrize("power_kw", [2.0, -2.0])
async def test_08_firmware_changes_type_and_sign(old_firmware, power_kw):
    # This variant reads the 16-bit register that changed, on either firmware.
    async with rig("sungrow-sh", inverter_keys={"variant": "old-firmware"}, old_firmware=old_firmware) as r:
        await r.inverter.take_control()
        await r.tick(power_kw)
        assert (await r.inverter.read()).battery_kw == power_kw


def test_11_pymodbus_api_breaks():
    sources = Path(device_drivers.__file__).parent.glob("*.py")
    users = [path.name for path in sources if re.search(r"(from|import) pymodbus", path.read_text())]
    assert users == ["link.py"]
    pin = next(line for line in importlib.metadata.requires("hil-controller") if line.startswith("pymodbus"))
    assert re.fullmatch(r"pymodbus==\d+\.\d+\.\d+", pin)


@pytest.mark.parametrize("leftover_s", [0, 3600])
async def test_12_a_leftover_revert_timer(leftover_s):
    async with rig("sunspec-124", leftover_revert_s=leftover_s) as r:
        before, found = r.home.inverter.settings(), await r.inverter.read_settings()
        await r.inverter.take_control()
        for _ in range(40):
            await r.tick(0)
            assert 19 <= r.home.inverter.watchdog_remaining_s <= 30
        await r.inverter.hand_back(found)
        assert r.home.inverter.settings() == before


async def test_13_illegal_intermediate_state():
    async with rig("sunspec-124") as r:
        await r.inverter.take_control()
        for power_kw in (1.0, 0, -1.0, -0.0001, 0, 0.0001, 2.0):
            await r.tick(power_kw)
        assert [write for write in r.home.writes if write.exception] == []
        # After an error nothing is taken for granted, even a value that was in force before.
        r.home.inject(Fault("exception", code=3))
        with pytest.raises(DeviceError):
            await r.inverter.write_power(1.0, None)
        r.home.clear_faults()
        count = r.home.write_count
        await r.tick(2.0)
        assert r.home.write_count == count + 1 and len(r.home.writes[-1].words) == 2


async def test_14_harmless_looking_writes_keep_control():
    async with rig("kostal-plenticore") as r:
        await r.inverter.take_control()
        await r.tick(1.0)
        await r.inverter.hand_back({})
        count = r.home.write_count
        for _ in range(4):
            await r.inverter.read()
            await r.inverter.hand_back({})
            with pytest.raises(DeviceError, match="not been taken"):
                await r.inverter.write_power(0, None)
            r.clock.advance(10)
        assert (r.home.write_count, r.home.battery.setpoint_kw) == (count, None)
    async with rig("kostal-plenticore", options={"read_only": True}) as r:
        with pytest.raises(DeviceError, match="read-only"):
            await r.inverter.take_control()
        assert r.home.write_count == 0


async def test_15_accepted_but_not_kept_is_sent_again():
    async with rig("sungrow-sh") as r:
        await r.inverter.take_control()
        r.home.inject(Fault("discard_writes", duration_s=1))
        for _ in range(11):
            await r.tick(1.0)
        assert r.home.battery.setpoint_kw == 1.0


@pytest.mark.parametrize(("found_mode", "restored_mode"), [(1, 1), (2, 2), (3, 1)])
async def test_16_watchdog_sooner_than_expected_wrong_mode_restored(found_mode, restored_mode):
    async with rig("victron-ess", ess_mode=found_mode, watchdog_s=2) as r:
        found = await r.inverter.read_settings()
        await r.inverter.take_control()
        for _ in range(15):
            await r.tick(0.6)
        assert [command.setpoint_kw for command in r.home.battery.history] == [0, 0.6]
        restarted = open_devices(
            MeterSettings(**place("sunspec", r.home.meter_port)),
            InverterSettings(**place("victron-ess", r.home.inverter_port)),
            timeout_s=PATIENT_S,
        )
        await restarted.inverter.hand_back(found)
        await restarted.close()
        assert r.home.inverter.settings()[2902] == restored_mode


@pytest.mark.parametrize("fault", ["refuse_hand_back", "discard_writes"])
@pytest.mark.parametrize("profile", ["huawei", "sunspec-704", "sunspec-124", "solaredge"])
async def test_17_hand_back_fails(profile, fault):
    async with rig(profile) as r:
        found = await r.inverter.read_settings()
        await r.inverter.take_control()
        await r.tick(1.0)
        r.home.inject(Fault(fault))
        with pytest.raises(DeviceError, match="not handed back"):
            await r.inverter.hand_back(found)
        assert r.home.inverter.watchdog_remaining_s <= 60  # the found timer, none, was not put back
        r.home.clear_faults()
        await r.inverter.hand_back(found)
        assert r.home.battery.setpoint_kw is None


async def test_18_write_flood():
    async with rig() as r:
        await r.inverter.take_control()
        await r.inverter.write_power(0.05, None)  # the first also reads the zero back
        server = r.home.inverter_server
        r.home.inject(Fault("late_reply", delay_s=0.2))
        count = server.request_count
        first = asyncio.create_task(r.inverter.write_power(0.1, None))
        while server.request_count == count:
            await asyncio.sleep(0)
        first.cancel()
        for step in range(2, 20):
            abandoned = asyncio.create_task(r.inverter.write_power(step / 10, None))
            await asyncio.sleep(0)
            abandoned.cancel()
        await r.inverter.write_power(3.0, None)
        setpoints_kw = [command.setpoint_kw for command in r.home.battery.history]
        # A stalled machine can let the slow reply in early, and with it one more write.
        assert setpoints_kw[:3] == [0, 0.05, 0.1] and setpoints_kw[-1] == 3.0 and len(setpoints_kw) <= 9
        assert server.peak_requests_waiting == 1
