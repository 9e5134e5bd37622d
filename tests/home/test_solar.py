"""Solar power from the inverter and from a meter of its own, on its way to the journal and the forecast."""

import asyncio
import contextlib
import csv

import pytest

from hil_controller.cli import main
from hil_controller.common.errors import InputError
from hil_controller.home.config import load_home_config
from hil_controller.home.tick.solar import SolarTotal
from sim_devices import Fault, SimulatedFeeder
from tests.support.clock import eventually
from tests.support.rig import open_rig, write_config


@contextlib.asynccontextmanager
async def with_solar_meter(folder, metered_kw, settings=None, **device_options):
    async with (
        open_rig(folder, **device_options) as rig,
        SimulatedFeeder(lambda: metered_kw, monotonic=rig.clock.monotonic_s) as meter,
    ):
        table = {"profile": "sunspec", "host": meter.host, "port": meter.port}
        await rig.start(solar_meter=table | (settings or {}))
        yield rig, meter


async def tick_slowly(rig, count):
    """No tick waits for the solar meter, so the test does."""
    for _ in range(count):
        await rig.tick()
        await eventually(rig.home._solar_meter._task.done)
    return rig.records[-1]


async def test_the_inverters_solar_reaches_the_journal_and_the_forecast(tmp_path):
    async with open_rig(tmp_path, solar_kw=lambda _: 2.5) as rig:
        home = await rig.start(control={"period_s": 10.0})
        record = await rig.tick(185)
        assert (record.snapshot.solar_kw, record.load_kw, record.use_kw) == pytest.approx(
            (2.5, -2.1, 0.4), abs=0.02
        )
        points = await home.history(0, rig.clock.wall_s(), 1)
        assert points[0].solar_kw == pytest.approx(2.5, abs=0.01)
        await rig.stop()
        history = (await rig.start()).scheduler._state.history
        assert list(history.solar_kw.values()) == pytest.approx([2.5], abs=0.01)
    assert main(["replay", "--config", str(rig.config_path), "--csv", str(tmp_path / "ticks.csv")]) == 0
    rows = csv.DictReader((tmp_path / "ticks.csv").read_text().splitlines())
    assert {row["solar_kw"] for row in rows} == {"2.5"}


async def test_a_home_with_no_source_has_no_solar_figure(tmp_path):
    async with open_rig(tmp_path) as rig:
        home = await rig.start()
        record = await rig.tick(60)
        assert record.snapshot.solar_kw is record.use_kw is None
        assert (await home.history(0, rig.clock.wall_s(), 1))[0].solar_kw is None


@pytest.mark.parametrize(("on_inverter", "total_kw"), [(None, 1.5), (lambda _: 2.0, 3.5)])
async def test_a_solar_meter_adds_to_what_the_inverter_has(tmp_path, on_inverter, total_kw):
    async with with_solar_meter(tmp_path, 1.5, solar_kw=on_inverter) as (rig, _):
        assert (await tick_slowly(rig, 3)).snapshot.solar_kw == pytest.approx(total_kw, abs=0.01)


@pytest.mark.parametrize("kind", ["drop", "exception", "sentinel", "silence"])
async def test_a_failing_solar_meter_costs_no_tick_and_leaves_the_solar_unknown(tmp_path, kind):
    async with with_solar_meter(tmp_path, 1.5, {"timeout_s": 60}, solar_kw=lambda _: 0.5) as (rig, meter):
        await tick_slowly(rig, 3)
        meter.inject(Fault(kind, "meter"))
        async with asyncio.timeout(30):  # far less than one wait for the silent meter
            record = await rig.tick(30)
        assert (record.snapshot.solar_kw, record.snapshot.inverter_solar_kw) == (None, 0.5)
        assert rig.devices.grid_kw() == pytest.approx(1.0, abs=0.05)
        health = rig.home.health()
        assert (health.missed_deadlines, bool(health.solar_meter_problem)) == (0, True)
        assert all(record.controlling for record in rig.records)


async def test_it_comes_back_by_itself(tmp_path):
    async with with_solar_meter(tmp_path, 1.5) as (rig, meter):
        meter.inject(Fault("exception", "meter", duration_s=10))
        assert (await tick_slowly(rig, 8)).snapshot.solar_kw is None
        assert (await tick_slowly(rig, 40)).snapshot.solar_kw == pytest.approx(1.5, abs=0.01)
        assert rig.home.health().solar_meter_problem is None


@pytest.mark.parametrize(
    ("metered_kw", "settings", "solar_kw"),
    [(-2.0, {}, None), (-2.0, {"invert_reading": True}, 2.0), (-0.02, {}, 0)],
)
async def test_a_reversed_solar_meter_is_named_and_a_draw_at_night_is_not(
    tmp_path, metered_kw, settings, solar_kw
):
    async with with_solar_meter(tmp_path, metered_kw, settings) as (rig, _):
        assert (await tick_slowly(rig, 3)).snapshot.solar_kw == solar_kw
        assert ("invert_reading" in (rig.home.health().solar_meter_problem or "")) == (solar_kw is None)


def test_a_part_of_the_solar_is_never_given_for_the_whole():
    class Meter:
        solar_kw = 1.0

    total = SolarTotal(Meter())
    readings = [(None, False), (None, True), (None, False), (2.0, True), (None, True), (None, False)]
    assert [total.solar_kw(*reading) for reading in readings] == [None, 1.0, 1.0, 3.0, None, None]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (
            {"host": "localhost", "port": 5020, "unit": 7},
            "solar_meter: shares localhost:5020 with the inverter",
        ),
        ({"host": "127.0.0.1", "port": 5021, "unit": 2}, "solar_meter: shares localhost:5021 with the meter"),
        ({"host": "127.0.0.1", "profile": "sunspek"}, "solar_meter.profile: no profile 'sunspek'"),
    ],
)
def test_a_solar_meter_that_could_hold_up_a_tick_is_refused(tmp_path, table, cause):
    path = write_config(tmp_path, solar_meter={"profile": "sunspec"} | table)
    with pytest.raises(InputError, match=cause):
        load_home_config(path)
    assert load_home_config(path, devices_only=True).solar_meter is None  # a hand-back does not need it
