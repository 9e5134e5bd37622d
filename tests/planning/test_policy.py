"""What an owner sees of the default planner, over whole days."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

from hil_controller.files import Series
from hil_controller.lab.backtest import rivals
from hil_controller.planning.aim import answer
from hil_controller.planning.follower import Follower
from hil_controller.planning.history import History
from hil_controller.planning.planner import forecast_kw, make_plan, make_policy
from hil_controller.planning.settings import TariffPeriod, TariffSettings
from hil_controller.planning.tariff import Tariff
from tests.support.homes import FLAT, HOURS, TWO_TIERS, between, case_of, days_kw, live, request_of
from tests.support.planning import MIDNIGHT_S, PREMISES

MIXED_SUN = np.tile([1.0, 0.2, 0.7, 0.9, 0.1, 0.5, 1.0], 4)


def sold_kwh(trace, grid_kw):
    return np.minimum(-trace.battery_kw, -grid_kw).clip(0).sum() / 12


def cost(case, trace):
    return case.costs(trace).sum()


@pytest.mark.parametrize("tariff", [FLAT, TWO_TIERS])
def test_a_dull_day_after_sunny_weeks_sells_nothing_from_the_battery(tariff):
    assert sold_kwh(*live(case_of(days_kw(28), days_kw(1, sun=0.05), tariff))) == 0


@pytest.mark.parametrize("weight", [0, 5])
@pytest.mark.parametrize("enabled", [True, False])
def test_a_first_day_neither_sells_from_the_battery_nor_buys_beside_a_surplus(weight, enabled):
    case = case_of([], days_kw(1))
    trace, grid_kw = live(replace(case, planner=structs.replace(case.planner, enabled=enabled)), weight)
    assert sold_kwh(trace, grid_kw) == 0
    assert grid_kw[case.run.load_kw < 0].max() == 0


@pytest.mark.parametrize("is_habit", [True, False])
def test_a_car_in_the_cheap_window_does_not_drain_the_battery_and_it_ends_full(is_habit):
    car_kw = 7.0 * ((HOURS > 1) & (HOURS < 5))
    past_kw = days_kw(28, sun=0) + is_habit * np.tile(car_kw, 28)
    trace, _ = live(case_of(past_kw, days_kw(1, sun=0, seed=1) + car_kw))
    assert trace.battery_kw[between(0, 7)].min() >= 0
    assert trace.energy_kwh[between(0, 7)][-1] == pytest.approx(PREMISES.max_energy_kwh, abs=0.07)


@pytest.mark.parametrize(("weight", "most_kw"), [(0, 0.0), (5, 0.7)])
@pytest.mark.parametrize("floor_kwh", [0.3, 1.3])
def test_a_charge_corrected_to_six_percent_is_not_refilled_at_the_peak_price(weight, most_kw, floor_kwh):
    case = case_of(np.append(days_kw(28, sun=0.3), days_kw(1, sun=0.3)[:36]), [], min_energy_kwh=floor_kwh)
    case = replace(case, past=replace(case.past, start_wall_s=case.past.start_wall_s + 18 * 3600))
    follower = Follower(case.premises, case.tariff, case.history(), weight)
    wall_s, energy_kwh = MIDNIGHT_S + 18 * 3600, 0.06 * 6.4
    request = follower.request(case.planner, wall_s, energy_kwh)
    follower.adopt(make_policy(request, forecast_kw(request)))
    assert answer(case.premises, follower.aim(wall_s, 1.2, energy_kwh), 1.2, energy_kwh, 1 / 12)[0] <= most_kw


def test_a_backup_reserve_that_was_used_is_refilled_in_the_cheap_window():
    case = case_of(days_kw(14, sun=0), [], min_energy_kwh=3.0, wear_cost_per_kwh=1.0)
    request = request_of(case, weight=0, hour=12, energy_kwh=0.5)
    socs = [half_hour.soc_fraction for half_hour in make_plan(request).half_hours]
    assert (socs[19], socs[37]) == pytest.approx((0.5 / 6.4, 3.0 / 6.4), abs=0.002)


def hourly_prices(values):
    starts_s = MIDNIGHT_S + 3600.0 * np.arange(len(values))
    return Tariff(FLAT, dt.UTC, Series(starts_s, starts_s + 3600, np.array(values), True, starts_s))


@pytest.mark.parametrize("weight", [0, 5])
def test_nothing_depends_on_the_future(weight):
    """Loads differ from 15:00, and tomorrow's prices differ, which come out at 16:00."""
    dice, past_kw, today_kw = np.random.default_rng(0), days_kw(14, sun=0.3), days_kw(1, sun=0.3)
    today = dice.uniform(0.1, 0.4, 24)
    one, other = (
        live(
            case_of(
                past_kw, np.append(today_kw[:30], [later_kw] * 10), hourly_prices([*today, *[price] * 24])
            ),
            weight,
        )[0]
        for later_kw, price in ((0.2, 0.01), (3.0, 5.0))
    )
    assert one.battery_kw[between(0, 15)].tolist() == other.battery_kw[between(0, 15)].tolist()
    assert one.energy_kwh[-1] != other.energy_kwh[-1]


