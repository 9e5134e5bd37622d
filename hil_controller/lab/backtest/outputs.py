"""`trace.csv` and `metrics.json`. Both tell of a household, so only their owner may read them."""

import csv
import json
import math
from pathlib import Path

import numpy as np

from hil_controller.common.output import replacing
from hil_controller.lab.backtest.exposure import Exposure
from hil_controller.lab.backtest.results import Costs, Results


def write_trace(results: Results, path: Path) -> None:
    case, run, ours = results.case, results.case.run, results.ours
    # The solar column is what was taken off the load, so that each row adds up.
    solar_kw = np.zeros(len(run.load_kw)) if run.solar_kw is None else np.nan_to_num(run.solar_kw)
    blank = np.where(case.is_known, 0.0, np.nan)
    columns = {
        "load_kw": run.load_kw + solar_kw,
        "solar_kw": solar_kw + blank,
        "battery_kw": ours.battery_kw + blank,
        "grid_kw": run.load_kw + ours.battery_kw,
        "energy_kwh": ours.energy_kwh,
        "level_kw": ours.level_kw,
        "own_mode_grid_kw": run.load_kw + results.own_mode.battery_kw,
        "import_price": case.prices[0],
        "export_price": case.prices[1],
    }
    rows = np.column_stack(list(columns.values())).round(6) + 0.0
    with replacing(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *columns])
        for wall_s, row in zip(run.edges_s[:-1].tolist(), rows, strict=True):
            cells = ("" if math.isnan(value) else value for value in row.tolist())
            writer.writerow([results.local(wall_s).isoformat(), *cells])


def write_metrics(results: Results, exposure: Exposure, currency: str, notes: list[str], path: Path) -> None:
    case, total = results.case, results.total
    metrics = {
        "data": case.run.label,
        "start": results.local(case.run.start_wall_s).isoformat(),
        "days": round(case.days, 3),
        "step_s": case.run.step_s,
        "method": case.planner.method,
        "privacy_weight": results.privacy_weight,
        "currency": currency,
        "cost": _rounded(total),
        "cost_per_day": _rounded(results.daily),
        "saving_kept": total.saving_kept,
        "way_to_foresight": total.way_to_foresight,
        "months": [
            {"month": month.name, "days": round(month.days, 3), "cost": _rounded(month.costs)}
            for month in results.months()
        ],
        "privacy": {
            "interval_s": exposure.interval_s,
            "readings": exposure.tally.readings,
            "hidden_fraction": exposure.tally.hidden_share,
            "hidden_in_own_mode_fraction": exposure.tally.hidden_in_own_mode_share,
            "shown": exposure.tally.shown,
            "attack_step_s": exposure.attack_step_s,
            "revealed": {name: scores._asdict() for name, scores in exposure.revealed.items()} or None,
        },
        "notes": notes,
    }
    with replacing(path) as file:
        file.write(json.dumps(metrics, indent=2) + "\n")


def _rounded(costs: Costs) -> dict[str, float]:
    return {
        name: round(cost, 5) + 0.0
        for name, cost in (costs._asdict() | {"ours_in_all": costs.ours_in_all}).items()
    }
