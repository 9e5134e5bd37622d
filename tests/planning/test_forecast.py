import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from hil_controller.planning.forecast import scenarios_kw
from hil_controller.planning.history import HalfHour, History
from tests.support.homes import HOURS, SUN_KW, USE_KW, days_kw
from tests.support.planning import MIDNIGHT_S


def forecast_kw(load_kw, solar_kw=None, first_s=MIDNIGHT_S, zone=dt.UTC, recent_kw=None):
    starts_s = [first_s + 1800 * index for index in range(len(load_kw))]
    solar = None if solar_kw is None else dict(zip(starts_s, solar_kw, strict=True))
    history = History(map(HalfHour, starts_s, load_kw), solar)
    return scenarios_kw(history.table, first_s + 1800 * len(load_kw), zone, recent_kw)


def test_with_no_history_it_is_a_typical_load_with_a_wide_spread():
    loads_kw = forecast_kw([])
    assert loads_kw.mean(axis=0) == pytest.approx(0.5)
    assert (loads_kw.min(), loads_kw.max()) == pytest.approx((0.2, 0.8))


def test_the_spread_holds_what_then_happens_about_as_often_as_it_claims():
    dice = np.random.default_rng(0)
    load_kw, inside = days_kw(80, dice.uniform(0.1, 1, 80)), []
    for day in range(40, 80):
        low_kw, high_kw = np.quantile(forecast_kw(load_kw[: 48 * day]), [0.1, 0.9], axis=0)
        actual_kw = load_kw[48 * day : 48 * day + 48]
        inside.append((low_kw <= actual_kw) & (actual_kw <= high_kw))
    assert 0.7 < np.mean(inside) < 0.85


def test_a_dull_morning_foretells_a_dull_afternoon_and_better_so_where_solar_is_known():
    dice = np.random.default_rng(1)
    solar_kw = np.ravel(np.append(dice.uniform(0.1, 1, 40), 0.1)[:, None] * SUN_KW)[: 40 * 48 + 19]
    load_kw = days_kw(41, sun=0)[: len(solar_kw)] - solar_kw
    noon_kw = USE_KW[24] - 0.1 * SUN_KW[24]
    net_kw, apart_kw = (forecast_kw(load_kw, known)[:, 24 - 19].mean() for known in (None, solar_kw))
    usual_kw = load_kw[24::48].mean()
    assert abs(apart_kw - noon_kw) < abs(net_kw - noon_kw) / 2
    assert abs(net_kw - noon_kw) < 0.8 * abs(usual_kw - noon_kw)


def test_it_learns_weekends():
    weekend = np.isin((np.arange(57) + 4) % 7, (5, 6))  # the first day is a Friday
    load_kw = np.ravel(0.4 + weekend[:, None] * (HOURS > 18))
    friday_kw, saturday_kw = (forecast_kw(load_kw[: 48 * days])[:, 40].mean() for days in (56, 57))
    assert saturday_kw > friday_kw + 0.3


@pytest.mark.parametrize(("day", "breakfast"), [("2026-03-29", 10), ("2026-06-01", 12), ("2026-10-25", 14)])
def test_habits_follow_the_local_clock(day, breakfast):
    zone = ZoneInfo("Europe/Zurich")
    first_s = int(dt.datetime.fromisoformat(day).replace(tzinfo=zone).timestamp()) - 14 * 86_400
    loads_kw = forecast_kw(np.tile(3.0 * (np.arange(48) == 12), 14), first_s=first_s, zone=zone)
    assert loads_kw.mean(axis=0).argmax() == breakfast


def test_a_solar_source_that_has_failed_is_not_taken_for_darkness():
    solar_kw = np.tile(SUN_KW, 21)
    load_kw = 0.4 - solar_kw
    solar_kw[-96:] = np.nan
    assert forecast_kw(load_kw, solar_kw)[:, 24].mean() == pytest.approx(0.4 - SUN_KW[24], abs=0.1)