def test_tomorrows_prices_act_from_the_hour_that_they_are_published():
    cheap, dear = (
        live(case_of(days_kw(14, sun=0), days_kw(1, sun=0), hourly_prices([0.3] * 24 + [price] * 24)))[0]
        for price in (0.3, 2.0)
    )
    assert cheap.battery_kw[between(0, 16)].tolist() == dear.battery_kw[between(0, 16)].tolist()
    assert dear.energy_kwh[-1] > cheap.energy_kwh[-1] + 5


def test_on_a_flat_tariff_cost_alone_is_own_mode():
    case = case_of(days_kw(28, MIXED_SUN), days_kw(3, MIXED_SUN[:3], seed=1), FLAT)
    assert live(case)[0].battery_kw == pytest.approx(rivals.own_mode(case).battery_kw)


def test_on_two_tiers_it_goes_most_of_the_way_from_own_mode_to_foresight_in_a_dull_season():
    case = case_of(days_kw(28, MIXED_SUN / 3), days_kw(4, MIXED_SUN[:4] / 3, seed=1))
    own, ours, best = (
        cost(case, each) for each in (rivals.own_mode(case), live(case)[0], rivals.foresight(case))
    )
    assert 0.7 < (own - ours) / (own - best) <= 1


@pytest.mark.parametrize("weight", [0, 5])
def test_one_cheap_quarter_hour_is_used_and_the_dear_one_beside_it_is_not(weight):
    periods = (
        TariffPeriod(start="03:00", end="03:15", import_price=0.55),
        TariffPeriod(start="03:15", end="03:30", import_price=-0.2),
    )
    case = case_of(days_kw(14, sun=0), days_kw(1, sun=0)[:8], TariffSettings(periods=periods))
    trace, grid_kw = live(case, weight)
    assert grid_kw[between(3, 3.25)].max() <= 0.25
    assert trace.battery_kw[between(3.25, 3.5)].min() > 2


def test_it_sells_from_the_battery_where_that_pays():
    tariff = structs.replace(
        FLAT, periods=(TariffPeriod(start="18:00", end="19:00", import_price=0.9, export_price=0.8),)
    )
    trace, grid_kw = live(case_of(days_kw(14), days_kw(1), tariff))
    assert trace.battery_kw[between(18, 19)] == pytest.approx(-3.3)
    assert sold_kwh(trace, grid_kw) == pytest.approx(-grid_kw[between(18, 19)].sum() / 12)


