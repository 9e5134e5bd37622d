"""Synthetic households, built appliance by appliance. They are plausible, and fitted to no measured data."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from sim_devices.loads.eco import DAY_S

HOUR_S = 3600
_NOISE_KW = 0.003
_SUNRISE_S, _SUNSET_S = 6 * HOUR_S, 20 * HOUR_S

Pulse = tuple[float, float, float]
"""Start (s), length (s) and power (kW)."""


@dataclass(frozen=True)
class _Household:
    """What stays the same from day to day."""

    standby_kw: float
    fridges: tuple[tuple[float, float], ...]
    """Power (kW) and cycle (s) of each."""
    kettle_kw: float
    oven_kw: float
    washer_kw: float
    wake_s: float
    dinner_s: float
    bed_s: float
    chance_at_home: float

    @classmethod
    def draw(cls, dice: random.Random) -> "_Household":
        between = dice.uniform
        return cls(
            standby_kw=between(0.06, 0.25),
            fridges=tuple((between(0.06, 0.14), between(2400, 4500)) for _ in range(dice.randint(1, 2))),
            kettle_kw=between(1.6, 2.4),
            oven_kw=between(1.8, 2.8),
            washer_kw=between(1.7, 2.2),
            wake_s=between(5.5, 8) * HOUR_S,
            dinner_s=between(17.5, 19.75) * HOUR_S,
            bed_s=between(22, 23.5) * HOUR_S,
            chance_at_home=between(0.3, 0.95),
        )


def synthetic_load_kw(
    seed: int, home: int, day: int = 0, *, start_s: int = 0, duration_s: int = DAY_S, solar_kw: float = 0.0
) -> NDArray[np.float64]:
    """A home's net load at 1 Hz from `start_s` after midnight of `day`, going on into the days after.

    A given second has the same value whatever stretch it is asked for in. `solar_kw` is the roof's peak.
    """
    household = _Household.draw(random.Random(f"household {seed} {home}"))
    load_kw = np.empty(duration_s)
    for later in range(start_s // DAY_S, math.ceil((start_s + duration_s) / DAY_S)):
        origin_s = later * DAY_S - start_s
        first_s, end_s = max(0, -origin_s), min(DAY_S, duration_s - origin_s)
        dice = random.Random(f"day {seed} {home} {day + later}")
        part_kw = load_kw[origin_s + first_s : origin_s + end_s]
        noise_s = dice.randrange(DAY_S)
        part_kw[:] = household.standby_kw + _noise_kw()[noise_s + first_s : noise_s + end_s]
        for pulse_s, length_s, power_kw in _pulses(household, dice):
            on_s, off_s = int(pulse_s) - first_s, int(pulse_s + length_s) - first_s
            if off_s > 0 and on_s < len(part_kw):
                part_kw[max(on_s, 0) : off_s] += power_kw
        if solar_kw:
            part_kw -= solar_kw * _sunshine(seed, day + later)[first_s:end_s]
    return load_kw


@cache
def _noise_kw() -> NDArray[np.float64]:
    """Two days of meter noise. Each home and day reads it from a place of its own."""
    return np.random.default_rng(0).normal(0, _NOISE_KW, 2 * DAY_S)


def _pulses(household: _Household, dice: random.Random) -> Iterator[Pulse]:
    between = dice.uniform
    wake_s, dinner_s, bed_s = (
        usual_s + between(-1500, 1500) for usual_s in (household.wake_s, household.dinner_s, household.bed_s)
    )
    awake = [(wake_s, bed_s)]
    if dice.random() > household.chance_at_home:
        awake = [(wake_s, wake_s + between(1, 2) * HOUR_S), (dinner_s - between(0.5, 2) * HOUR_S, bed_s)]

    def moments(per_hour: float) -> Iterator[float]:
        for at_s, end_s in awake:
            while (at_s := at_s + dice.expovariate(per_hour / HOUR_S)) < end_s:
                yield at_s

    for power_kw, cycle_s in household.fridges:
        yield from _fridge(power_kw, cycle_s, dice)
    yield wake_s, between(0.5, 1.5) * HOUR_S, between(0.04, 0.15)
    yield dinner_s, bed_s - dinner_s, between(0.1, 0.3)
    for at_s in moments(per_hour=1.5):  # lamps, screens and chargers
        yield at_s, between(120, 3000), between(0.02, 0.2)
    for at_s in (wake_s + between(120, 900), *moments(per_hour=0.25)):
        yield at_s, between(80, 220), household.kettle_kw
    for at_s in moments(per_hour=0.3):  # microwave, toaster and vacuum cleaner
        yield at_s, between(40, 400), between(0.7, 1.4)
    if dice.random() < 0.75:
        yield from _oven(dinner_s - between(1200, 2700), household.oven_kw, dice)
    if len(awake) == 1 and dice.random() < 0.4:
        yield from _oven(between(11.25, 12.5) * HOUR_S, household.oven_kw, dice)
    if dice.random() < 0.5:
        first_s, end_s = dice.choice(awake)
        yield from _washer(between(first_s, min(end_s, DAY_S - 2 * HOUR_S)), household.washer_kw, dice)


def _fridge(power_kw: float, cycle_s: float, dice: random.Random) -> Iterator[Pulse]:
    at_s = -dice.uniform(0, cycle_s)
    while at_s < DAY_S:
        yield at_s, 1, 4 * power_kw  # the compressor's inrush
        yield at_s, cycle_s * dice.uniform(0.3, 0.4), power_kw
        at_s += cycle_s * dice.uniform(0.9, 1.1)


def _oven(start_s: float, power_kw: float, dice: random.Random) -> Iterator[Pulse]:
    """Heats up, then its thermostat cycles."""
    total_s, on_s = dice.uniform(1800, 4200), dice.uniform(420, 720)
    yield start_s, total_s, 0.05
    at_s = start_s
    while at_s < start_s + total_s:
        yield at_s, on_s, power_kw
        at_s += on_s + dice.uniform(90, 200)
        on_s = dice.uniform(40, 90)


def _washer(start_s: float, heater_kw: float, dice: random.Random) -> Iterator[Pulse]:
    """Heats, tumbles to and fro, and spins."""
    yield start_s + 240, dice.uniform(600, 1200), heater_kw
    turns, drum_kw = dice.randint(60, 100), dice.uniform(0.1, 0.2)
    for turn in range(turns):
        yield start_s + 40 * turn, 25, drum_kw
    yield start_s + 40 * turns, dice.uniform(300, 600), dice.uniform(0.35, 0.55)


@lru_cache(maxsize=32)
def _sunshine(seed: int, day: int) -> NDArray[np.float64]:
    """The share of a roof's peak power. Homes of one seed are neighbours, under the same clouds."""
    dice = random.Random(f"weather {seed} {day}")
    seconds = np.arange(DAY_S)
    height = np.sin(np.pi * np.clip((seconds - _SUNRISE_S) / (_SUNSET_S - _SUNRISE_S), 0, 1)) ** 2
    cover = dice.random()
    times_s, shares = [0.0], [1.0]
    while times_s[-1] < DAY_S:
        share = dice.uniform(0.2, 0.5) if dice.random() < cover else 1.0
        edge_s = times_s[-1] + dice.uniform(10, 60)
        times_s += [edge_s, edge_s + dice.expovariate(1 / 600)]
        shares += [share, share]
    return np.asarray(height * np.interp(seconds, times_s, shares))
