"""Homes of the benchmark, made harder in ways that its draws are not: the daemon's logic, with no sockets."""

from dataclasses import replace

import pytest
from msgspec import structs

from hil_controller.home.tick.pilot import Pilot, PilotState
from hil_controller.home.tick.pilot_settings import pilot_settings
from hil_controller.lab.ordinary.loop import Loop, _config, _inverter_traits
from hil_controller.lab.ordinary.plant import Reversal
from hil_controller.lab.ordinary.traits import draw_traits
from hil_controller.lab.ordinary.trials import REVERSAL_KINDS
from hil_controller.safety.commands import Reason
from sim_devices import BatterySpec, Habits

VERDICTS = {Reason.WRONG_DIRECTION, Reason.NOT_OBEYING, Reason.SIGN_UNCLEAR}


def home(seed, battery=None):
    """It takes a setpoint every second, and its battery has room both ways."""
    traits = draw_traits(seed)
    battery = battery or replace(traits.battery, soc_fraction=0.5)
    return structs.replace(traits, profile="sunspec-704", battery=battery)


def first_verdict_s(loop, within_s):
    return next((tick.time_s for tick in loop.ticks(within_s) if tick.reason in VERDICTS), None)


def with_gaps(loop, gap_s, every_s):
    read = loop.plant.read

    def read_or_miss():
        is_missed = loop.plant.now_s % every_s >= every_s - gap_s
        return read()._replace(grid_kw=None) if is_missed else read()

    loop.plant.read = read_or_miss
    return loop


def reconnecting(loop, every_s):
    decide, confirm = loop.pilot.decide, loop.pilot.confirm

    def number():
        return int(loop.plant.now_s // every_s)

    loop.pilot.decide = lambda snapshot: decide(structs.replace(snapshot, connection_number=number()))
    loop.pilot.confirm = lambda *outcome: confirm(*outcome[:-1], number())
    return loop


class TwiceASecond(Loop):
    def __init__(self, traits, reversal=None):
        super().__init__(traits, reversal)
        settings = pilot_settings(_config(traits, 0.5), _inverter_traits(traits.profile))
        self.pilot = Pilot(settings, PilotState())

    def ticks(self, duration_s):
        for now_s in range(duration_s):
            self.plant.move_to(now_s)
            yield self._tick(now_s)
            self.plant.now_s += 0.5
            yield self._tick(now_s + 0.5)


@pytest.mark.parametrize(("gap_s", "every_s"), [(9, 60), (9, 45), (9, 20), (35, 80)])
@pytest.mark.parametrize("seed", [*range(6), 48, 57])  # in the last two, the guard's zeros fake a sound meter
def test_gaps_that_keep_breaking_off_the_watch_hide_no_reversal(seed, gap_s, every_s):
    loop = Loop(home(seed), Reversal(REVERSAL_KINDS[seed % 3], 0))
    assert first_verdict_s(with_gaps(loop, gap_s, every_s), 300) is not None


@pytest.mark.parametrize(("seed", "gap_s", "every_s"), [(27, 9, 13), (15, 5, 10), (1, 6, 12)])
def test_a_link_that_is_down_half_the_time_hides_none_either(seed, gap_s, every_s):
    loop = Loop(home(seed), Reversal(REVERSAL_KINDS[seed % 3], 0))
    assert first_verdict_s(with_gaps(loop, gap_s, every_s), 300) is not None


@pytest.mark.parametrize(("seed", "every_s"), [(77, 10), (77, 15), (7, 6), (25, 6), (110, 6)])
def test_an_inverter_that_keeps_hanging_up_hides_none_either(seed, every_s):
    loop = reconnecting(Loop(home(seed), Reversal("meter", 0)), every_s)
    assert first_verdict_s(loop, 200) is not None


@pytest.mark.parametrize("seed", [7, 25, 77])
def test_at_a_raised_rate_shorter_gaps_hide_none_either(seed):
    loop = TwiceASecond(home(seed), Reversal("meter", 0))
    assert first_verdict_s(with_gaps(loop, 2, 10), 200) is not None


@pytest.mark.parametrize("seed", range(4))
def test_an_inverter_that_keeps_hanging_up_brings_no_verdict_on_a_sound_home(seed):
    assert first_verdict_s(reconnecting(Loop(home(seed)), 6), 300) is None


def test_a_small_reversed_battery_gets_its_lasting_verdict_on_the_first_retry():
    traits = home(26)
    battery = replace(traits.battery, max_power_kw=0.8, capacity_kwh=3)
    traits = structs.replace(traits, battery=battery, owner=structs.replace(traits.owner, service_kw=0.0))
    assert Reason.WRONG_DIRECTION in {tick.reason for tick in Loop(traits, Reversal("battery", 0)).ticks(240)}


@pytest.mark.parametrize("seed", range(6))
def test_a_gap_each_minute_brings_no_verdict_on_a_sound_home(seed):
    assert first_verdict_s(with_gaps(Loop(home(seed)), 9, 60), 360) is None


@pytest.mark.parametrize("seed", [9, 19, 114, 129])
def test_a_late_slow_battery_is_not_locked_out_by_a_trickle_in_its_long_leg(seed):
    habits = Habits(ramp_kw_per_s=0.03, dead_band_kw=0.086)
    traits = home(seed, BatterySpec(max_power_kw=1.1, delay_s=9, lag_s=0.3, habits=habits))
    loop = Loop(structs.replace(traits, inverter=structs.replace(traits.inverter, lag_s=0, refresh_s=1)))
    seconds, began_s = loop.plant._seconds, None
    for tick in loop.ticks(200):
        assert tick.reason is not Reason.WRONG_DIRECTION
        check = loop.pilot.state.watches.sign_check
        if check and check.is_long and began_s is None:
            began_s = tick.time_s
            for at_s in range(began_s, began_s + 60):
                seconds[at_s] = seconds[at_s]._replace(housekeeping_kw=0.6)
    assert began_s is not None
