import numpy as np
import pytest

from hil_controller.control.limits import power_window_kw
from hil_controller.safety.commands import Reason, Window
from hil_controller.safety.limits import BatteryLimits, narrowed, rated_window

RATING, EMPTY, FULL, LEARNT = (
    Reason.POWER_LIMIT,
    Reason.BATTERY_EMPTY,
    Reason.BATTERY_FULL,
    Reason.LEARNT_LIMIT,
)
BATTERY = BatteryLimits(max_power_kw=5.0, min_energy_kwh=1.0, max_energy_kwh=9.0)


@pytest.mark.parametrize(
    ("energy_kwh", "expected"),
    [
        (0.5, (0, 5, EMPTY, RATING)),
        (1.0, (0, 5, EMPTY, RATING)),
        (1.01, (-3.456, 5, EMPTY, RATING)),  # 10 Wh in 10 s is 3.6 kW, less the loss
        (5.0, (-5, 5, RATING, RATING)),
        (8.99, (-5, 3.75, RATING, FULL)),
        (9.0, (-5, 0, RATING, FULL)),
        (9.5, (-5, 0, RATING, FULL)),
    ],
)
def test_power_tapers_over_the_last_10_s_of_energy(energy_kwh, expected):
    assert tuple(rated_window(BATTERY, energy_kwh)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({}, (-2, 3, RATING, RATING)),
        ({"charge_kw": 3, "discharge_kw": 2}, (-2, 3, RATING, RATING)),
        ({"charge_kw": 2.9}, (-2, 2.9, RATING, LEARNT)),
        ({"discharge_kw": 1.9}, (-1.9, 3, LEARNT, RATING)),
        ({"charge_kw": -1, "discharge_kw": -1}, (0, 0, LEARNT, LEARNT)),
    ],
)
def test_only_a_tighter_limit_narrows_the_window_and_never_past_zero(limits, expected):
    assert narrowed(Window(-2, 3), LEARNT, **limits) == expected


@pytest.mark.parametrize(
    "battery",
    [
        BATTERY,
        BatteryLimits(max_power_kw=0.8, min_energy_kwh=0, max_energy_kwh=2, efficiency=0.85, lookahead_s=35),
        BatteryLimits(max_power_kw=10, min_energy_kwh=1, max_energy_kwh=1.02, efficiency=1),
    ],
)
def test_the_law_and_the_guard_have_exactly_the_same_window(battery):
    edges_kwh = (battery.min_energy_kwh, battery.max_energy_kwh)
    energies_kwh = np.concatenate([edge_kwh + np.arange(-50, 51) / 1000 for edge_kwh in edges_kwh])
    of_the_guard = [rated_window(battery, energy_kwh)[:2] for energy_kwh in energies_kwh.tolist()]
    assert of_the_guard == list(zip(*power_window_kw(battery, energies_kwh), strict=True))
