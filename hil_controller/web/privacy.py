"""What the meter has given away lately, beside what it would have without a battery."""

from collections.abc import Iterable

import msgspec
import numpy as np

from hil_controller.control.information import BINS
from hil_controller.control.law import Floats
from hil_controller.home.view import HomeView

MIN_SAMPLES = 60
# From fewer, the estimate is mostly its own upward bias.
SETTLED_SAMPLES = 300


class Leak(msgspec.Struct, frozen=True, kw_only=True):
    """Mutual information between the load and the meter. None until there are enough samples."""

    step_s: float
    samples: int
    samples_needed: int = MIN_SAMPLES
    rough: bool = True
    mi_bits: float | None = None
    mi_without_battery_bits: float | None = None


def measure_leak(
    readings_kw: Iterable[tuple[float | None, float | None, float | None]], step_s: float
) -> Leak:
    """From rows of (load, grid, schedule), with the bins and the estimator of the fleet simulation."""
    table = np.array(list(readings_kw), dtype=np.float64).reshape(-1, 3)
    load_kw, grid_kw, schedule_kw = table[np.isfinite(table[:, :2]).all(axis=1)].T
    if len(load_kw) < MIN_SAMPLES:
        return Leak(step_s=step_s, samples=len(load_kw))
    low_kw = min(load_kw.min(), 0.0)
    span_kw = low_kw, max(load_kw.max(), np.nanmax(schedule_kw, initial=low_kw) + 1.0)
    joint, *_ = np.histogram2d(load_kw, grid_kw.clip(*span_kw), BINS, [span_kw, span_kw])
    load_bits = _entropy_bits(joint.sum(axis=1))
    return Leak(
        step_s=step_s,
        samples=len(load_kw),
        rough=len(load_kw) < SETTLED_SAMPLES,
        mi_bits=abs(round(load_bits + _entropy_bits(joint.sum(axis=0)) - _entropy_bits(joint), 3)),
        mi_without_battery_bits=abs(round(load_bits, 3)),
    )


def _entropy_bits(counts: Floats) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(-(shares * np.log2(shares)).sum())


def recent_leak(home: HomeView) -> Leak:
    # A frozen meter would look like perfect privacy.
    ticks = (tick for tick in home.recent if not tick.snapshot.meter_frozen)
    rows = ((tick.load_kw, tick.snapshot.grid_kw, tick.snapshot.schedule_kw) for tick in ticks)
    return measure_leak(rows, home.config.period_s)
