"""One home's self-made schedule, with no I/O and no clock: the daemon and the lab both run this."""

import datetime as dt
from collections.abc import Sequence

from hil_controller.planning import steering
from hil_controller.planning.history import MAX_HALF_HOURS, HalfHour, History
from hil_controller.planning.mdpc.forecast import forecast
from hil_controller.planning.problem import (
    HALF_HOUR_S,
    HORIZON,
    Plan,
    Premises,
    Problem,
    half_hour_start_s,
    horizon_edges_s,
)
from hil_controller.planning.tariff import Tariff

_LONGEST_TICK_S = 120.0  # a longer gap is an outage or a jump of the clock
_MARGIN_H = 1.5  # the plan leaves room for the forecast's typical error to last this long
_MOST_MARGIN = 0.3  # of the usable energy


class Follower:
    def __init__(self, site: Premises, history: History, plan: Plan | None = None) -> None:
        self.site = site
        self.history = history
        self.energy_kwh: float | None = None
        self.level_kw: float | None = None  # the target, as last decided
        self.follows_plan = False
        self._plan = plan
        self._recent = steering.Average(steering.RECENT_S)
        self._slow = steering.Average(steering.SLOW_S)
        self._observed_wall_s = 0.0
        self._decision: int | None = None
        for half_hour in history.half_hours[-HORIZON:]:
            self._slow.add(half_hour.load_kw, HALF_HOUR_S)

    @property
    def plan(self) -> Plan | None:
        return self._plan

    @property
    def recent_load_kw(self) -> float | None:
        return self._recent.value_kw

    def adopt(self, plan: Plan) -> None:
        self._plan, self._decision = plan, None

    def observe(
        self, wall_s: float, load_kw: float | None, energy_kwh: float | None, grid_kw: float | None
    ) -> None:
        """Readings that have stood since the previous call."""
        elapsed_s = wall_s - self._observed_wall_s
        duration_s = elapsed_s if 0 < elapsed_s <= _LONGEST_TICK_S else 0.0
        self._observed_wall_s, self.energy_kwh = wall_s, energy_kwh
        self.history.add(wall_s, duration_s, load_kw, grid_kw)
        if load_kw is not None:
            self._recent.add(load_kw, duration_s)
            self._slow.add(load_kw, duration_s)

    def target_kw(self, wall_s: float, load_kw: float | None, energy_kwh: float | None) -> float | None:
        """None only with no plan, no history and no reading."""
        decision = int(wall_s // steering.DECISION_S)
        if decision != self._decision:
            recent_kw = load_kw if self._recent.value_kw is None else self._recent.value_kw
            self.level_kw = self._decide(wall_s, recent_kw, energy_kwh)
            # A decision made blind is made again as soon as there are readings.
            self._decision = None if recent_kw is None or energy_kwh is None else decision
        return self.level_kw

    def scheduled_kw(self, wall_s: float) -> list[float]:
        """The rest of the plan, its current half-hour as steered."""
        planned_kw = [half_hour.grid_kw for half_hour in self._plan.remaining(wall_s)] if self._plan else []
        if planned_kw and self.level_kw is not None and self._decision == wall_s // steering.DECISION_S:
            planned_kw[0] = self.level_kw
        return planned_kw

    def _decide(self, wall_s: float, recent_kw: float | None, energy_kwh: float | None) -> float | None:
        planned = self._plan.remaining(wall_s) if self._plan else []
        self.follows_plan = bool(planned)
        slow_kw = recent_kw if self._slow.value_kw is None else self._slow.value_kw
        if planned:
            wanted_kw = planned[0].grid_kw
        elif slow_kw is not None:
            step_kw = steering.step_kw(self.site) / 2
            wanted_kw = step_kw * round(steering.fallback_kw(self.site, slow_kw, energy_kwh) / step_kw)
        else:
            return None
        if recent_kw is not None and energy_kwh is not None:
            wanted_kw = steering.steered_kw(self.site, wanted_kw, recent_kw, energy_kwh)
        if recent_kw is not None:
            wanted_kw = steering.attainable_kw(self.site, wanted_kw, recent_kw)
        least_kw, most_kw = self.site.grid_range_kw
        return min(max(wanted_kw, least_kw), most_kw)


def pose_problem(
    site: Premises,
    tariff: Tariff,
    history: Sequence[HalfHour],
    *,
    wall_s: float,
    zone: dt.tzinfo | None,
    energy_kwh: float,
    privacy_weight: float,
    recent_load_kw: float | None = None,
    current_grid_kw: float | None = None,
) -> Problem:
    """Takes milliseconds: not for the tick."""
    history = history[-MAX_HALF_HOURS:]
    expected = forecast(history, half_hour_start_s(wall_s), zone, recent_load_kw)
    import_price, export_price = tariff.means(horizon_edges_s(wall_s))
    pairs = [(past.load_kw, past.grid_kw) for past in history if past.grid_kw is not None]
    margin_kwh = steering.edge_kwh(site) + _MARGIN_H * expected.error_kw
    return Problem(
        site=site,
        wall_s=wall_s,
        energy_kwh=energy_kwh,
        forecast_kw=expected.load_kw.tolist(),
        import_price=import_price.tolist(),
        export_price=export_price.tolist(),
        privacy_weight=privacy_weight,
        margin_kwh=min(margin_kwh, _MOST_MARGIN * site.usable_kwh),
        current_grid_kw=current_grid_kw,
        past_load_kw=[load_kw for load_kw, _ in pairs],
        past_grid_kw=[grid_kw for _, grid_kw in pairs],
    )
