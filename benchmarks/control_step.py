"""The whole control step beside general solvers that do only its projection; and how a fleet run scales."""

import argparse
import os
import sys
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from hil_controller.control import make_law, paper
from hil_controller.lab.fleet.measures import measure
from hil_controller.lab.fleet.run import run_fleet
from hil_controller.lab.fleet.scenario import PUBLISHED_LAW, Scenario
from hil_controller.lab.loads import open_loads, read_signal
from tests.support.projections import CvxpyProjection, OsqpProjection

START_S = 17 * 3600
ROUNDS = 3


def recorded_observations(scenario):
    law, seen = make_law(scenario.law, scenario.homes), []
    run_fleet(scenario, controller=lambda observation: (seen.append(observation), law.step(observation))[1])
    return seen


def recorded_projections(scenario):
    """What `paper` had to project for one home, tick after tick, and what it made of it."""
    cases, project = [], paper.project

    def recording(*arguments):
        grid_kw, shares = project(*arguments)
        low_kw, high_kw = np.clip([arguments[2][0], arguments[3][0]], 0.0, 8.0)
        cases.append(((arguments[0][0], arguments[1][0].copy(), low_kw, high_kw), shares[0]))
        return grid_kw, shares

    with mock.patch.object(paper, "project", recording):
        run_fleet(scenario)
    return cases


def microseconds(make, inputs):
    """CPU time a call: the best of a few rounds, each on a fresh object."""
    best_s = float("inf")
    for _ in range(ROUNDS):
        call = make()
        call(*inputs[0])
        began_s = time.process_time()
        for arguments in inputs[1:]:
            call(*arguments)
        best_s = min(best_s, time.process_time() - began_s)
    return 1e6 * best_s / (len(inputs) - 1)


def cost(scenario):
    """CPU seconds and peak bytes of a run with its measures. Tracing is slow, so each gets its own run."""
    began_s = time.process_time()
    measure(run_fleet(scenario))
    took_s = time.process_time() - began_s
    tracemalloc.start()
    measure(run_fleet(scenario))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([took_s, peak])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loads", type=Path, help="default: synthetic households")
    loads = open_loads(parser.parse_args().loads)
    load_kw = loads.draw(200, START_S, 3000, 0).load_kw
    signal = read_signal(None, START_S, 3000).values

    def scenario(homes, duration_s, algorithm="compensated"):
        # Beyond 200 homes, later stretches of the same loads stand in for further homes.
        stretches = [load_kw[:homes, at : at + duration_s] for at in range(0, homes, 200)]
        return Scenario(
            load_kw=np.vstack(stretches),
            signal=signal[:duration_s],
            law=replace(PUBLISHED_LAW, algorithm=algorithm),
            plant="ideal" if algorithm == "paper" else "field",
            privacy_weight=5.0,
        )

    def step_us(homes, duration_s, algorithm):
        chosen = scenario(homes, duration_s, algorithm)
        inputs = [(seen,) for seen in recorded_observations(chosen)]
        return microseconds(lambda: make_law(chosen.law, homes).step, inputs) / homes

    cases = recorded_projections(scenario(1, 600, "paper"))
    for make in (CvxpyProjection, OsqpProjection):
        solve = make()
        worst = max(np.abs(solve(*case)[1:] - shares).max() for case, shares in cases[:50])
        assert worst < 0.02, f"{make.__name__} solves another problem"
    inputs = [case for case, _ in cases]
    cvxpy_us, osqp_us = microseconds(CvxpyProjection, inputs[:200]), microseconds(OsqpProjection, inputs)
    print(f"{loads.label}\none projection: cvxpy {cvxpy_us:.0f} us, OSQP warm-started {osqp_us:.1f} us")

    missed = False
    for algorithm in ("compensated", "paper"):
        one_us, many_us = step_us(1, 1000, algorithm), step_us(2000, 60, algorithm)
        print(
            f"{algorithm}, whole step, one home: {one_us:.0f} us = {one_us / cvxpy_us:.2f} x cvxpy "
            "(target: at most 0.5)"
        )
        print(
            f"{algorithm}, whole step a home, N = 2,000: {many_us:.2f} us = "
            f"{osqp_us / many_us:.1f} x faster than OSQP (target: at least 5)"
        )
        missed |= one_us > 0.5 * cvxpy_us or osqp_us < 5 * many_us

    measure(run_fleet(scenario(2, 150)))  # so that first-use costs do not flatter the ratios
    base = cost(scenario(200, 150))
    for name, larger in (("homes", scenario(2000, 150)), ("duration", scenario(200, 1500))):
        slower, bigger = cost(larger) / base
        print(
            f"10 x the {name}: {slower:.1f} x the time (target: at most 12), "
            f"{bigger:.1f} x the memory (at most 10.5)"
        )
        missed |= slower > 12 or bigger > 10.5
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
