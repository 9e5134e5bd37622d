"""The next day's net load as scenarios: one expectation, plus each past day's error in turn.

Errors replayed whole keep what quantiles lose: that a dull morning goes with a dull afternoon.
"""

import datetime as dt

import numpy as np

from hil_controller.control.law import Floats
from hil_controller.files.zones import to_clock
from hil_controller.planning.history import LOAD, SOLAR, START
from hil_controller.planning.problem import HALF_HOUR_S, HORIZON, horizon_edges_s

TYPICAL_LOAD_KW = 0.5  # assumed until the home has shown its own

_HALF_WEIGHT_DAYS = 5.0  # a day this far off counts half, and one twice as far a third
_OTHER_DAY_TYPE_WEIGHT = 0.4
_SAME_WEEKDAY_WEIGHT = 2.0
_NEIGHBOUR_WEIGHT = 0.3
_OVERALL_MEAN_WEIGHT = 1e-3  # stands in for a time of day that has never been seen
# The departures from the usual day that foretell the next: their means over so many half-hours.
_LOAD_WINDOWS = (1, 4, 16, 48, 144)
_SOLAR_WINDOWS = (1, 4, 48, 144)
_DAWN = 5e-4  # the squared share of noon's sun at which the sky begins to tell
_RIDGE = 0.05 * (1 + np.arange(HORIZON) / 8)
_PRIOR_HALF_HOURS = 2 * HORIZON  # the weight of the belief that a departure fades by a quarter each half-hour
_DOUBT = 0.6  # shrinks an effect for which the history holds little evidence
_PERSISTENCE = 0.75
_KNOWN_SHARE = 0.75
_FEWEST_SCENARIOS, _MOST_SCENARIOS = 9, 27
_UNKNOWN_SPREAD = 0.6  # of the load, either way, in the scenarios that make up for a short history


def scenarios_kw(
    past: Floats, wall_s: float, zone: dt.tzinfo | None, recent_kw: float | None = None
) -> Floats:
    """One row a scenario, of 48 half-hours from the one that holds `wall_s`. `past` is `History.table`."""
    edges_s = horizon_edges_s(wall_s)
    if recent_kw is not None and edges_s[0] - HALF_HOUR_S not in past[:, START]:
        latest = np.full(past.shape[1], np.nan)
        latest[[START, LOAD]] = edges_s[0] - HALF_HOUR_S, recent_kw
        past = np.vstack([past, latest])
    calendar = _Calendar(past[:, START], edges_s, zone)
    load_kw, solar_kw = calendar.by_day(past[:, LOAD]), calendar.by_day(past[:, SOLAR])
    if np.isnan(load_kw).all():
        rows_kw = np.full((1, HORIZON), TYPICAL_LOAD_KW)
    elif _knows_solar(past):
        rows_kw = np.maximum(_paths_kw(load_kw + solar_kw, calendar, is_solar=False), 0.0)
        ceiling_kw = np.roll(np.nan_to_num(solar_kw).max(axis=0), -calendar.now)
        rows_kw -= np.clip(_paths_kw(solar_kw, calendar, is_solar=True), 0.0, 1.05 * ceiling_kw)
    else:
        rows_kw = np.maximum(_paths_kw(load_kw, calendar, is_solar=False), np.nanmin(load_kw))
    if (lacking := _FEWEST_SCENARIOS - len(rows_kw)) > 1:
        mean_kw = rows_kw.mean(axis=0)
        spread_kw = _UNKNOWN_SPREAD * np.maximum(np.abs(mean_kw), np.abs(mean_kw).mean() / 2)
        rows_kw = np.vstack([rows_kw, mean_kw + np.linspace(-1, 1, lacking)[:, None] * spread_kw])
    if len(rows_kw) > _MOST_SCENARIOS:
        ranks = (2 * np.arange(_MOST_SCENARIOS) + 1) * len(rows_kw) // (2 * _MOST_SCENARIOS)
        rows_kw = rows_kw[np.argsort(rows_kw.sum(axis=1))[ranks]]
    return rows_kw[:, calendar.ahead]


def _knows_solar(past: Floats) -> bool:
    """A week of it tells more than four of the net load. A source that has failed tells nothing."""
    is_known = ~np.isnan(past[:, SOLAR])
    enough = min(7 * HORIZON, _KNOWN_SHARE * len(past))
    return bool(is_known.sum() >= enough and is_known[-HORIZON:].mean() >= _KNOWN_SHARE)


class _Calendar:
    """Places half-hours by the local clock, which habits follow, in a table of days ending with tomorrow.

    Days with no record are left out, so a seed file from last year or a month's outage is not forgotten.
    """

    def __init__(self, starts_s: Floats, edges_s: Floats, zone: dt.tzinfo | None) -> None:
        clock = to_clock(np.append(starts_s, edges_s[:-1]), zone).astype(np.int64) // HALF_HOUR_S
        past, coming = clock[: len(starts_s)], clock[len(starts_s) :]
        today, slot = divmod(int(coming[0]), HORIZON)
        days = past // HORIZON
        self._is_past = (days != today) | (past < coming[0])
        earlier = np.unique(days[days != today])
        rows = np.where(days == today, len(earlier), np.searchsorted(earlier, days))
        self._places = (rows * HORIZON + past % HORIZON)[self._is_past]
        self.weekdays = (np.append(earlier, [today, today + 1]) + dt.date(1970, 1, 1).weekday()) % 7
        self.now = len(earlier) * HORIZON + slot
        self.ahead = (coming - coming[0]) % HORIZON  # not 0 to 47 where the clocks change

    def by_day(self, values: Floats) -> Floats:
        table = np.full(len(self.weekdays) * HORIZON, np.nan)
        table[self._places] = values[self._is_past]
        return table.reshape(-1, HORIZON)


