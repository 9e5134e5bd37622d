"""metrics.json and trace.csv."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from hil_controller.common.output import replacing
from hil_controller.lab.fleet.measures import Measures, measure, warm_up_s
from hil_controller.lab.fleet.run import unlimited_reference, without_battery
from hil_controller.lab.fleet.scenario import FleetRun

FORMAT_VERSION = 1
TRACE_HEADER = "second,home,load_kw,setpoint_kw,battery_kw,grid_kw,energy_kwh,schedule_kw,target_kw"
_ROW = "%d,%d,%.7f,%.7f,%.7f,%.7f,%.9f,%.7f,%.7f\n"
_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True, slots=True, kw_only=True)
class Metrics:
    """The whole of metrics.json."""

    version: int = FORMAT_VERSION
    settings: dict[str, object]
    notes: list[str]
    warning: str | None
    nrmse_over_reference: float | None
    controller: Measures
    unlimited_reference: Measures
    no_battery: Measures


def gather_metrics(run: FleetRun, settings: Mapping[str, object], notes: Sequence[str]) -> Metrics:
    own, reference = measure(run), measure(unlimited_reference(run))
    ratio = None
    # With nothing to track, the reference's error is only rounding.
    if own.nrmse_percent is not None and reference.nrmse_percent and reference.nrmse_percent > 1e-9:
        ratio = own.nrmse_percent / reference.nrmse_percent
    return Metrics(
        settings={**settings, "warm_up_s": warm_up_s(len(run.scenario.signal))},
        notes=list(notes),
        warning=run.warning,
        nrmse_over_reference=ratio,
        controller=own,
        unlimited_reference=reference,
        no_battery=measure(without_battery(run)),
    )


def write_metrics(metrics: Metrics, path: Path) -> None:
    with replacing(path) as file:
        file.write(msgspec.json.format(msgspec.json.encode(metrics).decode()) + "\n")


def write_trace(run: FleetRun, path: Path) -> None:
    homes, duration_s = run.battery_kw.shape
    target_kw, block_s = run.target_kw, max(1, _ROWS_AT_ONCE // homes)
    with replacing(path) as file:
        file.write(TRACE_HEADER + "\n")
        for start in range(0, duration_s, block_s):
            block = slice(start, min(start + block_s, duration_s))
            load_kw, battery_kw = run.scenario.load_kw[:, block].T, run.battery_kw[:, block].T
            columns = np.broadcast_arrays(
                np.arange(block.start, block.stop)[:, None],
                np.arange(homes),
                load_kw,
                run.setpoint_kw[:, block].T,
                battery_kw,
                load_kw + battery_kw,
                run.energy_kwh[:, block].T,
                run.schedule_kw[:, block].T,
                target_kw[block, None],
            )
            text = _ROW * load_kw.size % tuple(np.stack(columns, axis=-1).ravel().tolist())
            file.write(text.replace("-0.0000000,", "0.0000000,"))
