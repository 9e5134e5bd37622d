"""What decoy pulses hide from a meter that is read every second, and what they cost.

A fleet runs with and without them, on flat schedules. The figures depend on no machine. The default is a
quick look at synthetic loads, so a miss is printed and does not fail.
"""

import argparse
import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from hil_controller.control.law import LawSettings
from hil_controller.files.stamps import DAY_S
from hil_controller.lab.attacks.readings import Readings
from hil_controller.lab.attacks.switching import steps_recovered
from hil_controller.lab.fleet.measures import measure, tracking_percent
from hil_controller.lab.fleet.run import run_fleet, unlimited_reference
from hil_controller.lab.fleet.scenario import Scenario
from hil_controller.lab.loads import open_loads, read_signal

HOMES, DURATION_S = 24, 4 * 3600  # laid end to end they make four days, of which the attack is taught two


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loads", type=Path, help="default: synthetic households")
    parser.add_argument("--signal", type=Path, help="default: a synthetic request")
    parser.add_argument("--start", type=int, default=16 * 3600, help="the second of the day")
    parser.add_argument("--plant", choices=("field", "rough"), default="field")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    loads = open_loads(arguments.loads, seed=arguments.seed)
    load_kw = loads.draw(HOMES, arguments.start, DURATION_S, arguments.seed).load_kw
    signal = read_signal(arguments.signal, arguments.start, DURATION_S, seed=arguments.seed).values
    print(f"{HOMES * DURATION_S // DAY_S} days of {loads.label}, weight 5")
    print("pulses  steps: standard  strongest  throughput, kWh a day  tracking over the reference")
    strongest = []
    for has_pulses in (False, True):
        law = LawSettings(meter_interval_s=1, decoy_pulses=has_pulses)
        run = run_fleet(
            Scenario(
                load_kw=load_kw,
                signal=signal,
                law=law,
                plant=arguments.plant,
                privacy_weight=5.0,
                seed=arguments.seed,
            )
        )
        use_kw, aim_kw = load_kw.ravel(), run.schedule_kw + run.scenario.request_kw / HOMES
        scores = steps_recovered(Readings(1, use_kw, 0 * use_kw, run.grid_kw.ravel(), aim_kw.ravel()))
        tracking = tracking_percent(run)[0] / tracking_percent(unlimited_reference(run))[0]
        strongest.append(scores.strongest)
        print(
            f"{'on' if has_pulses else 'off':6}{scores.standard:17.1%}{scores.strongest:11.1%}"
            f"{measure(run).throughput_kwh_per_day:23.1f}{tracking:29.2f}",
            flush=True,
        )
    print(f"They leave {strongest[1] / strongest[0]:.2f} of the steps found (target: at most a half)")
    return int(arguments.loads is not None and strongest[1] > strongest[0] / 2)


if __name__ == "__main__":
    sys.exit(main())
