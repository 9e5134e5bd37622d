"""A real daemon on sound hybrids whose solar power it could hold back itself, against a twin in own mode."""

import contextlib
import random
from types import SimpleNamespace

import numpy as np
import pytest

from hil_controller.home.journal.database import FILE_NAME, JournalDatabase
from hil_controller.home.journal.replay import replay
from hil_controller.safety.commands import Reason
from hil_controller.web.home_state import home_state
from sim_devices import BatterySpec
from sim_devices.faults import Fault
from sim_devices.habits import Habits
from tests.support.hybrids import inverter_table
from tests.support.rig import open_rig


@contextlib.asynccontextmanager
async def hybrid(folder, sun_kw, load_kw=0.4, *, inverter="sunspec-704", level_kw=0.0, weight=0.0, **battery):
    sun = sun_kw if callable(sun_kw) else lambda _: sun_kw
    curtails = battery.pop("curtails", False)
    options = {"solar_kw": sun, "ac_rating_kw": 5.0, "curtails_solar": curtails}
    async with open_rig(folder, load_kw, inverter=inverter, battery=BatterySpec(**battery), **options) as rig:
        home = await rig.start(
            inverter=inverter_table(rig) | {"ac_rating_kw": 5.0},
            schedule={"fixed_kw": level_kw},
            control={"privacy_weight": weight},
        )
        home._senses._secret = random.Random(0)
        yield rig


async def lost_kw(rig, duration_s):
    before_kwh = rig.devices.curtailed_kwh()
    await rig.tick(round(duration_s / rig.home.config.period_s))
    return (rig.devices.curtailed_kwh() - before_kwh) * 3600 / duration_s


def reasons(rig):
    return {tick.reason for tick in rig.records}


@pytest.mark.parametrize(("inverter", "weight"), [("sunspec-704", 5.0), ("victron-ess", 0.0)])
async def test_a_charge_limit_that_is_not_reported_is_learnt_and_left_room_under(tmp_path, inverter, weight):
    cold = Habits(charge_limit_kw=1.0)
    async with hybrid(tmp_path, 4.0, inverter=inverter, weight=weight, habits=cold) as rig:
        await rig.tick(100)
        assert await lost_kw(rig, 330) < 0.05  # of 2.6 kW, and for longer than a limit holds untried
        assert rig.home.pilot.state.watches.charge_limit.power_kw == pytest.approx(1.0, abs=0.05)
        rig.battery.habits = Habits()
        await rig.tick(250)
        assert rig.battery.power_kw > 2.5
        assert {tick.controlling for tick in rig.records} == {True}
    with contextlib.closing(JournalDatabase(tmp_path / "state" / FILE_NAME, writable=False)) as journal:
        assert [tick.matches for tick in replay(journal.batches())] == [True] * len(rig.records)


@pytest.mark.parametrize(("level_kw", "soc_fraction"), [(0.0, 0.5), (0.0, 0.0), (1.0, 0.5)])
async def test_a_battery_too_cold_to_charge_is_left_in_own_mode_while_the_sun_shines(
    tmp_path, level_kw, soc_fraction
):
    frozen = Habits(charge_limit_kw=0.0)
    async with hybrid(tmp_path, 2.5, level_kw=level_kw, soc_fraction=soc_fraction, habits=frozen) as rig:
        await rig.tick(200)
        assert await lost_kw(rig, 60) == 0
        assert rig.records[-1].reason is Reason.SPARING_SOLAR
        state = home_state(rig.home)
        assert "holding the solar power back" in state.sentence and not any(state.problems.values())
        assert not rig.home.pilot.state.curtailment.curtails


@pytest.mark.parametrize(("load_kw", "is_reversed"), [(0.5, True), (5.5, False)])
async def test_a_clipped_roof_that_control_does_not_store_is_left_to_own_mode(tmp_path, load_kw, is_reversed):
    async with hybrid(tmp_path, 7.0, load_kw, inverter="solis") as rig:
        if is_reversed:
            rig.devices.inject(Fault(kind="wrong_sign", device="meter", start_s=0))
        await rig.tick(100)
        assert await lost_kw(rig, 30) == 0
        assert rig.records[-1].reason is Reason.SPARING_SOLAR


async def test_a_limit_that_clipping_hides_does_not_go_on_swinging_the_solar_power(tmp_path):
    options = {"inverter": "victron-ess", "soc_fraction": 0.05, "delay_s": 1.0}
    async with hybrid(tmp_path, 6.0, habits=Habits(charge_limit_kw=2.0), **options) as rig:
        await rig.tick(190)
        assert await lost_kw(rig, 30) == 0  # of 2.1 kW
        assert rig.records[-1].reason is Reason.SPARING_SOLAR


def clouds(seed):
    dice, knots_s = np.random.default_rng(seed), np.arange(0, 8000, 30)
    shares = np.where(dice.random(len(knots_s)) < 0.45, dice.uniform(0.15, 0.7, len(knots_s)), 1.0)
    return lambda time_s: 3.5 * float(np.interp(int(time_s), knots_s, shares))


