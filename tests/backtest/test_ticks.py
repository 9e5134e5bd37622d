"""The policy through the daemon's whole tick, with a battery that lags."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from benchmarks.mask_and_lag import config_of
from hil_controller.lab.backtest import rivals
from hil_controller.lab.backtest.controller import run_controller
from hil_controller.lab.backtest.results import mask_and_lag_costs
from hil_controller.lab.backtest.ticks import run_ticks
from hil_controller.lab.loads import synthetic_load_kw
from hil_controller.planning.settings import TariffSettings
from tests.support.homes import FLAT, TWO_TIERS, case_of, days_kw


def by_the_second(load_kw, tariff, sun=1.0):
    case = case_of(days_kw(14, sun), [0.0], tariff)
    return replace(case, run=replace(case.run, step_s=1, row_s=1, load_kw=np.asarray(load_kw, float)))


def test_in_the_cheap_window_a_car_does_not_draw_on_the_battery_even_for_a_second():
    case = by_the_second(np.repeat([0.3, 7.3, 0.3], 200), TWO_TIERS, sun=0)
    trace = run_ticks(case, config_of(0.0), seed=0)
    assert trace.battery_kw[150:].min() >= 0


def test_the_mask_shrinks_at_zero_unless_exports_pay_what_imports_cost():
    def swing_kw(tariff):
        case = by_the_second([0.4] * 1200, tariff)
        trace = run_ticks(case, config_of(5.0), seed=0)
        return np.median(np.abs(0.4 + trace.battery_kw - trace.level_kw)), trace.aims[-1]

    (shaped_kw, shaped), (whole_kw, whole) = map(swing_kw, (FLAT, TariffSettings(export_price=0.3)))
    assert (shaped.level_kw, whole.mask_share) == (0, 1)
    assert 0 < shaped_kw < whole_kw / 4


def test_a_meter_that_is_read_often_gets_the_whole_mask_at_zero_and_the_estimate_prices_it():
    slow = by_the_second([0.4] * 600, FLAT)
    often = replace(slow, premises=structs.replace(slow.premises, meter_interval_s=60))
    traces = [run_controller(case, [5.0])[0] for case in (slow, often)]
    assert [trace.aims[-1].level_kw for trace in traces] == [0, 0]
    assert [trace.aims[-1].mask_share for trace in traces] == [pytest.approx(0.136, abs=0.001), 1]
    assert (
        mask_and_lag_costs(often, traces[1], 5.0).sum() > 5 * mask_and_lag_costs(slow, traces[0], 5.0).sum()
    )


def test_the_estimate_of_mask_and_lag_is_near_what_the_ticks_pay():
    case = by_the_second(synthetic_load_kw(0, 0, start_s=18 * 3600, duration_s=3600), FLAT)
    trace = run_ticks(case, config_of(5.0), seed=0)
    ideal = rivals.answered(case, trace.aims)
    paid = case.costs(trace).sum() - case.costs(ideal).sum()
    assert mask_and_lag_costs(case, ideal._replace(level_kw=trace.level_kw), 5.0).sum() == pytest.approx(
        paid, rel=0.4
    )
