import pytest

from hil_controller.safety.frozen_meter import FrozenMeterWatch


class Bench:
    def __init__(self):
        self.watch, self.now_s = FrozenMeterWatch(), 100.0

    def tick(self, grid_kw, battery_kw, vital_signs=(), after_s=1.0):
        self.now_s += after_s
        self.reading = (grid_kw, vital_signs)
        return self.watch.update(self.now_s, grid_kw, vital_signs, battery_kw)

    def flicker(self, changes, battery_kw=1.0, size_kw=0.1, after_s=1.0):
        """A first reading of 0 kW, and then that many changes."""
        for index in range(changes + 1):
            assert not self.tick(index % 2 * size_kw, battery_kw, after_s=after_s)
        return self

    def seconds_to_alarm(self, *batteries_kw):
        """The last reading stands still. The battery takes these powers, and keeps the last."""
        grid_kw, vital_signs = self.reading
        for second, battery_kw in enumerate([*batteries_kw, *batteries_kw[-1:] * 30], start=1):
            if self.tick(grid_kw, battery_kw, vital_signs):
                return second
        return None


@pytest.mark.parametrize(("voltages", "seconds"), [(4, None), (5, 10)])
def test_a_meter_whose_voltage_moved_is_frozen_after_10_still_seconds(voltages, seconds):
    bench = Bench()
    for index in range(voltages):
        assert not bench.tick(0.5, 0.0, (230.0 + index, 50.0))
    assert bench.seconds_to_alarm(0.0) == seconds


def test_a_meter_with_a_fixed_voltage_may_stand_still_under_a_resting_battery():
    bench = Bench()
    for index in range(20):
        bench.tick(index, 0.0, (230.0,))
    assert bench.seconds_to_alarm(0.0) is None


@pytest.mark.parametrize(
    ("first_kw", "then_kw", "seconds"),
    [
        (1.0, [1.25], None),
        (1.0, [0.75], None),
        (1.0, [1.26], 7),
        (1.0, [0.74], 7),
        (1.0, [1.0, 1.0, 2.0], 9),
        (1.0, [2.0, 1.0], 7),
        (1.0, [None], None),
        (1.0, [None, 2.0], 8),
        (None, [1.0], None),
        (None, [1.0, 2.0], 8),
    ],
)
def test_the_meter_has_6_s_to_answer_a_clear_move_of_the_battery(first_kw, then_kw, seconds):
    assert Bench().flicker(0, first_kw).seconds_to_alarm(*then_kw) == seconds


def test_the_alarm_ends_when_the_meter_moves():
    bench = Bench().flicker(0, 1.0)
    assert bench.seconds_to_alarm(2.0) == 7
    assert not bench.tick(1.0, 2.0)
    assert bench.seconds_to_alarm(2.0) is None


@pytest.mark.parametrize(
    ("flicker", "seconds"),
    [
        ({"changes": 5}, 10),
        ({"changes": 4}, None),
        ({"changes": 5, "battery_kw": 0.25}, 10),
        ({"changes": 5, "battery_kw": -0.25}, 10),
        ({"changes": 5, "battery_kw": 0.24}, None),
        ({"changes": 5, "battery_kw": None}, None),
        ({"changes": 5, "size_kw": 0.0031}, 10),
        ({"changes": 5, "size_kw": 0.003}, None),
        ({"changes": 5, "after_s": 6.0}, 10),
        ({"changes": 5, "after_s": 6.1}, None),
    ],
)
def test_power_that_flickered_under_a_working_battery_is_frozen_after_10_still_seconds(flicker, seconds):
    assert Bench().flicker(**flicker).seconds_to_alarm(flicker.get("battery_kw", 1.0)) == seconds


@pytest.mark.parametrize(
    ("battery_kw", "seconds"), [(1.029, 10), (0.971, 10), (1.031, None), (0.969, None), (None, None)]
)
def test_flicker_is_forgotten_when_the_battery_is_not_steady(battery_kw, seconds):
    bench = Bench().flicker(5)
    bench.tick(2.0, battery_kw)
    assert bench.seconds_to_alarm(battery_kw) == seconds


@pytest.mark.parametrize("battery_kw", [1.02, 0.98])
@pytest.mark.parametrize(("grid_kw", "seconds"), [(0.044, 10), (-0.044, 10), (0.042, None)])
def test_flicker_must_exceed_twice_the_batterys_own(battery_kw, grid_kw, seconds):
    bench = Bench().flicker(4)
    bench.tick(grid_kw, battery_kw)
    assert bench.seconds_to_alarm(battery_kw) == seconds


def test_a_battery_that_moves_by_exactly_30_w_is_steady():
    bench = Bench()
    bench.tick(1.0, 0.22)
    assert bench.flicker(4, 0.25).seconds_to_alarm(0.25) == 10


def test_a_last_digit_that_wavers_under_a_steady_load_is_no_flicker():
    bench = Bench()
    for index in range(10):
        bench.tick(2.0 + index % 2 * 0.001, 1.0)
    assert bench.seconds_to_alarm(1.0) is None
