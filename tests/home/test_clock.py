import pytest

from hil_controller.common.clock import beats
from tests.support.clock import HurryingClock


async def test_beats_do_not_drift_and_missed_ones_are_skipped():
    clock, seen = HurryingClock(), []
    ticking = beats(clock, 1.0)
    for work_s in (0.3, 0.3, 3.4, 0.3, 0.0):
        seen.append((*await anext(ticking), clock.now_s))
        clock.advance(work_s)
    assert seen == [(0, 0, 0), (1, 0, 1), (2, 0, 2), (5, 2, pytest.approx(5.4)), (6, 0, 6)]
