"""A real daemon against simulated devices over sockets, in lock step on a manual clock."""

import asyncio
import contextlib
import json
from functools import partial
from unittest import mock

from hil_controller.common.clock import Beat
from hil_controller.home.config import load_home_config
from hil_controller.home.daemon import open_home
from sim_devices import SimulatedHome
from tests.support.clock import HurryingClock, ManualClock

PAUSING_PROFILES = ("deye", "huawei", "sungrow-sh")


def without_pauses(folder, profile):
    """A profile file without the pauses between requests, which would pass in real time."""
    path = folder / f"quick-{profile}.toml"
    path.write_text(f'extends = "{profile}"\nconnection = {{ settle_s = 0, gap_s = 0, write_gap_s = 0 }}\n')
    return str(path)


def write_config(folder, devices=None, name="home.toml", **tables):
    """Keywords are tables, merged over the defaults; None leaves a table out."""
    defaults = {
        "meter": {"profile": "sunspec", "host": "127.0.0.1", "port": 5021},
        "inverter": {"profile": "sunspec-704", "host": "127.0.0.1", "port": 5020},
        "battery": {"capacity_kwh": 6.4, "max_power_kw": 3.3},
        "control": {"privacy_weight": 0.0},
        "schedule": {"fixed_kw": 1.0},
        "web": {"enabled": False},
    }
    if devices is not None:
        defaults["meter"] |= {"profile": devices.meter_profile, "port": devices.meter_port}
        defaults["inverter"] |= {"profile": devices.inverter_profile, "port": devices.inverter_port}
        if devices.inverter_profile in PAUSING_PROFILES:
            defaults["inverter"]["profile"] = without_pauses(folder, devices.inverter_profile)
    lines = []
    for table in defaults | tables:
        if tables.get(table, {}) is not None:
            keys = defaults.get(table, {}) | tables.get(table, {})
            lines += [f"[{table}]", *(f"{k} = {json.dumps(v)}" for k, v in keys.items() if v is not None)]
    path = folder / name
    path.write_text("\n".join(lines) + "\n")
    return path


class Rig:
    """`home` is the daemon, and `devices` the SimulatedHome. A steady `load_kw` may be set between ticks."""

    def __init__(self, folder, load_kw, **device_options):
        self.folder = folder
        self.clock = ManualClock()
        self.records = []
        self._loads = [(0.0, load_kw)]
        self.devices = SimulatedHome(
            load_kw=load_kw if callable(load_kw) else self._load_at,
            monotonic=self.clock.monotonic_s,
            **device_options,
        )
        self.home = self.config_path = self._running = None

    @property
    def load_kw(self):
        return self._loads[-1][1]

    @load_kw.setter
    def load_kw(self, load_kw):
        self._loads.append((self.clock.now_s, load_kw))

    def _load_at(self, time_s):
        return next((kw for since_s, kw in reversed(self._loads) if since_s <= time_s), self._loads[0][1])

    @property
    def battery(self):
        return self.devices.battery

    async def start(self, watch_only=False, **tables):
        # Time-outs are real, so a long deadline keeps a busy machine from looking like a silent device.
        tables["control"] = {"deadline_s": 1.0} | tables.get("control", {})
        self.config_path = write_config(self.folder, self.devices, **tables)
        self._running = open_home(load_home_config(self.config_path), self.clock, watch_only)
        self.home = await self._running.__aenter__()
        return self.home

    async def stop(self):
        running, self._running = self._running, None
        if running is not None:
            # A stop waits out a write that is in doubt.
            with mock.patch.object(self.clock, "sleep", partial(HurryingClock.sleep, self.clock)):
                await running.__aexit__(None, None, None)

    async def crash(self):
        """End the daemon without a hand-back, as kill -9 would."""
        self.home.pilot.state.guard.owes_hand_back = False
        await self.stop()

    async def tick(self, count=1):
        """Returns the last record. The clock moves one period after each tick."""
        for _ in range(count):
            await self.tick_at_once()
            self.clock.advance(self.home.config.period_s)
        return self.records[-1]

    async def tick_at_once(self):
        """Leaves the clock where it is."""
        self.records.append(await self.home.tick(Beat(self.clock.now_s, 0)))
        await self._let_reads_end()
        await self._let_the_journal_keep_up()
        return self.records[-1]

    async def _let_reads_end(self):
        """Time-outs run in real time, so an overdue read gets the rest of the period that it would have."""
        if self.records[-1].deadline_missed:
            await asyncio.sleep(self.home.config.deadline_s / 2)

    async def _let_the_journal_keep_up(self):
        """Its thread runs in real time too, and batches that wait too long for it are dropped."""
        recorder = self.home._recorder
        if recorder is not None and len(recorder._waiting) > 2 and not recorder._records:
            await asyncio.wait([asyncio.wrap_future(recorder._visit)], timeout=0.5)

    async def tick_until(self, condition, within_s):
        """Returns the simulated seconds that it took."""
        began_s = self.clock.now_s
        while not condition():
            assert self.clock.now_s - began_s < within_s, f"not within {within_s} s: {self.records[-1:]}"
            await self.tick()
        return self.clock.now_s - began_s


@contextlib.asynccontextmanager
async def open_rig(folder, load_kw=0.4, **device_options):
    """`async with open_rig(tmp_path, meter_lag_s=2) as rig: await rig.start(); await rig.tick(10)`"""
    rig = Rig(folder, load_kw, **device_options)
    async with rig.devices:
        try:
            yield rig
        finally:
            await rig.stop()
    assert rig.battery.violations == []
