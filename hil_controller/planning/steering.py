"""What happens between plans, and without one.

Any smooth feedback from the load or the stored energy could be differentiated to give the load back.
So the target is decided only every five minutes, and moves in coarse steps.
"""

import math

from hil_controller.planning.plans import Premises
from hil_controller.planning.rules import Ladder

DECISION_S = 300
RECENT_S = 900.0
SLOW_S = 3 * 3600.0

_APPROACH_H = 0.4  # the time constant with which the energy may near an edge
_EDGE_FRACTION = 0.06  # of the usable energy
_CENTRING_H = 3.0
_STEPS_IN_RATING = 32
_LADDER_APPROACH_H = 0.04
_MOST_RESERVE = 0.4  # of the usable energy, at each end


class Average:
    """The plain mean until `time_constant_s` has been seen, then an exponential one."""

    def __init__(self, time_constant_s: float) -> None:
        self.value_kw: float | None = None
        self._time_constant_s = time_constant_s
        self._seen_s = 0.0

    def add(self, power_kw: float, duration_s: float) -> None:
        if self._seen_s < self._time_constant_s:
            self._seen_s = min(self._seen_s + duration_s, self._time_constant_s)
        if self.value_kw is None or duration_s >= self._seen_s > 0:
            self.value_kw = power_kw
        elif duration_s > 0:
            self.value_kw += (power_kw - self.value_kw) * duration_s / self._seen_s


def edge_kwh(premises: Premises) -> float:
    """The distance from empty and from full at which steering aims to stop the battery."""
    return _EDGE_FRACTION * premises.usable_kwh


def fallback_kw(premises: Premises, slow_load_kw: float, energy_kwh: float | None) -> float:
    """The slow average of the load, corrected toward the middle of the battery."""
    if energy_kwh is None:
        return slow_load_kw
    correction_kw = ((premises.min_energy_kwh + premises.max_energy_kwh) / 2 - energy_kwh) / _CENTRING_H
    return slow_load_kw + correction_kw


def steered_kw(premises: Premises, wanted_kw: float, recent_load_kw: float, energy_kwh: float) -> float:
    """`wanted_kw`, unless the recent load would then run the battery into an edge."""
    aside_kwh = min(edge_kwh(premises) + premises.service_kwh, premises.usable_kwh / 2)
    least_kw = recent_load_kw + (premises.min_energy_kwh + aside_kwh - energy_kwh) / _APPROACH_H
    most_kw = recent_load_kw + (premises.max_energy_kwh - aside_kwh - energy_kwh) / _APPROACH_H
    step = step_kw(premises)
    if wanted_kw < least_kw:
        return wanted_kw + step * math.ceil((least_kw - wanted_kw) / step)
    if wanted_kw > most_kw:
        return wanted_kw - step * math.ceil((wanted_kw - most_kw) / step)
    return wanted_kw


def ladder_span_kwh(premises: Premises) -> tuple[float, float]:
    """The energies that a ladder of levels plans with: all but the service's reserve and a margin for it."""
    aside_kwh = min(
        premises.service_kwh and premises.service_kwh + edge_kwh(premises),
        _MOST_RESERVE * premises.usable_kwh,
    )
    return premises.min_energy_kwh + aside_kwh, premises.max_energy_kwh - aside_kwh


def steered_on_ladder_kw(ladder: Ladder, held_kw: float, recent_load_kw: float, energy_kwh: float) -> float:
    """`held_kw`, unless the recent load would soon leave the span: then the nearest level that will not."""
    low_kwh, high_kwh = ladder.span_kwh
    # A battery that is outside already, as after a corrected reading, is only kept from going further.
    least_kw = recent_load_kw - max(energy_kwh - low_kwh, 0.0) / _LADDER_APPROACH_H
    most_kw = recent_load_kw + max(high_kwh - energy_kwh, 0.0) / _LADDER_APPROACH_H
    if held_kw < least_kw:
        return next((kw for kw in ladder.levels_kw if kw >= least_kw), ladder.levels_kw[-1])
    if held_kw > most_kw:
        return next((kw for kw in reversed(ladder.levels_kw) if kw <= most_kw), ladder.levels_kw[0])
    return held_kw


def attainable_kw(premises: Premises, wanted_kw: float, recent_load_kw: float) -> float:
    """`wanted_kw`, unless at the recent load it asks for a step or more beyond a learnt limit.

    Stopping short of the limit would, for a limit of 0, drive the battery the other way.
    """
    step, battery_kw = step_kw(premises), wanted_kw - recent_load_kw
    limit_kw = premises.charge_limit_kw if battery_kw > 0 else premises.discharge_limit_kw
    if limit_kw is None or abs(battery_kw) <= limit_kw:
        return wanted_kw
    return wanted_kw - math.copysign(step * math.floor((abs(battery_kw) - limit_kw) / step), battery_kw)


def step_kw(premises: Premises) -> float:
    return premises.max_power_kw / _STEPS_IN_RATING
