"""Reading a day of load beside numpy's bare parser, and how the generator scales."""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from hil_controller.lab.loads import open_loads
from sim_devices.loads import format_synthetic_eco, synthetic_load_kw

MOST_READING_RATIO = 5.0
MOST_SCALING_RATIO = 12.0


def best_s(work, repeats=5):
    times_s = []
    for _ in range(repeats):
        started_s = time.process_time()
        work()
        times_s.append(time.process_time() - started_s)
    return min(times_s)


def main():
    load_kw = synthetic_load_kw(0, 0)
    rows = "".join(f"{second},{1000 * power_kw:.1f}\n" for second, power_kw in enumerate(load_kw))
    files = {"second,power_w": f"second,power_w\n{rows}".encode(), "ECO": format_synthetic_eco(load_kw)}
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "day.csv")
        for name, raw in files.items():
            path.write_bytes(raw)
            ours_s = best_s(partial(open_loads, path))
            ratios.append(ours_s / best_s(partial(np.loadtxt, path, delimiter=",", skiprows=1)))
            print(
                f"A day as {name}: {1000 * ours_s:.0f} ms, {ratios[-1]:.1f} x numpy.loadtxt "
                f"(target: at most {MOST_READING_RATIO:g})"
            )
    few_s, many_s = (
        best_s(partial(open_loads(None).draw, homes, 57_600, 14_400, 0), 3) for homes in (200, 2000)
    )
    print(
        f"Generating 2,000 homes for 4 h: {many_s:.2f} s, {many_s / few_s:.1f} x the time of 200 "
        f"(target: at most {MOST_SCALING_RATIO:g})"
    )
    return int(max(ratios) > MOST_READING_RATIO or many_s / few_s > MOST_SCALING_RATIO)


if __name__ == "__main__":
    sys.exit(main())
