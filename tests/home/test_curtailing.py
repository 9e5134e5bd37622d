"""A real daemon on an inverter that holds its solar back under control, and on ones that only look so."""

import contextlib
from dataclasses import replace
from itertools import groupby

import pytest
from structlog.testing import capture_logs

from hil_controller.home.journal.database import FILE_NAME, JournalDatabase
from hil_controller.home.journal.replay import replay
from hil_controller.safety.commands import Reason
from hil_controller.web.home_state import home_state
from sim_devices import BatterySpec
from tests.support.hybrids import HYBRIDS, inverter_table
from tests.support.rig import open_rig

OWN_LEVEL = {"fixed_kw": 0.0}


class Sun:
    def __init__(self, power_kw):
        self.power_kw = power_kw

    def __call__(self, _):
        return self.power_kw


async def run_for(rig, duration_s):
    return await rig.tick(round(duration_s / rig.home.config.period_s))


def looks(rig):
    return [reason for reason, _ in groupby(tick.reason for tick in rig.records)].count(Reason.CHECKING_SOLAR)


@pytest.mark.parametrize("inverter", HYBRIDS)
async def test_every_hybrid_is_let_go_if_it_curtails(tmp_path, inverter):
    async with open_rig(tmp_path, inverter=inverter, solar_kw=Sun(3.0), curtails_solar=True) as rig:
        await rig.start(inverter=inverter_table(rig), schedule=OWN_LEVEL)
        await rig.tick_until(
            lambda: rig.records and rig.records[-1].reason is Reason.CURTAILING, within_s=300
        )
        assert (rig.battery.setpoint_kw, rig.devices.solar_kw()) == (None, 3.0)
        assert rig.devices.curtailed_kwh() < 3.0 * 150 / 3600


@pytest.mark.parametrize("inverter", HYBRIDS)
async def test_a_roof_beyond_the_ac_rating_is_stored_whatever_the_schedule_says(tmp_path, inverter):
    sun = Sun(7.0)
    async with open_rig(tmp_path, inverter=inverter, solar_kw=sun, ac_rating_kw=5.0) as rig:
        table = inverter_table(rig) | {"ac_rating_kw": 5.0}
        await rig.start(inverter=table, schedule={"fixed_kw": -6.0})
        await run_for(rig, 60)
        lost_kwh = rig.devices.curtailed_kwh()
        await run_for(rig, 90)
        assert rig.devices.curtailed_kwh() == pytest.approx(lost_kwh, abs=1e-6)
        assert {tick.controlling for tick in rig.records} == {True}


async def test_the_schedule_is_back_two_minutes_after_the_roof_has_fallen_below_the_rating(tmp_path):
    sun = Sun(3.0)
    async with open_rig(tmp_path, solar_kw=sun, ac_rating_kw=3.0) as rig:
        home = await rig.start(schedule={"fixed_kw": -1.0})
        await rig.tick(15)
        assert "the roof gives more than the inverter can put out" in home_state(home).sentence
        sun.power_kw = 2.0
        assert [(await rig.tick(count)).snapshot.schedule_kw for count in (115, 10)] == [0.0, -1.0]


async def test_an_ac_setpoint_leaves_a_full_battery_to_itself_until_it_has_room(tmp_path):
    sun = Sun(3.0)
    async with open_rig(tmp_path, solar_kw=sun, battery=BatterySpec(soc_fraction=1.0)) as rig:
        home = await rig.start(schedule=OWN_LEVEL)
        assert (await rig.tick(40)).reason is Reason.FULL_IN_THE_SUN
        assert (rig.devices.write_count, any(home_state(home).problems.values())) == (0, False)
        rig.battery.soc_fraction = 0.985
        assert not (await rig.tick(2)).controlling
        rig.battery.soc_fraction = 0.975
        assert (await rig.tick(2)).controlling
        rig.battery.soc_fraction = 1.0
        assert not (await rig.tick(3)).controlling
        sun.power_kw = 0.0
        assert (await rig.tick(2)).controlling


