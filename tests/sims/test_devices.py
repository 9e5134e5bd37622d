"""Each simulator, driven by raw register writes as its maker describes them."""

import pytest

from device_drivers.codecs import decode, encode
from sim_devices import INVERTER_PROFILES, BatterySpec, Fault, SimulatedHome
from sim_devices.modbus.frames import Refusal

INSTANT = BatterySpec(delay_s=0, lag_s=0, max_power_kw=4.0)


def i16(value):
    return encode(value, "i16")


def i32(value):
    return encode(value, "i32")


def low_float(value):
    return encode(value, "f32", low_first=True)


# The writes that charge at 1 kW, the seconds until that lapses, and where and how the battery shows it.
CHARGING = {
    "sunspec-704": (
        [(1, 40_308, i32(20)), (1, 40_300, [1, *i32(-1000)]), (1, 40_299, [1])],
        20,
        (3, 40_080, "i16", -1000),
    ),
    "sunspec-124": (
        [(1, 40_358, [20]), (1, 40_360, [1]), (1, 40_355, [*i16(-2500), 2500]), (1, 40_348, [3])],
        20,
        (3, 40_314, "u16", 1000),
    ),
    "victron-ess": ([(100, 2902, [3]), (227, 37, [1000])], 10, (3, 12, "i16", 100)),
    "sma": (
        [(3, 41_193, i32(2507) + i32(20)), (3, 40_149, i32(-1000) + i32(802))],
        20,
        (4, 31_393, "u32", 1000),
    ),
    "kostal-plenticore": ([(71, 1034, low_float(-1000))], 30, (3, 582, "i16", -1000)),
    "sungrow-sh": ([(1, 13_049, [3, 0xAA, 1000]), (1, 13_079, [20])], 20, (4, 13_021, "i16", -1000)),
    "solaredge": (
        [(1, 0xE004, [4, 1]), (1, 0xE00B, [20, 0, 3, *low_float(1000)])],
        20,
        (3, 40_083, "i16", -1000),
    ),
    "huawei": (
        [(1, 47_087, [1]), (1, 47_247, i32(1000)), (1, 47_083, [1]), (1, 47_100, [1])],
        60,
        (3, 37_765, "i32", 1000),
    ),
    "solax": (
        [(1, 0x7C, [4, 1, *[0] * 10, 20, *encode(-1000, "i32", low_first=True)])],
        20,
        (4, 0x16, "i16", 1000),
    ),
    "solis": (
        [(1, 44_100, [1, 1, 0, 0xFFFF, 0xFFFF]), (1, 44_105, [2, *i32(100), 0x10, 0, 100, 0, 0])],
        60,
        (4, 33_149, "i32", 1000),
    ),
    "deye": (
        [(1, 1101, [20]), (1, 1104, [1, 2]), (1, 1109, i16(-250)), (1, 1100, [1])],
        20,
        (3, 590, "i16", -1000),
    ),
    "alphaess": (
        [(85, 0x0880, [1, *i32(31_000), *i32(32_000), 2, 250, *i32(20)])],
        20,
        (3, 0x0126, "i16", -1000),
    ),
    "sofar": (
        [(1, 0x1184, [20, 1]), (1, 0x1187, i32(0) + i32(1000) * 2), (1, 0x1110, [3])],
        20,
        (3, 0x0606, "i16", 100),
    ),
    "foxess": (
        [(247, 46_002, [60]), (247, 46_003, i32(-1000)), (247, 46_001, [1])],
        60,
        (3, 39_237, "i32", -1000),
    ),
}


def make_home(clock, inverter="sunspec-704", meter="sunspec", **options):
    return SimulatedHome(inverter, meter, lambda _: 0.5, INSTANT, monotonic=clock.monotonic_s, **options)


def charging_home(clock, inverter="sunspec-704", **options):
    home = make_home(clock, inverter, **options)
    for unit, address, words in CHARGING[inverter][0]:
        write(home, address, words, unit)
    return home


def write(home, address, words, unit=None):
    home.inverter.write(unit or home.inverter_unit, 16, address, tuple(words))


def battery_reading(home):
    function, address, kind, _ = CHARGING[home.inverter_profile][2]
    return decode(home.inverter.read(home.inverter_unit, function, address, 1 + ("32" in kind)), kind)


def meter_points(home):
    return home.meter.read(1, 3, 40_072, 21)


def meter_w(home):
    return decode(home.meter.read(1, 3, 40_088, 1), "i16")