def test_with_a_weight_the_meter_holds_a_few_levels_that_seldom_change_and_zero_most_of_all():
    case = case_of(days_kw(28, MIXED_SUN), days_kw(3, MIXED_SUN[:3], seed=1), FLAT)
    trace, _ = live(case, 5)
    held_kw = trace.level_kw[~np.isnan(trace.level_kw)]
    assert len(held_kw) > 0.97 * len(trace.level_kw)
    assert np.count_nonzero(np.diff(held_kw)) <= 3 * 12
    assert np.mean(held_kw == 0) > 0.5
    bare, own = cost(case, rivals.without_battery(case)), cost(case, rivals.own_mode(case))
    assert (bare - cost(case, trace)) / (bare - own) > 0.75


@pytest.mark.parametrize("weight", [0, 5])
def test_a_fleets_home_holds_a_level_at_every_weight_and_keeps_its_reserve(weight):
    case = case_of(
        days_kw(28, MIXED_SUN), days_kw(3, MIXED_SUN[:3], seed=1), service_kw=1.0, service_kwh=0.25
    )
    trace, _ = live(case, weight)
    assert not np.isnan(trace.level_kw).any()
    assert 0.3 + 0.25 <= trace.energy_kwh.min() <= trace.energy_kwh.max() <= 6.2 - 0.25


def test_a_fleets_home_keeps_room_in_its_battery_on_its_first_day():
    trace, grid_kw = live(case_of([], days_kw(1), FLAT, service_kw=1.0, service_kwh=0.25))
    assert trace.energy_kwh.max() <= 6.2 - 0.25
    assert sold_kwh(trace, grid_kw) == 0


def test_a_fleets_home_keeps_room_for_its_service_above_an_export_limit():
    case = case_of(
        days_kw(14, sun=0), days_kw(1, sun=0), service_kw=0.15, service_kwh=0.04, max_export_kw=0.0
    )
    assert np.mean(live(case, 5)[1] >= 0.15) > 0.9


@pytest.mark.parametrize("weight", [0, 5])
def test_it_prepares_for_a_load_that_would_pass_the_import_limit(weight):
    oven_kw = 2.5 * ((HOURS > 18) & (HOURS < 19.5))
    case = case_of(
        days_kw(14, sun=0) + np.tile(oven_kw, 14), days_kw(1, sun=0) + oven_kw, FLAT, max_import_kw=2.0
    )
    assert live(case, weight)[1].max() <= 2.0 + 1e-9


@pytest.mark.parametrize("weight", [0, 5])
def test_it_makes_room_for_a_surplus_that_would_pass_the_export_limit(weight):
    case = case_of(days_kw(14), days_kw(1), FLAT, max_export_kw=2.0)
    own_kw, ours_kw = case.run.load_kw + rivals.own_mode(case).battery_kw, live(case, weight)[1]
    assert (-2.0 - ours_kw).clip(0).sum() < 0.03 * (-2.0 - own_kw).clip(0).sum()


def test_a_cold_battery_starts_earlier_in_a_cheap_window():
    past_kw, run_kw = days_kw(14, sun=0), days_kw(1, sun=0)[:14]
    tariff = structs.replace(
        TWO_TIERS, periods=(*TWO_TIERS.periods, TariffPeriod(start="06:00", end="07:00", import_price=0.1))
    )
    warm, cold = (live(case_of(past_kw, run_kw, tariff, charge_limit_kw=kw))[0] for kw in (None, 0.8))
    assert warm.energy_kwh[between(0, 6)][-1] < 3.5 < 5 < cold.energy_kwh[between(0, 6)][-1]


@pytest.mark.parametrize("weight", [0, 5])
def test_a_plan_is_the_same_in_any_currency(weight):
    yen = TariffSettings(
        import_price=0.15 * 128,
        export_price=0.08 * 128,
        periods=(TariffPeriod(start="07:00", end="22:00", import_price=0.3 * 128),),
    )
    past_kw = days_kw(14, sun=0.4)
    plain = make_plan(request_of(case_of(past_kw, []), weight))
    dear = make_plan(request_of(case_of(past_kw, [], yen, wear_cost_per_kwh=0.02 * 128), weight))
    assert dear.policy == plain.policy
    assert dear.expected_cost == pytest.approx(128 * plain.expected_cost)


