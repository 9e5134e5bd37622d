"""What the meter has given away lately, beside what it would have without a battery."""

from collections.abc import Iterable

import msgspec
import numpy as np

from hil_controller.control.leakage import binned, iid_information_bit, span_kw
from hil_controller.home.view import HomeView
from hil_controller.web.documents import rounded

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
    span = span_kw(load_kw, np.nan_to_num(schedule_kw))
    load_bins = binned(load_kw, span)
    return Leak(
        step_s=step_s,
        samples=len(load_kw),
        rough=len(load_kw) < SETTLED_SAMPLES,
        mi_bits=rounded(iid_information_bit(load_bins, binned(grid_kw, span))),
        mi_without_battery_bits=rounded(iid_information_bit(load_bins, load_bins)),
    )


def recent_leak(home: HomeView) -> Leak:
    # A frozen meter would look like perfect privacy.
    ticks = (tick for tick in home.recent if not tick.snapshot.meter_frozen)
    rows = ((tick.load_kw, tick.snapshot.grid_kw, tick.snapshot.schedule_kw) for tick in ticks)
    return measure_leak(rows, home.config.period_s)