def refusal(action):
    with pytest.raises(Refusal) as raised:
        action()
    return raised.value.code


@pytest.mark.parametrize("inverter", INVERTER_PROFILES)
def test_it_charges_until_its_watchdog_lapses(clock, inverter):
    _, timeout_s, (*_, expected) = CHARGING[inverter]
    home = charging_home(clock, inverter)
    clock.advance(timeout_s - 0.5)
    assert (home.battery.setpoint_kw, home.grid_kw(), battery_reading(home)) == (1.0, 1.5, expected)
    clock.advance(1000)
    assert home.battery.history[-1] == (timeout_s, None)
    assert home.battery.soc_fraction == pytest.approx(0.5 + 0.96 * timeout_s / 3600 / 6.4)
    assert not home.battery.violations


@pytest.mark.parametrize("inverter", INVERTER_PROFILES)
def test_a_reboot_ends_control_and_keeps_what_is_stored(clock, inverter):
    home = charging_home(clock, inverter)
    stored = home.inverter.settings("stored")
    home.inject(Fault("reboot", duration_s=1))
    assert home.battery.setpoint_kw is None
    assert home.inverter.watchdog_remaining_s is None
    assert inverter in ("sungrow-sh", "sofar") or home.inverter.settings("stored") == stored


@pytest.mark.parametrize("inverter", INVERTER_PROFILES)
def test_it_acknowledges_and_ignores_where_the_installer_has_not_allowed_control(clock, inverter):
    home = charging_home(clock, inverter, external_control_enabled=False)
    assert home.battery.setpoint_kw is None


@pytest.mark.parametrize(
    ("inverter", "sentinel"),
    [
        ("sunspec-704", -0x8000),
        ("victron-ess", 0),
        ("sma", 0xFFFF_FFFF),
        ("sungrow-sh", 0x7FFF),
        ("huawei", 2**31 - 1),
    ],
)
def test_each_maker_has_its_own_sentinel(clock, inverter, sentinel):
    home = charging_home(clock, inverter)
    home.inject(Fault("sentinel"))
    assert battery_reading(home) == sentinel


@pytest.mark.parametrize(
    ("kind", "power_kw", "reading_w"),
    [
        ("wrong_sign", -1, 1000),
        ("wrong_reading_sign", 1, 1000),
        ("disobey", 0, 0),
        ("fault", 0, 0),
        ("off_grid", 0, 0),
        ("asleep", 0, 0),
    ],
)
def test_a_fault_of_the_inverter_begins_and_ends_on_time(clock, kind, power_kw, reading_w):
    home = charging_home(clock)
    home.inject(Fault(kind, start_s=2, duration_s=3))
    seen = []
    for _ in range(6):
        clock.advance(1)
        seen.append((home.battery.power_kw, battery_reading(home)))
    assert seen == [(1, -1000), *[(power_kw, reading_w)] * 3, (1, -1000), (1, -1000)]


def test_clearing_faults_also_cancels_those_to_come(clock):
    home = charging_home(clock)
    home.inject(Fault("wrong_sign", "meter"))
    home.inject(Fault("reboot", start_s=5))
    assert meter_w(home) == -1500
    home.clear_faults()
    clock.advance(6)
    assert meter_w(home) == 1500


def test_a_live_meter_moves_under_a_steady_load_and_a_frozen_one_does_not(clock):
    home = make_home(clock)

    def distinct_readings():
        return len({clock.advance(1) or tuple(meter_points(home)) for _ in range(20)})

    assert distinct_readings() >= 18
    home.inject(Fault("frozen", "meter"))
    assert distinct_readings() == 1


def test_a_lagging_meter_shows_the_past(clock):
    home = make_home(clock, meter_lag_s=2)
    clock.advance(5)
    home.battery.command(1.0)
    assert [clock.advance(0.75) or meter_w(home) for _ in range(3)] == [500, 500, 1500]


def test_a_refused_hand_back_leaves_it_in_control_and_is_logged(clock):
    home = charging_home(clock)
    home.inject(Fault("refuse_hand_back"))
    assert refusal(lambda: write(home, 40_299, [0])) == 4
    assert (home.battery.setpoint_kw, home.writes[-1].exception, home.write_count) == (1.0, 4, 4)


def test_discarded_writes_are_acknowledged_and_change_nothing(clock):
    home = charging_home(clock)
    home.inject(Fault("discard_writes"))
    write(home, 40_301, i32(0))
    assert home.battery.setpoint_kw == 1.0


