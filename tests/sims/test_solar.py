"""Simulated inverters with solar on their DC side."""

import pytest

from hil_controller.cli import main
from sim_devices import INVERTER_PROFILES, BatterySpec, SimulatedHome
from tests.sims.test_devices import CHARGING, i16, i32, write

HOLD_THEIR_AC_POWER = {"sunspec-704", "victron-ess", "sma", "foxess"}


def sunny_home(clock, inverter="huawei", sun_kw=2.5, soc_fraction=0.5, **options):
    battery = BatterySpec(delay_s=0, lag_s=0, max_power_kw=4.0, soc_fraction=soc_fraction)
    solar_kw = sun_kw if callable(sun_kw) else lambda _: sun_kw
    options.setdefault("ac_rating_kw", 4.0)
    return SimulatedHome(
        inverter, "sunspec", lambda _: 0.5, battery, solar_kw=solar_kw, monotonic=clock.monotonic_s, **options
    )


def ask_for_one_kw(home):
    for unit, address, words in CHARGING[home.inverter_profile][0]:
        write(home, address, words, unit)


def flows_kw(home):
    return pytest.approx((home.solar_kw(), home.battery.power_kw, home.grid_kw()))


@pytest.mark.parametrize("inverter", INVERTER_PROFILES)
def test_own_mode_runs_before_control_and_after_it(clock, inverter):
    home = sunny_home(clock, inverter, sun_kw=1.2)
    assert flows_kw(home) == (1.2, 0.7, 0)
    ask_for_one_kw(home)
    assert flows_kw(home) == ((1.2, 2.2, 1.5) if inverter in HOLD_THEIR_AC_POWER else (1.2, 1.0, 0.3))
    clock.advance(61)
    assert flows_kw(home) == (1.2, 0.7, 0)
    assert home.curtailed_kwh() == 0


def test_own_mode_needs_no_solar_and_can_be_switched_off(clock):
    assert sunny_home(clock, own_mode=False).grid_kw() == -2.0
    home = SimulatedHome(own_mode=True, monotonic=clock.monotonic_s)
    clock.advance(30)
    assert home.battery.power_kw == pytest.approx(-0.5)


def test_under_an_ac_setpoint_a_cloud_moves_the_battery_and_is_no_violation(clock):
    home = sunny_home(clock, "victron-ess", lambda time_s: 2.5 if time_s < 3 else 0.5)
    write(home, 2902, [3], unit=100)
    write(home, 37, i16(-1500))
    assert (home.battery.setpoint_kw, flows_kw(home)) == (1.0, (2.5, 1.0, -1.0))
    clock.advance(4)
    assert (home.battery.setpoint_kw, flows_kw(home)) == (1.0, (0.5, -1.0, -1.0))
    assert not home.battery.violations
    write(home, 37, i16(-1500))
    assert home.battery.violation_counts == {"direct_reversal": 1}


def test_an_ac_setpoint_holds_solar_back_once_the_battery_is_full(clock):
    home = sunny_home(clock, "sma", soc_fraction=1.0)
    assert flows_kw(home) == (2.5, 0, -2.0)
    write(home, 40_149, i32(600) + i32(802))
    assert flows_kw(home) == (0.6, 0, -0.1)


def test_the_meaning_of_the_setpoint_is_a_quirk(clock):
    home = sunny_home(clock, "sma", setpoint_means="battery")
    ask_for_one_kw(home)
    assert flows_kw(home) == (2.5, 1.0, -1.0)


def test_the_ac_rating_clips_what_the_battery_does_not_take(clock):
    home = sunny_home(clock, sun_kw=7.0, ac_rating_kw=5.0)
    assert flows_kw(home) == (7.0, 4.0, -2.5)
    ask_for_one_kw(home)
    assert flows_kw(home) == (6.0, 1.0, -4.5)
    clock.advance(36)
    assert home.curtailed_kwh() == pytest.approx(0.01)


@pytest.mark.parametrize(("order", "solar_kw"), [(1, 1.0), (2, 0.0), (0, 2.5)])
def test_a_forced_mode_can_shut_the_solar_down(clock, order, solar_kw):
    home = sunny_home(clock, curtails_solar=True)
    ask_for_one_kw(home)
    write(home, 47_100, [order])
    assert (home.solar_kw(), home.available_solar_kw()) == (solar_kw, 2.5)


def test_an_empty_battery_sleeps_until_it_has_been_charged_a_little(clock):
    home = sunny_home(clock, sun_kw=0, soc_fraction=0.0, sleeps_when_empty=True)
    clock.advance(100)
    assert home.inverter.read(1, 3, 37_762, 1) == [4]
    ask_for_one_kw(home)
    clock.advance(30)
    assert home.inverter.read(1, 3, 37_762, 1) == [2]


def test_an_empty_sma_runs_but_gives_no_state_of_charge(clock):
    inverter = sunny_home(clock, "sma", 0, soc_fraction=0.0, sleeps_when_empty=True).inverter
    assert (inverter.read(3, 3, 30_201, 2), inverter.read(3, 3, 30_845, 2)) == ([0, 307], [0xFFFF, 0xFFFF])


def test_the_command_plays_solar_from_a_file(tmp_path, capsys):
    path = tmp_path / "roof.csv"
    words = ["sim", "--port", "0", "--duration", "0", "--load-kw", "1", "--dc-solar", str(path)]
    path.write_text("second,load_w,solar_w\n32400,492,1919\n32430,484,2500\n")
    assert main([*words, "--dc-solar-column", "solar_w"]) == 0
    assert "Solar: roof.csv, at most 2.5 kW, from second 32400" in capsys.readouterr().out
    path.write_text("second,solar_w\n32400,1919\n32430,2500\n")
    assert main(words) == 0
    printed = capsys.readouterr().out
    assert "at most 2.5 kW" in printed and "drawn by the home" not in printed
    path.write_text("second,solar_w\n32400,-1919\n32430,-2500\n")
    assert main(words) == 2
    assert "production must be positive" in capsys.readouterr().err


def test_one_file_of_load_and_solar_gives_each_once(tmp_path, capsys):
    path = tmp_path / "home.csv"
    path.write_text("second,load_w,solar_w\n32400,4920,1919\n32430,4840,2500\n")
    words = ["sim", "--port", "0", "--duration", "0", "--dc-solar", str(path), "--loads", str(path)]
    assert main(words) == 2
    assert "would count its solar twice; name the load with --loads-column" in capsys.readouterr().err
    assert main([*words, "--loads-column", "load_w"]) == 0
    assert "Solar: home.csv, at most 2.5 kW" in capsys.readouterr().out


@pytest.mark.parametrize(("reads_since", "reversals"), [(0, 0), (1, 0), (2, 1)])
def test_a_zero_may_rest_on_the_solar_reading_before_the_last_but_no_older(clock, reads_since, reversals):
    home = sunny_home(clock, "victron-ess", lambda time_s: 2.5 + int(time_s) / 10)
    world = home.inverter.world
    write(home, 2902, [3], unit=100)
    world.note_solar_shown(2500)
    write(home, 37, i16(-3500))
    for read in range(1, reads_since + 1):
        clock.advance(1)
        world.note_solar_shown(2500 + 100 * read)
    write(home, 37, i16(-2500))
    assert home.battery.violation_counts["direct_reversal"] == reversals
