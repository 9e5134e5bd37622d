"""One home's self-made schedule, with no I/O and no clock: the daemon and the lab both run this."""

import math
from typing import Literal

import numpy as np
from msgspec import structs

from hil_controller.planning import steering
from hil_controller.planning.aim import OWN_MODE, Aim, aim_by_thresholds
from hil_controller.planning.history import LOAD, History
from hil_controller.planning.operator_limits import NO_LIMITS, OperatorLimits
from hil_controller.planning.plans import (
    HALF_HOUR_S,
    HORIZON,
    QUARTER_S,
    Premises,
    Request,
    half_hour_start_s,
)
from hil_controller.planning.rules import Ladder, Policy, Thresholds, Timetable
from hil_controller.planning.seconds import mask_share
from hil_controller.planning.settings import PlannerSettings
from hil_controller.planning.sunshine import NO_SUNSHINE
from hil_controller.planning.tariff import Tariff

_LONGEST_TICK_S = steering.DECISION_S  # a longer gap is an outage or a jump of the clock
_PLAN_DUE_S = 60.0  # how long a level waits for the half-hour's plan, so as not to change twice

# With nothing to go by, a home neither buys while it has a surplus nor sells from its battery.
_Thrift = Literal["buy nothing", "sell nothing"]


class Follower:
    def __init__(
        self,
        premises: Premises,
        tariff: Tariff,
        history: History,
        privacy_weight: float,
        policy: Policy | None = None,
        held_kw: float | None = None,
    ) -> None:
        self.premises = premises
        self.tariff = tariff
        self.history = history
        self.privacy_weight = privacy_weight
        self.operator_limits = NO_LIMITS
        self.sunshine = NO_SUNSHINE  # replaced and never changed, so another thread may read it
        self.energy_kwh: float | None = None
        self.level_kw: float | None = None  # as last aimed at
        self.follows_plan = False
        self._policy = policy
        self._recent = steering.Average(steering.RECENT_S)
        self._slow = steering.Average(steering.SLOW_S)
        self._observed_wall_s = 0.0
        self._surplus_wall_s = -math.inf
        self._held_kw = held_kw
        self._decision: int | None = None
        self._chosen_for_wall_s: int | None = None  # the start of the step whose level has been chosen
        self._thrift: _Thrift | None = None
        self._mask_for: object = None
        self._mask_share = 1.0
        for load_kw in history.table[-HORIZON:, LOAD].tolist():
            self._slow.add(load_kw, HALF_HOUR_S)

    def adopt(self, policy: Policy) -> None:
        self._policy, self._decision, self._chosen_for_wall_s = policy, None, None

    def request(self, settings: PlannerSettings, wall_s: float, energy_kwh: float) -> Request:
        """Takes up to a millisecond: not for the tick."""
        edges_s = half_hour_start_s(wall_s) + QUARTER_S * np.arange(4 * HORIZON + 1.0)
        return Request(
            premises=self.premises,
            method=settings.method,
            timezone=settings.timezone,
            wall_s=wall_s,
            energy_kwh=energy_kwh,
            privacy_weight=self.privacy_weight,
            history=self.history.table,
            prices=np.array(self.tariff.means(edges_s)),
            recent_load_kw=self._recent.value_kw,
            operator_limits=OperatorLimits(*(limit.expected(wall_s) for limit in self.operator_limits)),
            sunshine=self.sunshine,
            level_kw=self._held_kw,
        )

    def as_own(self, request: Request, energy_kwh: float) -> Request:
        """The request of a twin with the same load and prices, with what differs put in."""
        return structs.replace(
            request,
            energy_kwh=energy_kwh,
            privacy_weight=self.privacy_weight,
            history=self.history.table,
            level_kw=self._held_kw,
        )

    def observe(
        self,
        wall_s: float,
        load_kw: float | None,
        energy_kwh: float | None,
        grid_kw: float | None,
        solar_kw: float | None = None,
    ) -> None:
        """Readings that have stood since the previous call."""
        self.energy_kwh = energy_kwh
        self.history.add(wall_s, self.observe_load(wall_s, load_kw), load_kw, grid_kw, solar_kw)

    def observe_load(self, wall_s: float, load_kw: float | None) -> float:
        """The part of `observe` that `aim` goes by. Returns the seconds for which the reading counts."""
        elapsed_s = wall_s - self._observed_wall_s
        duration_s = elapsed_s if 0 < elapsed_s <= _LONGEST_TICK_S else 0.0
        self._observed_wall_s = wall_s
        if load_kw is not None:
            self._recent.add(load_kw, duration_s)
            self._slow.add(load_kw, duration_s)
        return duration_s

    def aim(self, wall_s: float, load_kw: float | None, energy_kwh: float | None) -> Aim | None:
        """None only where a level is wanted, with no plan, no history and no reading."""
        if load_kw is not None and load_kw < 0:
            self._surplus_wall_s = wall_s
        # It lasts a while, or a load that hovers about zero would switch the battery back and forth.
        has_surplus = abs(wall_s - self._surplus_wall_s) < steering.DECISION_S
        step = None if self._policy is None else self._policy.step_at(wall_s)
        policy = None if step is None else self._policy
        if self.follows_plan != (policy is not None):
            self.follows_plan, self._decision = policy is not None, None
        thrift: _Thrift | None = None
        if policy is None or policy.is_guess:
            thrift = "buy nothing" if has_surplus else "sell nothing"
        if thrift != self._thrift:
            self._thrift, self._decision = thrift, None
        aim: Aim | None = OWN_MODE
        premises = self.premises.under(self.operator_limits, wall_s)
        if isinstance(policy, Thresholds):
            if energy_kwh is not None and thrift != "buy nothing":
                aim = aim_by_thresholds(premises, policy, wall_s, energy_kwh, has_surplus)
                aim = Aim(0.0, aim.least_battery_kw) if thrift else aim
        elif policy is not None or self.privacy_weight > 0 or self.premises.service_kw > 0:
            aim = None
            if (level_kw := self._level_kw(policy, premises, wall_s, load_kw, energy_kwh)) is not None:
                # An operator's limit comes and goes between decisions.
                least_kw, most_kw = premises.grid_range_kw
                level_kw = min(max(level_kw, least_kw), most_kw)
                aim = Aim(level_kw, 0.0 if thrift and level_kw < 0 else None)
        self.level_kw = None if aim is None else aim.level_kw
        if aim is None or not self.privacy_weight:
            return aim
        if (wanted := (aim.level_kw, self.privacy_weight, wall_s // HALF_HOUR_S)) != self._mask_for:
            self._mask_for = wanted
            prices = self.tariff.at(wall_s)
            self._mask_share = float(mask_share(self.premises, aim.level_kw, self.privacy_weight, *prices))
        return Aim(aim.level_kw, aim.least_battery_kw, aim.most_battery_kw, self._mask_share)

    def _level_kw(
        self,
        policy: Timetable | Ladder | None,
        under_limits: Premises,
        wall_s: float,
        load_kw: float | None,
        energy_kwh: float | None,
    ) -> float | None:
        decision = int(wall_s // steering.DECISION_S)
        if decision == self._decision:
            return self._held_kw
        if isinstance(policy, Ladder) and self._awaits_plan(policy, wall_s):
            return self._held_kw
        recent_kw = load_kw if self._recent.value_kw is None else self._recent.value_kw
        # A decision made blind is made again as soon as there are readings.
        is_blind = recent_kw is None or energy_kwh is None
        self._decision = None if is_blind else decision
        level_kw = self._wanted_kw(policy, wall_s, recent_kw, energy_kwh)
        if level_kw is None:
            return None
        if self._thrift == "buy nothing":
            level_kw = 0.0
        if recent_kw is not None and energy_kwh is not None:
            if isinstance(policy, Ladder):
                level_kw = steering.steered_on_ladder_kw(policy, level_kw, recent_kw, energy_kwh)
            else:
                level_kw = steering.steered_kw(self.premises, level_kw, recent_kw, energy_kwh)
        if recent_kw is not None:
            level_kw = steering.attainable_kw(under_limits, level_kw, recent_kw)
        least_kw, most_kw = self.premises.grid_range_kw
        if self._thrift:
            least_kw, most_kw = (least_kw, 0.0) if self._thrift == "buy nothing" else (0.0, most_kw)
        self._held_kw = min(max(level_kw, least_kw), most_kw)
        return self._held_kw

    def _awaits_plan(self, ladder: Ladder, wall_s: float) -> bool:
        start_s = half_hour_start_s(wall_s)
        return self._decision is not None and ladder.start_wall_s < start_s and wall_s - start_s < _PLAN_DUE_S

    def _wanted_kw(
        self,
        policy: Timetable | Ladder | None,
        wall_s: float,
        recent_kw: float | None,
        energy_kwh: float | None,
    ) -> float | None:
        if policy is None:
            slow_kw = recent_kw if self._slow.value_kw is None else self._slow.value_kw
            if slow_kw is None:
                return None
            step_kw = steering.step_kw(self.premises) / 2
            return step_kw * round(steering.fallback_kw(self.premises, slow_kw, energy_kwh) / step_kw)
        step = int((wall_s - policy.start_wall_s) // policy.step_s)
        if isinstance(policy, Timetable):
            return policy.levels_kw[step]
        start_s = policy.start_wall_s + step * policy.step_s
        if start_s == self._chosen_for_wall_s:
            return self._held_kw
        self._chosen_for_wall_s = None if energy_kwh is None else start_s
        return policy.level_kw(step, self._held_kw, energy_kwh)