async def test_the_owner_is_told_and_control_comes_back_for_the_night(tmp_path):
    sun = Sun(4.0)
    async with open_rig(tmp_path, inverter="huawei", solar_kw=sun, curtails_solar=True) as rig:
        with capture_logs() as logs:
            home = await rig.start()
            await run_for(rig, 600)
        state = home_state(home)
        assert "running by itself, because it holds its solar power back" in state.sentence
        assert "only at night" in state.warnings["solar"]
        assert [line["log_level"] for line in logs if "holds its solar" in line.get("cause", "")] == [
            "warning"
        ]
        assert not any(state.problems.values())

        sun.power_kw = 0.0
        assert not (await run_for(rig, 880)).controlling
        await run_for(rig, 120)
        assert rig.devices.grid_kw() == pytest.approx(1.0, abs=0.1)

        lost_kwh, sun.power_kw = rig.devices.curtailed_kwh(), 0.04
        await run_for(rig, 1500)
        sun.power_kw, rig.load_kw = 0.3, 2.0  # it discharges, so the dawn cannot be seen
        assert (await run_for(rig, 400)).reason is Reason.CURTAILING
        assert rig.devices.curtailed_kwh() - lost_kwh < 0.03
    with contextlib.closing(JournalDatabase(tmp_path / "state" / FILE_NAME, writable=False)) as journal:
        assert [tick.matches for tick in replay(journal.batches())] == [True] * len(rig.records)


async def test_a_restart_does_not_pay_for_the_lesson_again(tmp_path):
    async with open_rig(tmp_path, inverter="huawei", solar_kw=Sun(4.0), curtails_solar=True) as rig:
        await rig.start()
        await run_for(rig, 300)
        await rig.stop()
        writes = rig.devices.write_count
        await rig.start()
        assert ((await run_for(rig, 100)).reason, rig.devices.write_count) == (Reason.CURTAILING, writes)


async def test_a_daemon_that_starts_in_the_dark_finds_it_after_dawn(tmp_path):
    sun = Sun(0.0)
    async with open_rig(tmp_path, inverter="huawei", solar_kw=sun, curtails_solar=True) as rig:
        await rig.start(schedule=OWN_LEVEL)
        await run_for(rig, 1500)
        sun.power_kw = 0.5
        assert (await run_for(rig, 600)).reason is Reason.CURTAILING


@pytest.mark.parametrize(("look_for_sun", "count"), [(True, 2), (False, 0)])
async def test_an_owner_with_no_panels_can_turn_the_looks_off(tmp_path, look_for_sun, count):
    async with open_rig(tmp_path, inverter="huawei", solar_kw=Sun(0.0)) as rig:
        home = await rig.start(control={"look_for_sun": look_for_sun})
        assert (await run_for(rig, 3900)).controlling
        assert (looks(rig), home.health().solar_warning) == (count, None)


@pytest.mark.parametrize(
    ("options", "level_kw"),
    [
        pytest.param({"solar_kw": lambda time_s: max(0.0, 1.5 - time_s / 1500)}, 0.0, id="dusk"),
        pytest.param({"solar_kw": lambda time_s: 4.0 if time_s % 140 < 5 else 0.7}, 1.0, id="clouds"),
        pytest.param({"solar_kw": Sun(7.0), "ac_rating_kw": 5.0}, -4.6, id="clipping"),
        # To the inverter, a limit on export is a lower AC rating.
        pytest.param(
            {"solar_kw": Sun(4.0), "ac_rating_kw": 0.4, "battery": BatterySpec(soc_fraction=0.985)},
            0.0,
            id="full",
        ),
    ],
)
async def test_what_only_looks_like_it_costs_no_control(tmp_path, options, level_kw):
    async with open_rig(tmp_path, inverter="huawei", **options) as rig:
        await rig.start(schedule={"fixed_kw": level_kw})
        await run_for(rig, 3000)
        assert {tick.controlling for tick in rig.records} == {True}


async def test_a_battery_that_allows_no_discharge_is_no_clipped_roof(tmp_path):
    async with open_rig(tmp_path, solar_kw=Sun(3.0), ac_rating_kw=8.0) as rig:
        home = await rig.start(schedule={"fixed_kw": -2.0})
        read = home._site.inverter.read_as_reported

        async def read_a_cold_battery():
            return replace(await read(), max_discharge_kw=0.0)

        home._site.inverter.read_as_reported = read_a_cold_battery
        snapshot = (await rig.tick(5)).snapshot
        assert (snapshot.max_discharge_kw, snapshot.may_clip, snapshot.schedule_kw) == (0, False, -2.0)
