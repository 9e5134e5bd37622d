"""Ours against other defences, by cost and by attack: that part of `hems study` alone."""

import argparse
import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from benchmarks.years import TARIFFS
from hil_controller.lab.contest.page import draw, verdicts
from hil_controller.lab.loads import open_loads
from hil_controller.lab.study.design import QUICK, run_contest


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loads", type=Path, help="default: one synthetic household")
    parser.add_argument("--days", type=int, default=QUICK.contest_days)
    parser.add_argument("--solar-kw", type=float, default=QUICK.solar_kw)
    parser.add_argument("--tariff", choices=("flat", "two tiers"), default="two tiers")
    parser.add_argument("--weights", type=float, nargs="+", default=[0, 1, 5, 20, 100])
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    design = replace(
        QUICK, contest_days=arguments.days, solar_kw=arguments.solar_kw, weights=arguments.weights
    )
    with tempfile.TemporaryDirectory() as folder:
        label, entries = run_contest(
            design,
            open_loads(arguments.loads),
            Path(folder),
            arguments.jobs,
            lambda _: lambda *_: None,
            TARIFFS[arguments.tariff],
        )
    print(label, "In %, by the standard attack, the stronger one, and that with the levels.", sep="\n")
    headings = ("revealed at 1 min", "at 15 min", "at 30 min", "steps at 1 min", "presence")
    print(f"{'':22}{'cost':>7}", *(f"{heading:>17}" for heading in headings))
    for entry in entries:
        scores = (*entry.revealed.values(), entry.steps_recovered, entry.presence)
        cells = (
            " ".join("  -" if score is None else f"{100 * score:3.0f}" for score in each) for each in scores
        )
        print(f"{entry.name:22}{entry.cost:7.3f}", *(f"{cell:>17}" for cell in cells))
    print(*verdicts(entries), sep="\n")
    if arguments.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 3.4), layout="constrained")
        draw(figure.subplots(1, 3, sharey=True), entries)
        figure.savefig(arguments.plot, dpi=100)
    return int(not entries)


if __name__ == "__main__":
    sys.exit(main())
