"""Attacks on a meter that is read often: when one appliance runs, and when any is switched."""

import numpy as np

from hil_controller.control.law import Floats
from hil_controller.lab.attacks.learning import Mask, rank, share_found
from hil_controller.lab.attacks.readings import Readings, Scores, around, means_about, nearest_changes
from hil_controller.lab.fleet.leakage import STEP_KW, steps_recovered_percent

ON_KW = 1.0

_WINDOW = 21
_LONGER = [10, 30, 60, 180]


def appliance_f1(readings: Readings, appliance_kw: Floats) -> Scores:
    """For readings a minute apart. Taught alternate days."""
    is_on, taught = appliance_kw > ON_KW, readings.day % 2 == 0

    def f1(*columns: Floats) -> float:
        return share_found(rank(np.column_stack(columns), is_on, taught), is_on[~taught])

    meter_kw, level_kw = readings.meter_kw, readings.level_kw
    shape = _shape(meter_kw, _WINDOW)
    # A long run drains the battery, and the level answers within the hour.
    more = shape, meter_kw, means_about(meter_kw, _LONGER), nearest_changes(meter_kw, STEP_KW / 2)
    handed = (
        None
        if level_kw is None
        else f1(*more, around(meter_kw - level_kw, _WINDOW), nearest_changes(level_kw, 0.0))
    )
    return Scores(f1(shape), f1(*more), handed)


def steps_recovered(readings: Readings) -> Scores:
    """The share of the load's steps that are found with the right sign. Needs two days."""
    days = readings.day[-1] + 1
    changes_kw = np.diff(readings.use_kw, prepend=readings.use_kw[0])
    taught = readings.day % 2 == 0

    def by_filter(signal_kw: Floats) -> float:
        by_day = (kw[: len(kw) // days * days].reshape(days, -1) for kw in (readings.use_kw, signal_kw))
        return (steps_recovered_percent(*by_day) or 0.0) / 100

    def by_trees(*columns: Floats) -> float:
        features = np.column_stack(columns)
        events: list[Mask] = [changes_kw > STEP_KW, changes_kw < -STEP_KW]
        scores = np.concatenate([rank(features, is_event, taught) for is_event in events])
        return share_found(scores, np.concatenate([is_event[~taught] for is_event in events]))

    meter_kw, level_kw = readings.meter_kw, readings.level_kw
    shape = _shape(meter_kw, 9)
    weather = [around(np.diff(readings.solar_kw, prepend=0.0), 3)] if readings.solar_kw.any() else []
    # Without the levels, a running median is the nearest thing to them.
    standard = max(by_filter(meter_kw), by_filter(meter_kw - np.median(around(meter_kw, _WINDOW), axis=1)))
    handed = None
    if level_kw is not None:
        handed = max(
            by_filter(meter_kw - level_kw), by_trees(shape, around(meter_kw - level_kw, 9), *weather)
        )
    return Scores(standard, by_trees(shape, *weather), handed)


def _shape(meter_kw: Floats, count: int) -> Floats:
    """The nearest readings less their median, and their changes."""
    nearest_kw = around(meter_kw, count)
    return np.hstack([nearest_kw - np.median(nearest_kw, axis=1, keepdims=True), np.diff(nearest_kw)])