def test_a_write_is_refused_whole(clock):
    home = make_home(clock)
    assert refusal(lambda: write(home, 40_301, [5])) == 2  # half a value
    assert refusal(lambda: write(home, 40_080, [5])) == 2  # a measurement
    assert refusal(lambda: write(home, 40_299, [1, 7])) == 3
    assert home.battery.setpoint_kw is None


def test_the_704_reverts_to_its_revert_value_if_told_to_stay_enabled(clock):
    home = charging_home(clock)
    write(home, 40_303, i32(300))
    write(home, 40_307, [1])
    clock.advance(21)
    assert home.battery.setpoint_kw == -0.3


def test_fronius_refuses_an_empty_window_and_rates_of_zero(clock):
    home = charging_home(clock, "sunspec-124")
    assert refusal(lambda: write(home, 40_355, i16(-3000))) == 3
    assert refusal(lambda: write(home, 40_355, [0, 0])) == 3
    assert home.battery.setpoint_kw == 1.0
    assert home.inverter.writes.by_wear == {"stored": 2, "doubtful": 3}


def test_a_fronius_follows_its_own_wish_within_the_window(clock):
    home = charging_home(clock, "sunspec-124")
    write(home, 40_355, [0, 5000])
    for own_kw, power_kw in [(0.5, 0.5), (3.0, 2.0), (-1.0, 0.0)]:
        home.battery.set_own_power(own_kw)
        assert home.battery.power_kw == power_kw


@pytest.mark.parametrize(("open_rate", "reversals"), [(100, 0), (101, 2)])
def test_only_the_narrowest_fronius_window_counts_as_a_zero(clock, open_rate, reversals):
    home = charging_home(clock, "sunspec-124")
    home.battery.set_own_power(-1.0)
    write(home, 40_355, [open_rate, 0])
    assert home.battery.power_kw == pytest.approx(-0.04, abs=0.001)
    write(home, 40_355, [*i16(-2500), 2500])
    assert home.battery.violation_counts["direct_reversal"] == reversals


def test_any_write_keeps_a_kostal_setpoint_alive(clock):
    home = charging_home(clock, "kostal-plenticore")
    for _ in range(5):
        clock.advance(20)
        write(home, 1042, low_float(5))
    assert home.battery.setpoint_kw == 1.0


def test_sungrow_mode_2_and_a_factory_sma_never_lapse(clock):
    sungrow, sma = make_home(clock, "sungrow-sh"), make_home(clock, "sma")
    write(sungrow, 13_049, [2, 0xBB, 700])
    write(sma, 40_149, i32(700) + i32(802))
    clock.advance(3000)
    assert sungrow.battery.setpoint_kw == sma.battery.setpoint_kw == -0.7


def test_victron_ignores_setpoints_outside_external_control(clock):
    home = make_home(clock, "victron-ess")
    write(home, 37, [1000])
    write(home, 2902, [3], unit=100)
    assert home.battery.setpoint_kw is None


def test_a_sleeping_solaredge_shows_a_plausible_zero(clock):
    home = make_home(clock, "solaredge")
    home.set_inverter_state("asleep")
    assert (home.inverter.read(1, 3, 40_206, 1), home.inverter.read(1, 3, 40_107, 1)) == ([0], [2])


def test_an_inverter_that_stands_in_as_a_meter_takes_no_command(clock):
    home = make_home(clock, "kostal-plenticore", "kostal-plenticore")
    assert refusal(lambda: home.meter.write(71, 16, 1034, tuple(low_float(500)))) == 2


def test_an_eastron_refuses_half_a_float_and_long_reads(clock):
    meter = make_home(clock, meter="eastron-sdm630").meter
    assert [refusal(lambda n=count: meter.read(1, 4, 0, n)) for count in (3, 62)] == [2, 3]
    assert refusal(lambda: meter.read(1, 3, 0, 2)) == 1


@pytest.mark.parametrize(("reads_restart_timer", "setpoint_kw"), [(False, None), (True, 1.0)])
def test_on_some_fronius_a_reader_keeps_a_dead_controllers_command_alive(
    clock, reads_restart_timer, setpoint_kw
):
    home = charging_home(clock, "sunspec-124", reads_restart_timer=reads_restart_timer)
    for _ in range(3):
        clock.advance(15)
        battery_reading(home)
    assert home.battery.setpoint_kw == setpoint_kw
