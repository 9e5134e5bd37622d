"""From a request to a policy, and to a plan that shows where it leads."""

from statistics import fmean

import numpy as np
from msgspec import structs

from hil_controller.control.law import Floats
from hil_controller.planning.forecast import scenarios_kw
from hil_controller.planning.outlook import Outlook
from hil_controller.planning.plans import (
    HALF_HOUR_S,
    HORIZON,
    Plan,
    PlannedHalfHour,
    Request,
    half_hour_start_s,
    horizon_edges_s,
)
from hil_controller.planning.policy.horizon import Horizon
from hil_controller.planning.policy.ladder import plan_ladder
from hil_controller.planning.policy.thresholds import plan_thresholds, worth_after_a_day
from hil_controller.planning.rules import Policy, Timetable


def forecast_kw(request: Request) -> Floats:
    """One row a scenario. It depends on neither the weight nor the battery."""
    return scenarios_kw(
        request.history, request.wall_s, request.zone, request.recent_load_kw, request.sunshine
    )


def make_policy(request: Request, loads_kw: Floats) -> Policy:
    """All that a home needs in order to act."""
    if request.method == "mdpc":
        policy: Policy = _timetable(request)
    elif request.privacy_weight > 0 or request.premises.service_kw > 0:
        policy = plan_ladder(Horizon.of(request, loads_kw), request.privacy_weight, request.history)
    else:
        policy = plan_thresholds(Horizon.of(request, loads_kw))
    return structs.replace(policy, is_guess=len(request.history) < HORIZON)


def make_plan(request: Request) -> Plan:
    """The policy, with what an owner wants to know of it."""
    loads_kw = forecast_kw(request)
    outlook, worth_of = Outlook(request), worth_after_a_day(Horizon.of(request, loads_kw))

    def costs(policy: Policy | None, privacy_weight: float) -> tuple[float, float]:
        """The whole, and the wear within it."""
        courses = [outlook.follow(policy, load_kw) for load_kw in loads_kw]
        wear = fmean(course.wear for course in courses)
        bill = fmean(course.bill + outlook.mask_cost(course, privacy_weight) for course in courses)
        energies_kwh = np.array([request.energy_kwh, *(course.energy_kwh[-1] for course in courses)])
        at_start, *at_end = worth_of(energies_kwh).tolist()
        return bill + wear + at_start - fmean(at_end), wear

    policy, frank = make_policy(request, loads_kw), structs.replace(request, privacy_weight=0.0)
    expected_cost, wear_cost = costs(policy, request.privacy_weight)
    least_cost = costs(make_policy(frank, loads_kw), 0.0)[0] if request.privacy_weight else expected_cost
    return Plan(
        made_wall_s=request.wall_s,
        privacy_weight=request.privacy_weight,
        half_hours=_half_hours(request, outlook, policy, loads_kw.mean(axis=0)),
        expected_cost=expected_cost,
        wear_cost=wear_cost,
        cost_without_battery=fmean(outlook.bill_without_battery(load_kw) for load_kw in loads_kw),
        privacy_cost=max(expected_cost - least_cost, 0.0),
        cost_in_own_mode=costs(None, 0.0)[0],
        policy=policy,
    )


def _timetable(request: Request) -> Timetable:
    # Only this method needs scipy, which takes longer to load than a policy takes to plan.
    from hil_controller.planning.mdpc.day_ahead import pose_day_ahead
    from hil_controller.planning.mdpc.solver import solve

    levels_kw = solve(pose_day_ahead(request)).grid_kw.round(5) + 0.0
    return Timetable(
        start_wall_s=half_hour_start_s(request.wall_s), step_s=HALF_HOUR_S, levels_kw=levels_kw.tolist()
    )


def _half_hours(request: Request, outlook: Outlook, policy: Policy, load_kw: Floats) -> list[PlannedHalfHour]:
    course = outlook.follow(policy, load_kw)
    firsts = np.searchsorted(course.half_hour, np.arange(HORIZON))
    columns = {
        "start_wall_s": horizon_edges_s(request.wall_s)[:-1],
        "grid_kw": np.add.reduceat(course.grid_kw * course.hours, firsts)
        / np.add.reduceat(course.hours, firsts),
        "level_kw": course.level_kw[firsts],
        "forecast_kw": load_kw,
        "soc_fraction": course.energy_kwh[np.append(firsts[1:], 0) - 1] / request.premises.capacity_kwh,
        "import_price": request.half_hourly_prices[0],
        "export_price": request.half_hourly_prices[1],
    }
    rows = (np.array(list(columns.values())).round(5) + 0.0).T.tolist()  # the sum turns -0.0 into 0.0
    return [PlannedHalfHour(**dict(zip(columns, row, strict=True))) for row in rows]