def _paths_kw(days_kw: Floats, calendar: _Calendar, *, is_solar: bool) -> Floats:
    now, usual_kw = calendar.now, _usual_kw(days_kw, calendar.weekdays, is_solar)
    departures_kw = (days_kw - usual_kw).ravel()[:now]
    is_known = ~np.isnan(departures_kw)
    departures_kw = np.where(is_known, departures_kw, 0.0)
    # Clouds take a share of the sun, so solar departs in proportion to what is usual at that time of day.
    shape = np.maximum(usual_kw[-2], 0.0) / max(usual_kw[-2].max(), 1e-6) if is_solar else np.ones(HORIZON)
    scale = np.tile(shape, len(days_kw))
    weighted_kw, weights = scale[:now] * departures_kw, scale[:now] ** 2 * is_known
    windows = _SOLAR_WINDOWS if is_solar else _LOAD_WINDOWS
    signs_kw = _window_means(weighted_kw, weights, windows)
    effects = (
        _fit(signs_kw[:-1] * is_known[:, None], departures_kw, shape, windows)
        * scale[now : now + HORIZON, None]
    )
    expected_kw: Floats = usual_kw.ravel()[now : now + HORIZON] + effects @ signs_kw[now]
    origins = np.arange(now % HORIZON, now - HORIZON + 1, HORIZON)
    days_after = origins[:, None] + np.arange(HORIZON)
    whole = is_known[days_after].mean(axis=1) >= _KNOWN_SHARE
    if not whole.any():
        return expected_kw[None]
    errors_kw = (departures_kw[days_after] - signs_kw[origins] @ effects.T) * is_known[days_after]
    return np.asarray(expected_kw + errors_kw[whole])


def _usual_kw(days_kw: Floats, weekdays: Floats, is_solar: bool) -> Floats:
    """Each day as the others would have it, so that its departure is a true error."""
    apart = np.abs(np.subtract.outer(*2 * [np.arange(len(days_kw))]))
    weight = np.where(apart, 1.0, _OVERALL_MEAN_WEIGHT) / (1 + apart / _HALF_WEIGHT_DAYS)
    if not is_solar:
        weight *= np.where(np.equal.outer(weekdays >= 5, weekdays >= 5), 1.0, _OTHER_DAY_TYPE_WEIGHT)
        weight *= np.where(np.equal.outer(weekdays, weekdays), _SAME_WEEKDAY_WEIGHT, 1.0)
    is_known = ~np.isnan(days_kw)
    sums = weight @ np.array([np.where(is_known, days_kw, 0.0), is_known])
    if not is_solar:
        sums += _NEIGHBOUR_WEIGHT * (np.roll(sums, 1, axis=2) + np.roll(sums, -1, axis=2))
    overall_kw = 0.0 if is_solar else days_kw[is_known].mean()
    least = _OVERALL_MEAN_WEIGHT**2
    return np.asarray((sums[0] + least * overall_kw) / (sums[1] + least))


def _window_means(weighted_kw: Floats, weights: Floats, windows: tuple[int, ...]) -> Floats:
    """Row t holds the means over each window that ends just before half-hour t."""
    totals = np.zeros((2, len(weights) + 1))
    np.cumsum([weighted_kw, weights], axis=1, out=totals[:, 1:])
    sums = np.repeat(totals[None], len(windows), axis=0)
    for row, window in zip(sums, windows, strict=True):
        row[:, window:] -= totals[:, :-window]
    return np.asarray(sums[:, 0] / (sums[:, 1] + _DAWN)).T


def _fit(signs_kw: Floats, departures_kw: Floats, shape: Floats, windows: tuple[int, ...]) -> Floats:
    """For each half-hour ahead, how much of each window's departure it keeps: a ridge regression."""
    weighted_kw = departures_kw * np.resize(shape, len(departures_kw))
    count, cases = signs_kw.shape[1], len(weighted_kw) - HORIZON + 1
    prior = np.zeros((HORIZON, count))
    prior[:, 0] = _PERSISTENCE ** np.arange(1, HORIZON + 1)
    if cases < 1:
        return prior
    days_kw = np.zeros((-(-cases // HORIZON), HORIZON, count))
    days_kw.reshape(-1, count)[:cases] = signs_kw[:cases]
    products = (days_kw.transpose(1, 2, 0) @ days_kw.transpose(1, 0, 2)).reshape(HORIZON, -1)
    later = np.add.outer(*2 * [np.arange(HORIZON)]) % HORIZON
    normal = (shape[later] ** 2 @ products).reshape(HORIZON, count, count)
    moments = np.transpose([np.correlate(weighted_kw, sign_kw) for sign_kw in signs_kw[:cases].T])
    sizes = normal.diagonal(axis1=1, axis2=2) + 1e-9
    fitted = np.linalg.solve(normal + np.eye(count) * (sizes * _RIDGE[:, None])[:, None], moments[..., None])[
        ..., 0
    ]
    independent = cases / np.minimum(np.maximum.outer(np.arange(1, HORIZON + 1), windows), HORIZON)
    evidence = independent * fitted**2 * sizes / (departures_kw @ departures_kw + 1e-9)
    ridge = _RIDGE[:, None] + _DOUBT / (evidence + 1e-3)
    fitted = np.linalg.solve(normal + np.eye(count) * (sizes * ridge)[:, None], moments[..., None])[..., 0]
    return np.asarray(fitted + (prior - fitted) / (1 + (cases / _PRIOR_HALF_HOURS) ** 2))
