"""A real daemon on a hybrid inverter under clouds, beside a twin that is left in its own mode."""

import random
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from device_drivers.catalog import load_profile, packaged_names
from device_drivers.profile import InverterProfile
from hil_controller.lab.loads import synthetic_load_kw
from sim_devices import BatterySpec, SimulatedHome
from tests.support.rig import open_rig
from tests.support.skipping_time import SkippingClock

MEASURED = Path(__file__).resolve().parents[3] / "shared/data/solar/cyprus-2022-09-01-30s.csv.gz"
HYBRIDS = [
    name for name in packaged_names(InverterProfile) if load_profile(InverterProfile, name).readings.solar_w
]
# The hardware could do more than the config allows, so that only the daemon keeps the limit.
LIMIT_KW, HARDWARE_KW = 1.0, 3.3
ANSWER_S = 3  # in which a simulated battery all but reaches a setpoint
ROUNDING_KW = 0.05


@dataclass(frozen=True)
class Sky:
    label: str
    load_kw: np.ndarray  # each second
    solar_kw: np.ndarray

    def cloudiest(self, duration_s):
        change_kw = np.cumsum(np.abs(np.diff(self.solar_kw)))
        first_s = int(np.argmax(change_kw[duration_s:] - change_kw[:-duration_s]))
        stretch = slice(first_s, first_s + duration_s)
        return Sky(self.label, self.load_kw[stretch], self.solar_kw[stretch])


def cloudy_sky():
    """Seven measured hours, joined by straight lines; or synthetic ones where the data is absent."""
    if MEASURED.exists():
        seconds, load_w, solar_w = np.loadtxt(MEASURED, delimiter=",", skiprows=1).T
        each_s = np.arange(seconds[0], seconds[-1])
        return Sky("measured", *(np.interp(each_s, seconds, watts / 1000) for watts in (load_w, solar_w)))
    return synthetic_sky()


def synthetic_sky():
    each_s = np.arange(9 * 3600, 16 * 3600)
    dice, knots_s = np.random.default_rng(0), each_s[::30]
    shares = np.where(dice.random(len(knots_s)) < 0.3, dice.uniform(0.2, 0.7, len(knots_s)), 1.0)
    solar_kw = 4 * np.sin(np.pi * (each_s / 3600 - 6) / 13) * np.interp(each_s, knots_s, shares)
    return Sky("synthetic", synthetic_load_kw(0, 0, start_s=each_s[0], duration_s=len(each_s)), solar_kw)


def inverter_table(rig):
    """What any hybrid's config needs beside its address."""
    return {"unit": rig.devices.inverter_unit, "accept_no_watchdog": True}


@dataclass
class Verdict:
    setpoint_means: str
    seconds_at_limit: int = 0
    most_over_limit_kw: float = 0.0
    seconds_over_beyond_lag: int = 0  # by more than the sun changed since the last write could act
    reversals: int = 0
    violations: Counter = field(default_factory=Counter)  # as the simulator counts them
    seconds_released: int = 0
    reasons_released: Counter = field(default_factory=Counter)
    solar_kwh: float = 0.0
    curtailed_kwh: float = 0.0
    curtailed_in_own_mode_kwh: float = 0.0

    @property
    def failures(self):
        lost_kwh = self.curtailed_kwh - self.curtailed_in_own_mode_kwh
        checks = {
            "over its limit": self.seconds_over_beyond_lag or self.violations["power_limit"],
            "a reversal skipped zero": self.violations["direct_reversal"],
            "control was lost": self.seconds_released,
            "solar was curtailed": lost_kwh > 0.001 * self.solar_kwh,
        }
        return [name for name, has_failed in checks.items() if has_failed]


async def live_under(*given, **options):
    """With the loop's own timers simulated too, a busy machine cannot look like a silent device."""
    with SkippingClock().driving_the_loop():
        return await _live_under(*given, **options)


async def _live_under(
    sky, folder, inverter, level_kw, soc_fraction=0.5, variant=None, ac_rating_kw=5.0, **quirks
):
    """Holds the meter at `level_kw`, with the privacy mask. The simulator is looked at every second."""

    def at(series_kw):
        return lambda time_s: float(series_kw[min(int(time_s), len(series_kw) - 1)])

    roof = {"solar_kw": at(sky.solar_kw), "ac_rating_kw": ac_rating_kw}
    battery = BatterySpec(max_power_kw=HARDWARE_KW, soc_fraction=soc_fraction)
    async with open_rig(folder, at(sky.load_kw), inverter=inverter, battery=battery, **roof, **quirks) as rig:
        twin = SimulatedHome(
            load_kw=at(sky.load_kw),
            battery=replace(battery, max_power_kw=LIMIT_KW),
            monotonic=rig.clock.monotonic_s,
            **roof,
        )
        is_rated = load_profile(InverterProfile, inverter).readings.ac_ratings_w
        home = await rig.start(
            inverter=inverter_table(rig)
            | {"variant": variant, "ac_rating_kw": None if is_rated else ac_rating_kw},
            battery={"max_power_kw": LIMIT_KW},
            control={"privacy_weight": 5.0},
            schedule={"fixed_kw": level_kw},
            storage={"journal": False},
        )
        home._senses._secret = random.Random(0)  # the privacy mask
        traits, period_s = home._site.inverter.traits, round(home.config.period_s)
        lag_s = ANSWER_S + period_s + round(traits.min_write_interval_s)
        verdict, setpoints_kw = Verdict(traits.setpoint_means), []
        for second in range(len(sky.solar_kw)):
            if second % period_s == 0:
                record = await rig.tick_at_once()
                rig.records.clear()  # hours of them would slow every collection of garbage
                setpoints_kw.append(rig.battery.setpoint_kw)
            rig.clock.advance(1.0)
            if rig.battery.setpoint_kw is None:
                verdict.seconds_released += 1
                verdict.reasons_released[record.reason.value] += 1
            elif second > lag_s:  # by when its own mode has died away
                over_kw = abs(rig.battery.power_kw) - LIMIT_KW
                is_ac = traits.setpoint_means == "ac"
                cloud_kw = np.ptp(sky.solar_kw[second - lag_s : second + 2]) if is_ac else 0.0
                verdict.seconds_at_limit += over_kw > -0.25
                verdict.most_over_limit_kw = max(verdict.most_over_limit_kw, over_kw)
                verdict.seconds_over_beyond_lag += int(over_kw > cloud_kw + ROUNDING_KW)
        verdict.reversals = sum(one * other < 0 for one, other in pairwise(filter(None, setpoints_kw)))
        verdict.violations = rig.battery.violation_counts
        verdict.solar_kwh = float(sky.solar_kw.sum()) / 3600
        verdict.curtailed_kwh = rig.devices.curtailed_kwh()
        verdict.curtailed_in_own_mode_kwh = twin.curtailed_kwh()
        rig.battery.violations.clear()  # or the rig would raise, and there would be no verdict
    return verdict
