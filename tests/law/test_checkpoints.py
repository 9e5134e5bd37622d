import copy
import zlib

import numpy as np
import pytest

from hil_controller.control import LawSettings, make_law
from tests.support.one_home import OneHome, hearing


def busy(home, ticks):
    error_kw = lambda home: 15 * (home.grid[-1] - 1.0)  # noqa: E731
    inputs = hearing(lambda home: np.sin(len(home.grid) / 9), error_kw, 10)
    return home.run(ticks, lambda tick: 0.4 + tick // 13 % 3, privacy_weight=9.0, **inputs)


@pytest.mark.parametrize(("algorithm", "period_s"), [("compensated", 1), ("compensated", 0.3), ("paper", 1)])
@pytest.mark.parametrize("interrupted", [False, True])
def test_a_restored_law_goes_on_bit_for_bit(algorithm, period_s, interrupted):
    home = OneHome(
        algorithm=algorithm, period_s=period_s, window=50, delay=1, lag_s=1, meter_late=2, noise_kw=0.01
    )
    busy(home, 101)
    if interrupted:
        home.law.interrupt()
    twin = copy.deepcopy(home)
    twin.law, state = make_law(home.settings, 1), home.law.state()
    expected = busy(home, 60)  # first, to show that the state was a copy
    twin.law.restore(state)
    assert busy(twin, 60).tolist() == expected.tolist()


@pytest.mark.parametrize("algorithm", ["compensated", "paper"])
def test_the_state_is_small_and_does_not_grow(algorithm):
    home = OneHome(algorithm=algorithm, noise_kw=0.01)
    shapes = {name: array.shape for name, array in home.law.state().items()}
    busy(home, 950)
    state = home.law.state()
    assert {name: array.shape for name, array in state.items()} == shapes
    assert len(zlib.compress(b"".join(array.tobytes() for array in state.values()))) < 3000


def foreign(**settings):
    return lambda _: make_law(LawSettings(**settings), 1).state()


@pytest.mark.parametrize(
    "spoil",
    [
        foreign(algorithm="paper"),
        foreign(period_s=2.0),
        foreign(window=10),
        foreign(bins_high_kw=5.0),
        foreign(meter_lag_s=1.0),
        foreign(response_s=3.0),
        lambda state: {},
        lambda state: state | {"privacy.debt_kws": np.array([np.nan])},
        lambda state: state | {"window.cells": state["window.cells"] * 0 + 255},
    ],
)
def test_a_state_that_does_not_fit_changes_nothing(spoil):
    home = OneHome()
    spoilt = spoil(home.law.state())
    busy(home, 20)
    before = home.law.state()
    with pytest.raises(ValueError, match="saved state"):
        home.law.restore(spoilt)
    assert all(np.array_equal(array, before[name]) for name, array in home.law.state().items())


def test_an_interruption_keeps_the_lags():
    home = OneHome(meter_late=3)
    for load_kw in (0.4, 2.5, 0.4):
        home.run(15, load_kw)
    doubts = home.law.state()["meter.doubts"]
    home.law.interrupt()
    assert doubts.any()
    assert np.array_equal(home.law.state()["meter.doubts"], doubts)
    assert home.run(10, 0.4) == pytest.approx(1.0)
