"""What happens to a home in one hour, second by second, whatever its controller does."""

import math
from typing import NamedTuple

import numpy as np

from hil_controller.control.law import Floats
from hil_controller.lab.loads import synthetic_load_kw
from hil_controller.lab.ordinary.dice import Dice
from hil_controller.lab.ordinary.traits import Household, Sky, Traits

HOUR_S = 3600
FLEET_HOMES = 20

_DAY_S = 24 * HOUR_S
_HALF_HOUR_S = HOUR_S // 2
# Each further hour is taken from later in the day, so that an idle battery soon has work.
_HOURS_APART = 6
_SECONDS = np.arange(HOUR_S)


class Second(NamedTuple):
    load_kw: float  # net of solar
    schedule_kw: float
    request_kw: float  # of the whole fleet
    others_error_kw: float  # what the rest of the fleet fails to deliver
    charge_limit_kw: float
    discharge_limit_kw: float
    housekeeping_kw: float


def draw_hour(traits: Traits, number: int) -> list[Second]:
    dice, household = Dice(f"hour {traits.seed} {number}"), traits.household
    start_s = (household.start_s + number * _HOURS_APART * HOUR_S) % _DAY_S
    load_kw = synthetic_load_kw(traits.seed, 0, start_s=start_s, duration_s=HOUR_S)
    load_kw += _appliances_kw(dice, household)
    sun_height = np.sin(np.pi * np.clip(((start_s + _SECONDS) % _DAY_S / HOUR_S - 6) / 14, 0, 1))
    load_kw -= household.solar_kw * 0.85 * sun_height * cloud_shares(dice, household.sky)
    columns = (
        load_kw,
        _schedule_kw(dice, start_s, load_kw, traits.battery.max_power_kw),
        FLEET_HOMES * traits.owner.service_kw * _request_shares(dice),
        _wander(dice, 5) * 0.5,
        *_limits_kw(dice, traits),
        _housekeeping_kw(dice, traits),
    )
    return [Second(*row) for row in np.column_stack(columns).tolist()]


def cloud_shares(dice: Dice, sky: Sky) -> Floats:
    """Of the clear-sky power. Broken cloud casts brief deep shadows, with bright edges between them."""
    if sky == "clear":
        return np.ones(HOUR_S)
    shadow_s, gap_s = (40, dice.scale(40, 400)) if sky == "broken" else (400, 200)
    times_s, shares = [-600.0], [1.0]
    while times_s[-1] < HOUR_S:
        for share, mean_s in ((dice.uniform(0.25, 0.85), shadow_s), (dice.uniform(1, 1.12), gap_s)):
            edge_s = times_s[-1] + dice.scale(3, 30)
            times_s += [edge_s, edge_s + dice.expovariate(1 / mean_s)]
            shares += [share, share]
    return np.interp(_SECONDS, times_s, shares)


def _spell(start_s: float, length_s: float, edge_s: float = 1e-3) -> Floats:
    """1 while it lasts and otherwise 0, with slopes of `edge_s`."""
    inside_s: Floats = np.minimum(_SECONDS - start_s, start_s + length_s - _SECONDS)
    return np.clip(inside_s / edge_s, 0.0, 1.0)


def _wander(dice: Dice, pace_s: int) -> Floats:
    """From -1 to 1."""
    knots_s = range(0, HOUR_S + pace_s, pace_s)
    return np.interp(_SECONDS, knots_s, [dice.uniform(-1, 1) for _ in knots_s])


def _appliances_kw(dice: Dice, household: Household) -> Floats:
    load_kw = np.zeros(HOUR_S)
    for at_s in dice.moments_s(household.kettles_per_hour, -200, HOUR_S):
        load_kw += dice.uniform(1.8, 3) * _spell(at_s, dice.uniform(20, 240))
    for _ring in range(dice.randint(1, 2)):
        cycle_s, duty = dice.scale(3, 60), dice.uniform(0.2, 0.8)
        is_on = (_SECONDS / cycle_s + dice.random()) % 1 < duty
        load_kw += household.hob_kw * is_on * _spell(dice.uniform(-600, 2400), dice.uniform(600, 2400))
    charging = _spell(dice.uniform(-1800, 3000), dice.uniform(1800, 7200), edge_s=dice.uniform(1, 15))
    pumping = _spell(dice.uniform(-1200, 1800), dice.uniform(1200, 3600), edge_s=60)
    load_kw += household.car_kw * charging
    load_kw += household.heat_pump_kw * pumping * (0.75 + 0.25 * _wander(dice, 120))
    return load_kw


def _schedule_kw(dice: Dice, start_s: int, load_kw: Floats, rating_kw: float) -> Floats:
    schedule_kw, half_hours = np.zeros(HOUR_S), (start_s + _SECONDS) // _HALF_HOUR_S
    for half_hour in np.unique(half_hours):
        mean_kw = float(load_kw[half_hours == half_hour].mean())
        levels_kw = (
            0.0,  # self-consumption
            mean_kw + dice.uniform(-0.3, 0.3),  # a flat meter
            mean_kw + rating_kw * dice.uniform(0.4, 1.2),  # a cheap window
            mean_kw - rating_kw * dice.uniform(0.4, 1.2),  # a dear one
        )
        schedule_kw[half_hours == half_hour] = dice.choices(levels_kw, (0.35, 0.3, 0.22, 0.13))[0]
    return schedule_kw


def _request_shares(dice: Dice) -> Floats:
    """A regulation signal, or steps."""
    if dice.chance(0.7):
        return np.clip(_wander(dice, 90) + 0.4 * _wander(dice, 10), -1.0, 1.0)
    shares = np.zeros(HOUR_S)
    for at_s in dice.moments_s(12, 0, HOUR_S):
        shares[math.ceil(at_s) :] = dice.choice((-1.0, 0.0, 1.0))
    return shares


def _limits_kw(dice: Dice, traits: Traits) -> Floats:
    """Two rows: charge and discharge."""
    rating_kw = traits.battery.max_power_kw
    limits_kw = np.full((2, HOUR_S), rating_kw)
    for at_s in dice.moments_s(traits.management.deratings_per_hour, -HOUR_S / 2, HOUR_S):
        lasts = _spell(at_s, dice.scale(60, HOUR_S)) > 0
        rows = dice.choice(((0,), (0,), (1,), (0, 1)))
        share = 0.0 if len(rows) == 1 and dice.chance(0.2) else dice.uniform(0.1, 0.8)
        for row in rows:
            limits_kw[row, lasts] = share * rating_kw
    return limits_kw


def _housekeeping_kw(dice: Dice, traits: Traits) -> Floats:
    power_kw = np.zeros(HOUR_S)
    for at_s in dice.moments_s(traits.management.trickles_per_hour, -300, HOUR_S):
        trickle_kw = min(dice.uniform(0.1, 0.8), 0.6 * traits.battery.max_power_kw)
        power_kw[_spell(at_s, dice.scale(5, 300)) > 0] = trickle_kw
    return power_kw
