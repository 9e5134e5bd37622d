"""Planned schedules for a simulated fleet: the daemon's planner and steering, with no child process."""

import datetime as dt
import functools

import numpy as np

from hil_controller.control.law import Floats
from hil_controller.lab.loads import Draw, LoadSet
from hil_controller.planning.follower import Follower, pose_problem
from hil_controller.planning.history import HalfHour, History
from hil_controller.planning.mdpc.solver import make_plan
from hil_controller.planning.problem import HALF_HOUR_S, Premises
from hil_controller.planning.settings import PlannerSettings, TariffPeriod, TariffSettings
from hil_controller.planning.tariff import Tariff
from hil_controller.safety.limits import BatteryLimits

TWO_TIER = TariffSettings(
    import_price=0.15, periods=(TariffPeriod(start="07:00", end="22:00", import_price=0.30),)
)
MIDNIGHT_WALL_S = 1_704_240_000  # any Wednesday will do, in UTC

_DAYS_OF_HISTORY = 7
_BATCH_S = 60  # each home's follower hears of its readings this often


class PlannedSchedules:
    """Each home forecasts from other days alone. Of the day being run, only steering sees the past."""

    def __init__(
        self,
        loads: LoadSet,
        draw: Draw,
        *,
        start_s: int,
        battery: BatteryLimits,
        privacy_weight: Floats,
        service_kw: float,
        min_grid_kw: float = 0.0,
    ) -> None:
        @functools.cache
        def minutes_kw(day: int) -> Floats:
            others = loads.other_days(day, _DAYS_OF_HISTORY)
            return np.ravel([other.load_kw.reshape(-1, 60).mean(axis=1) for other in others])

        defaults = PlannerSettings()
        self._site = Premises(
            capacity_kwh=battery.max_energy_kwh,
            max_power_kw=battery.max_power_kw,
            min_energy_kwh=battery.min_energy_kwh,
            max_energy_kwh=battery.max_energy_kwh,
            efficiency=battery.efficiency,
            max_export_kw=-min_grid_kw if np.isfinite(min_grid_kw) else None,
            wear_cost_per_kwh=defaults.wear_cost_per_kwh,
            service_kw=service_kw,
            service_kwh=service_kw * defaults.service_reserve_h,
        )
        self._tariff = Tariff(TWO_TIER, dt.UTC)
        self._start_wall_s = MIDNIGHT_WALL_S + start_s
        self._privacy_weight = np.broadcast_to(privacy_weight, len(draw.days))
        self._histories = [
            _history(np.roll(minutes_kw(day), -(shift_s // 60)))
            for day, shift_s in zip(draw.days, draw.shifts_s, strict=True)
        ]
        self._followers = [Follower(self._site, History()) for _ in draw.days]
        self._schedule_kw = np.zeros(len(draw.days))
        self._load_sum_kw = np.zeros(len(draw.days))
        self._summed = 0

    def step(self, second: int, load_kw: Floats, energy_kwh: Floats) -> Floats:
        """The schedule for `second`, from the readings of the one before. Call it for every second from 0."""
        wall_s = self._start_wall_s + second
        self._load_sum_kw += load_kw
        self._summed += 1
        if second == 0 or wall_s % _BATCH_S == 0:
            means_kw = self._load_sum_kw / self._summed
            self._load_sum_kw, self._summed = np.zeros_like(means_kw), 0
            self._schedule_kw = np.array(
                [
                    self._steer(home, wall_s, float(means_kw[home]), float(energy_kwh[home]))
                    for home in range(len(means_kw))
                ]
            )
        return self._schedule_kw

    def _steer(self, home: int, wall_s: int, load_kw: float, energy_kwh: float) -> float | None:
        follower = self._followers[home]
        follower.observe(wall_s, load_kw, energy_kwh, None)
        if follower.plan is None or wall_s % HALF_HOUR_S == 0:
            problem = pose_problem(
                self._site,
                self._tariff,
                self._histories[home],
                wall_s=wall_s,
                zone=dt.UTC,
                energy_kwh=energy_kwh,
                privacy_weight=float(self._privacy_weight[home]),
                current_grid_kw=follower.level_kw,
            )
            follower.adopt(make_plan(problem))
        return follower.target_kw(wall_s, load_kw, energy_kwh)


def _history(minutes_kw: Floats) -> list[HalfHour]:
    means_kw = minutes_kw.reshape(-1, HALF_HOUR_S // 60).mean(axis=1).tolist()
    first_s = MIDNIGHT_WALL_S - len(means_kw) * HALF_HOUR_S
    return [HalfHour(first_s + index * HALF_HOUR_S, load_kw) for index, load_kw in enumerate(means_kw)]