@pytest.mark.parametrize("seed", range(4))
async def test_storing_nearly_all_of_a_broken_sun_is_not_taken_for_curtailing(tmp_path, seed):
    async with hybrid(tmp_path, clouds(seed), 0.15) as rig:
        await rig.tick(150)
        assert not reasons(rig) & {Reason.CHECKING_SOLAR, Reason.SPARING_SOLAR}


@pytest.mark.parametrize(("level_kw", "weight"), [(1.0, 0.0), (1.0, 5.0), (0.0, 5.0)])
async def test_one_that_curtails_is_found_whatever_the_law_makes_of_it(tmp_path, level_kw, weight):
    options = {"inverter": "solis", "level_kw": level_kw, "weight": weight, "curtails": True}
    async with hybrid(tmp_path, 4.5, **options) as rig:
        await rig.tick_until(lambda: Reason.CURTAILING in reasons(rig), within_s=400)


@pytest.mark.parametrize("delay_s", [4.0, 8.0])
async def test_a_late_reversed_ac_setpoint_is_checked_under_a_light_load(tmp_path, delay_s):
    async with hybrid(tmp_path, 2.0, 0.2, weight=5.0, delay_s=delay_s) as rig:
        rig.devices.inject(Fault(kind="wrong_sign", device="inverter", start_s=0))
        await rig.tick_until(lambda: rig.records and not rig.records[-1].controlling, within_s=120)
        rig.battery.violations.clear()


@pytest.mark.parametrize(
    ("inverter", "sun_kw", "options"),
    [
        ("solis", 8.0, {"level_kw": 1.0}),
        ("solis", 6.0, {"weight": 5.0, "soc_fraction": 0.85, "delay_s": 4.0}),
        ("victron-ess", 7.0, {"soc_fraction": 0.05, "habits": Habits(charge_limit_kw=1.0)}),
        ("victron-ess", lambda time_s: 2.3 * clouds(101)(time_s), {"delay_s": 4.0}),
    ],
)
async def test_a_reversed_inverter_is_handed_back_though_clipping_cuts_its_checks_short(
    tmp_path, inverter, sun_kw, options
):
    async with hybrid(tmp_path, sun_kw, inverter=inverter, **options) as rig:
        rig.devices.inject(Fault(kind="wrong_sign", device="inverter", start_s=0))
        await rig.tick_until(lambda: rig.records and not rig.records[-1].controlling, within_s=120)
        rig.battery.violations.clear()


@pytest.mark.parametrize("after_s", [0, 40])
async def test_a_limit_that_puts_the_solar_out_is_learnt_without_letting_go(tmp_path, after_s):
    async with hybrid(tmp_path, 1.5, inverter="victron-ess", level_kw=1.5) as rig:
        await rig.tick_until(lambda: rig.home.pilot.state.soundings.ended_s is not None, within_s=150)
        await rig.tick(after_s + 1)
        rig.battery.habits = Habits(charge_limit_kw=1.0)
        await rig.tick(50)
        assert Reason.CHECKING_SOLAR not in reasons(rig)
        assert await lost_kw(rig, 10) < 0.05


@pytest.mark.parametrize("habits", [Habits(housekeeping_kw=0.4), Habits(dead_band_kw=0.3)])
async def test_a_rising_sun_over_a_battery_that_takes_no_step_down_is_no_limit(tmp_path, habits):
    sun = SimpleNamespace(power_kw=0.4)
    async with hybrid(tmp_path, lambda _: sun.power_kw, inverter="victron-ess", habits=habits) as rig:
        await rig.tick_until(lambda: rig.home.pilot.state.soundings.current, within_s=150)
        sun.power_kw = 0.7
        await rig.tick_until(lambda: not rig.home.pilot.state.soundings.current, within_s=30)
        await rig.tick(2)
        assert rig.records[-1].learnt_charge_limit_kw is None
        assert rig.records[-1].controlling


@pytest.mark.parametrize(("delay_s", "gap_s", "every_s"), [(1, 1, 3), (1, 3, 7), (5, 4, 12)])
async def test_missed_meter_readings_do_not_make_a_cold_battery_a_curtailer(
    tmp_path, delay_s, gap_s, every_s
):
    frozen = Habits(charge_limit_kw=0.0)
    async with hybrid(tmp_path, 2.5, level_kw=1.0, delay_s=delay_s, habits=frozen) as rig:
        for start_s in range(every_s - gap_s, 200, every_s):
            rig.devices.inject(Fault("exception", "meter", start_s=start_s, duration_s=gap_s))
        await rig.tick(200)
        assert not rig.home.pilot.state.curtailment.curtails
        assert reasons(rig) & {Reason.SPARING_SOLAR, Reason.SIGN_UNCLEAR}  # either leaves it in own mode


async def test_a_limit_whose_confirming_step_is_cut_short_is_not_kept(tmp_path):
    def sun_kw(time_s):
        return float(np.interp(time_s, [15, 17], [0.4, 0.8]))

    async with hybrid(tmp_path, sun_kw, delay_s=5) as rig:
        await rig.tick(50)
        assert Reason.SPARING_SOLAR not in reasons(rig)
