"""What a backtest's meter gave away: the page's own count, and an attack where scikit-learn is installed."""

from typing import NamedTuple

import numpy as np

from hil_controller.control.law import SLOW_METER_S, Floats
from hil_controller.files.stamps import DAY_S
from hil_controller.files.zones import to_clock
from hil_controller.home.cover import Cause, Cover, Tally
from hil_controller.lab.attacks import consumption, learning
from hil_controller.lab.attacks.readings import Readings, Scores
from hil_controller.lab.backtest.case import Case, Trace
from hil_controller.lab.fleet.leakage import block_means

_AT_END_KWH = 1e-6


class Exposure(NamedTuple):
    interval_s: float  # at which readings were counted: the meter's, or the data's if that is longer
    tally: Tally
    attack_step_s: int
    revealed: dict[str, Scores]  # by meter; empty if the attack could not be run
    why_no_attack: str | None
    is_rough: bool


def expose(case: Case, ours: Trace, own_mode: Trace) -> Exposure:
    run, interval_s = case.run, case.premises.meter_interval_s
    # Readings finer than the data's rows would only repeat them, and so seem hidden.
    if interval_s >= SLOW_METER_S:
        interval_s = max(interval_s, run.row_s)
    step_s = round(run.row_s * np.ceil(max(interval_s, SLOW_METER_S) / run.row_s))
    why = None
    if not learning.is_installed():
        why = 'it needs the lab extra: pip install ".[lab]"'
    elif case.days < consumption.LEAST_DAYS:
        why = f"it needs {consumption.LEAST_DAYS} days of readings"
    elif run.solar_kw is None and np.nanmin(run.load_kw) < 0:
        why = "it needs the solar power as a column, to tell the household's use from the sunshine"
    elif step_s > 3 * 3600:
        why = "the readings are too far apart"
    meters: dict[str, tuple[Floats | float, Floats | None]] = {
        "no_battery": (0.0, None),
        "own_mode": (own_mode.battery_kw, None),
        "ours": (ours.battery_kw, levels_of(case, ours)),
    }
    revealed = {}
    if not why:
        readings = {name: readings_of(case, *each, step_s) for name, each in meters.items()}
        attack = consumption.attack_on(readings["no_battery"])
        revealed = {name: attack(each.meter_kw, each.level_kw) for name, each in readings.items()}
    return Exposure(
        interval_s,
        _tally(case, ours, own_mode, interval_s),
        step_s,
        revealed,
        why,
        case.days < consumption.LONG_DAYS,
    )


def levels_of(case: Case, trace: Trace) -> Floats | None:
    """The level that was aimed at in each step. None for a rival, which has no aims."""
    if not trace.aims:
        return None
    levels_kw = np.zeros(len(case.run.load_kw))
    levels_kw[case.is_known] = [aim.level_kw for aim in trace.aims]
    return levels_kw


def readings_of(case: Case, battery_kw: Floats | float, level_kw: Floats | None, step_s: int) -> Readings:
    """A reading with a gap takes the run's mean for all that it shows, and so tells nothing either way."""
    run, count = case.run, round(step_s / case.run.step_s)
    solar_kw = np.zeros(len(run.load_kw)) if run.solar_kw is None else np.nan_to_num(run.solar_kw)
    rows_kw = np.array(
        [
            run.load_kw + solar_kw,
            solar_kw,
            run.load_kw + battery_kw,
            run.load_kw * 0 + (0.0 if level_kw is None else level_kw),
        ]
    )
    rows_kw = block_means(rows_kw, count)
    rows_kw[:, np.isnan(rows_kw[0])] = np.nanmean(rows_kw, axis=1, keepdims=True)
    clock_s = float(to_clock(np.array([run.start_wall_s]), case.planner.zone)[0]) % (7 * DAY_S)
    return Readings(
        step_s, rows_kw[0], rows_kw[1], rows_kw[2], None if level_kw is None else rows_kw[3], clock_s
    )


def _tally(case: Case, ours: Trace, own_mode: Trace, interval_s: float) -> Tally:
    if interval_s < SLOW_METER_S:
        return Tally()
    run, premises, cover, ended = case.run, case.premises, Cover(interval_s), []
    columns = run.edges_s[:-1], run.load_kw, ours.battery_kw, ours.energy_kwh, own_mode.battery_kw
    rows = np.array(columns).T[case.is_known].tolist()
    for (wall_s, load_kw, battery_kw, energy_kwh, own_kw), aim in zip(rows, ours.aims, strict=True):
        wanted_kw = aim.level_kw - load_kw
        cause: Cause = "power"
        if aim.bounded_kw(wanted_kw, load_kw, premises.grid_range_kw) != wanted_kw:
            cause = "cost"
        elif wanted_kw < 0 and energy_kwh < premises.min_energy_kwh + _AT_END_KWH:
            cause = "empty"
        elif wanted_kw > 0 and energy_kwh > premises.max_energy_kwh - _AT_END_KWH:
            cause = "full"
        elif wanted_kw > 0 and not premises.grid_charging and aim.level_kw > 0:
            cause = "cost"
        ended.append(
            cover.add(wall_s, run.step_s, aim.level_kw, load_kw + battery_kw, cause, load_kw + own_kw)
        )
    return Tally.total(filter(None, ended))