@pytest.mark.parametrize("before", ["the fallback", "a plan at weight 0"])
def test_a_first_plan_shows_the_level_that_the_home_then_holds(before):
    hour, energy_kwh = 9, 3.2  # where zero is worth keeping, but another level is better to start on
    case = case_of(days_kw(14), [], FLAT)
    follower, wall_s = Follower(case.premises, case.tariff, case.history(), 5.0), MIDNIGHT_S + 3600 * hour
    load_kw = forecast_kw(request_of(case, 5, hour))[:, 0].mean()
    if before != "the fallback":
        request = request_of(case, 0, hour, energy_kwh)
        follower.adopt(make_policy(request, forecast_kw(request)))
    follower.aim(wall_s, load_kw, energy_kwh)
    plan = make_plan(follower.request(case.planner, wall_s, energy_kwh))
    follower.adopt(plan.policy_to_follow())
    held_kw = follower.aim(wall_s + 1, load_kw, energy_kwh).level_kw
    assert plan.half_hours[0].level_kw == pytest.approx(held_kw, abs=1e-4)


@pytest.mark.parametrize("method", ["policy", "mdpc"])
def test_a_plans_costs_compare_like_with_like(method):
    case = case_of(days_kw(28, MIXED_SUN / 3), [], method=method)
    frank, private = (make_plan(request_of(case, weight)) for weight in (0, 5))
    assert frank.privacy_cost == 0
    assert private.privacy_cost == pytest.approx(private.expected_cost - frank.expected_cost)
    assert (
        frank.expected_cost < frank.cost_in_own_mode == private.cost_in_own_mode < frank.cost_without_battery
    )


@settings(max_examples=40)
@given(
    seed=st.integers(0, 1000),
    days=st.sampled_from([0, 0.1, 1, 3, 20]),
    load_scale=st.sampled_from([0.0, 1.0, 30.0]),
    price_scale=st.sampled_from([0.0, 1.0, 1e5]),
    start_kwh=st.sampled_from([0.0, 0.3, 3.0, 6.4]),
    weight=st.sampled_from([0.0, 0.01, 5.0, 100.0]),
    late_h=st.sampled_from([0.0, 0.25, 0.49999]),
    limit_kw=st.sampled_from([None, 0.0, 2.0]),
    learnt_kw=st.sampled_from([None, 0.0, 0.5]),
    service_kw=st.sampled_from([0.0, 0.0, 50.0]),
    grid_charging=st.booleans(),
)
def test_any_home_gets_a_plan_that_its_battery_can_follow(
    seed,
    days,
    load_scale,
    price_scale,
    start_kwh,
    weight,
    late_h,
    limit_kw,
    learnt_kw,
    service_kw,
    grid_charging,
):
    dice = np.random.default_rng(seed)
    case = case_of(
        load_scale * dice.normal(0.5, 2, round(48 * days)),
        [],
        max_import_kw=limit_kw,
        max_export_kw=limit_kw,
        charge_limit_kw=learnt_kw,
        grid_charging=grid_charging,
        service_kw=service_kw,
        service_kwh=service_kw / 4,
    )
    request = request_of(case, weight, late_h, start_kwh)
    request = structs.replace(request, prices=price_scale * dice.normal(0.05, 0.2, request.prices.shape))
    with np.errstate(all="raise", under="ignore"):
        policy = make_policy(request, forecast_kw(request))
    follower, energy_kwh = Follower(case.premises, case.tariff, History(), weight, policy), start_kwh
    for wall_s in request.wall_s + 1700 * np.arange(48):
        load_kw = dice.normal(0.5, 2)
        aim = follower.aim(wall_s, load_kw, energy_kwh)
        assert follower.follows_plan
        assert np.isfinite([part for part in aim if part is not None]).all()
        assert abs(aim.level_kw) <= (np.inf if limit_kw is None else limit_kw)
        _, energy_kwh = answer(case.premises, aim, load_kw, energy_kwh, 1700 / 3600)
