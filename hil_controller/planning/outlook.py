"""Where a policy leads on a given day: the daemon's own follower, with a battery that answers at once."""

import math
from typing import NamedTuple

import numpy as np

from hil_controller.control.arrays import Indices
from hil_controller.control.law import Floats
from hil_controller.planning.aim import OWN_MODE, answer
from hil_controller.planning.follower import Follower
from hil_controller.planning.history import History
from hil_controller.planning.plans import (
    HALF_HOUR_S,
    QUARTER_S,
    Request,
    half_hour_start_s,
    horizon_edges_s,
)
from hil_controller.planning.rules import Policy
from hil_controller.planning.seconds import crossing_kw
from hil_controller.planning.settings import TariffSettings
from hil_controller.planning.steering import DECISION_S
from hil_controller.planning.tariff import Tariff

_ANY_TARIFF = Tariff(TariffSettings(), None)  # a follower asks prices only to size its mask


class Course(NamedTuple):
    """One value for each step of at most five minutes."""

    half_hour: Indices
    hours: Floats
    level_kw: Floats
    grid_kw: Floats
    energy_kwh: Floats  # at its end
    bill: float
    wear: float


class Outlook:
    """The steps, prices and limits of one request, which every policy and scenario share."""

    def __init__(self, request: Request) -> None:
        self._request = request
        first = math.floor(request.wall_s / DECISION_S) + 1
        end_s = horizon_edges_s(request.wall_s)[-1]
        edges_s = np.append(request.wall_s, np.arange(first * DECISION_S, end_s + 1, DECISION_S))
        gone_s = edges_s[:-1] - half_hour_start_s(request.wall_s)
        self._starts_s: list[float] = edges_s[:-1].tolist()
        self._lengths_s = np.diff(edges_s)
        self._half_hour = (gone_s // HALF_HOUR_S).astype(np.intp)
        self._prices = request.prices[:, (gone_s // QUARTER_S).astype(np.intp)]
        self._premises = [request.premises.under(request.operator_limits, at_s) for at_s in self._starts_s]
        self._least_grid_kw = np.array([premises.grid_range_kw[0] for premises in self._premises])

    def follow(self, policy: Policy | None, load_kw: Floats) -> Course:
        """`load_kw` is by half-hour. A policy of None is the inverter's own mode."""
        request, hours, loads_kw = self._request, self._lengths_s / 3600, load_kw[self._half_hour]
        follower = Follower(request.premises, _ANY_TARIFF, History(), 0.0, policy, request.level_kw)
        follower.operator_limits = request.operator_limits
        aim, energy_kwh = OWN_MODE, request.energy_kwh
        rows: list[float] = []
        for start_s, step_h, now_kw, premises in zip(
            self._starts_s, hours.tolist(), loads_kw.tolist(), self._premises, strict=True
        ):
            if policy is not None:
                aim = follower.aim(start_s, now_kw, energy_kwh) or OWN_MODE
                follower.observe_load(start_s + 3600 * step_h, now_kw)
            battery_kw, energy_kwh = answer(premises, aim, now_kw, energy_kwh, step_h)
            rows += aim.level_kw, battery_kw, energy_kwh
        level_kw, batteries_kw, energies_kwh = np.array(rows).reshape(-1, 3).T
        grid_kw = loads_kw + batteries_kw
        wear = request.premises.wear_cost_per_kwh * float(np.maximum(-batteries_kw, 0.0) @ hours)
        return Course(self._half_hour, hours, level_kw, grid_kw, energies_kwh, self._bill(grid_kw), wear)

    def bill_without_battery(self, load_kw: Floats) -> float:
        return self._bill(load_kw[self._half_hour])

    def mask_cost(self, course: Course, privacy_weight: float) -> float:
        """What the mask adds, by crossing zero while the level is held."""
        if not privacy_weight:
            return 0.0
        import_price, export_price = self._prices
        is_held = np.isclose(course.grid_kw, course.level_kw)
        crossed_kw = crossing_kw(
            self._request.premises, course.level_kw, privacy_weight, import_price, export_price, lag_kw=0.0
        )
        return float(((import_price - export_price) * crossed_kw * is_held) @ course.hours)

    def _bill(self, grid_kw: Floats) -> float:
        import_price, export_price = self._prices
        grid_kw = np.maximum(grid_kw, self._least_grid_kw)  # the rest is curtailed
        return float((np.where(grid_kw > 0, import_price, export_price) * grid_kw) @ self._lengths_s / 3600)
