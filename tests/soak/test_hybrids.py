"""Under an AC setpoint and a changing sky, what a sound battery does must not cost control."""

import pytest

from hil_controller.lab.soak.presentation import summary
from tests.soak.lock_step import soak


@pytest.mark.parametrize("seed", [6, 11])
async def test_a_step_withheld_after_a_late_write_teaches_no_limit(tmp_path, seed):
    results, _ = await soak(tmp_path, "held_write", inverter="victron-ess", solar_kw=3.0, seed=seed)
    assert results.passed, summary(results)
