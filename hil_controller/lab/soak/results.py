"""A soak's figures and its verdict: the content of soak.json."""

import os
import platform
from collections import Counter
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import get_args

import msgspec
import numpy as np

from hil_controller.lab.soak.course import Course
from hil_controller.lab.soak.daemon import Usage
from hil_controller.lab.soak.inflict import Outcome
from hil_controller.lab.soak.judge import Offence
from hil_controller.lab.soak.options import SoakOptions
from hil_controller.lab.soak.timings import Timings

FORMAT_VERSION = 1
_SHORTEST_MEASURE_S = 10.0


class Spread(msgspec.Struct):
    p50: float
    p99: float
    p99_9: float
    worst: float


class TickFigures(msgspec.Struct):
    ticks: int
    missed_deadlines: int  # ticks that ran late, and those that were skipped
    latency_ms: Spread | None
    jitter_ms: Spread | None


class Footprint(msgspec.Struct):
    """The worst of the homes. All but the first are measured after the warm-up."""

    resident_mib: float | None
    growth_mib: float | None
    cpu_percent: float | None
    written_mb_per_day: float | None


class Violation(msgspec.Struct):
    home: int
    time_s: float
    kind: Offence
    detail: str


class Check(msgspec.Struct):
    name: str
    value: float | None  # None: not measured
    limit: float
    met: bool | None
    decides: bool  # False: a target that is reported, and leaves the verdict alone


class Results(msgspec.Struct, kw_only=True):
    version: int = FORMAT_VERSION
    passed: bool
    completed: bool
    duration_s: float
    setup: dict[str, str | float]
    checks: list[Check]
    all_ticks: TickFigures
    calm_ticks: TickFigures
    footprint: Footprint
    longest_unrenewed_power_s: float
    page_updates: int
    violation_counts: dict[Offence, int]
    exercised: dict[Offence, int]  # the occasions on which each could have been committed
    violations: list[Violation]
    faults: list[Outcome]


def collect(options: SoakOptions, courses: Sequence[Course], duration_s: float, completed: bool) -> Results:
    rigs = [course.rig for course in courses]
    outcomes = [outcome for course in courses for outcome in course.outcomes]
    exercised: Counter[Offence] = sum((rig.judge.exercised for rig in rigs), Counter())
    counts: Counter[Offence] = sum((rig.judge.counts for rig in rigs), Counter())
    calm = _tick_figures([rig.calm for rig in rigs])
    footprint = _footprint([life for rig in rigs for life in rig.daemon.lives], options.warm_up_s)
    page_updates = sum(rig.viewers.updates for rig in rigs)
    checks = _checks(options, counts.total(), outcomes, calm, footprint)
    return Results(
        passed=completed and all(check.met is not False for check in checks if check.decides),
        completed=completed,
        duration_s=round(duration_s, 1),
        setup=_setup(options),
        checks=checks,
        all_ticks=_tick_figures([timings for rig in rigs for timings in (rig.calm, rig.troubled)]),
        calm_ticks=calm,
        footprint=footprint,
        longest_unrenewed_power_s=round(max(rig.judge.longest_orphan_s for rig in rigs), 1),
        page_updates=page_updates,
        violation_counts={offence: counts[offence] for offence in get_args(Offence)},
        exercised={offence: exercised[offence] for offence in get_args(Offence)},
        violations=[
            Violation(rig.number, round(time_s - rig.lead_time_s(), 2), offence, detail)
            for rig in rigs
            for time_s, offence, detail in rig.judge.findings
        ],
        faults=sorted(outcomes, key=lambda outcome: outcome.start_s),
    )


def _checks(
    options: SoakOptions,
    violations: int,
    outcomes: Sequence[Outcome],
    calm: TickFigures,
    footprint: Footprint,
) -> list[Check]:
    def check(name: str, value: float | None, limit: float, decides: bool = True) -> Check:
        return Check(name, value, limit, None if value is None else value <= limit, decides)

    checks = [check("Violations", violations, 0)]
    if outcomes:
        recoveries_s = [outcome.recovery_s for outcome in outcomes if outcome.violation is None]
        checks += [
            check("Faults after which control never came back", recoveries_s.count(None), 0),
            check("Slowest recovery, s", _worst(recoveries_s), options.recovery_limit_s),
            check("Journal lost to kill -9, s", _worst(each.journal_lost_s for each in outcomes), 60, False),
        ]
    # A raised rate is there to gather ticks. Its deadlines are not ones that a home has to meet.
    is_real_rate = options.period_s >= 1
    checks += [check("Deadlines missed outside faults", calm.missed_deadlines, 0, is_real_rate)]
    if is_real_rate:
        p99_ms = calm.latency_ms.p99 if calm.latency_ms else None
        checks += [check("Latency p99 outside faults, ms", p99_ms, 50 * options.period_s, False)]
    if is_real_rate and not options.troubles:
        checks += [
            check("Resident memory, MiB", footprint.resident_mib, 80, False),
            check("Memory growth after warm-up, MiB", footprint.growth_mib, 2, False),
            check("CPU, % of a core", footprint.cpu_percent, 1.5, False),
            check("Written to disk, MB a day", footprint.written_mb_per_day, 50, False),
        ]
    return checks


def _tick_figures(parts: Sequence[Timings]) -> TickFigures:
    return TickFigures(
        sum(part.ticks for part in parts),
        sum(part.missed + part.skipped for part in parts),
        _spread([part.latencies_s for part in parts]),
        _spread([part.jitters_s for part in parts]),
    )


def _spread(parts_s: Sequence[Sequence[float]]) -> Spread | None:
    values_s = np.concatenate(parts_s)
    if not values_s.size:
        return None
    quantiles_s = np.quantile(values_s, (0.5, 0.99, 0.999, 1.0), method="higher")
    return Spread(*(round(1000 * float(value_s), 3) for value_s in quantiles_s))


def _footprint(lives: Sequence[Sequence[Usage]], warm_up_s: float) -> Footprint:
    growths_mib, cpu_percents, written_mb = [], [], []
    for life in lives:
        warm = [usage for usage in life if usage.age_s >= warm_up_s]
        if not warm or (span_s := warm[-1].age_s - warm[0].age_s) < _SHORTEST_MEASURE_S:
            continue
        resident_mib = [usage.resident_mib for usage in warm]
        growths_mib.append(median(resident_mib[-3:]) - median(resident_mib[:3]))
        cpu_percents.append(100 * (warm[-1].cpu_s - warm[0].cpu_s) / span_s)
        # A folder in memory counts no writes, and a short run may see none: neither means 0 a day.
        if written_bytes := (warm[-1].written_bytes or 0) - (warm[0].written_bytes or 0):
            written_mb.append(written_bytes / 1e6 * 86_400 / span_s)
    peak_mib = _worst(usage.resident_mib for life in lives for usage in life)
    return Footprint(peak_mib, _worst(growths_mib), _worst(cpu_percents), _worst(written_mb))


def _worst(values: Iterable[float | None]) -> float | None:
    return max((round(value, 2) for value in values if value is not None), default=None)


def _setup(options: SoakOptions) -> dict[str, str | float]:
    board = Path("/proc/device-tree/model")
    return {
        "homes": options.homes,
        "period_s": options.period_s,
        "seed": options.seed,
        "fault_kinds": len(options.troubles),
        "inverter": options.inverter,
        "meter": options.meter,
        "solar_kw": options.solar_kw,
        "algorithm": options.algorithm,
        "broker": "mosquitto" if options.use_mosquitto else "amqtt",
        "page_clients": options.page_clients,
        "recovery_limit_s": options.recovery_limit_s,
        "warm_up_s": options.warm_up_s,
        "machine": board.read_text(errors="replace").strip("\0\n") if board.is_file() else platform.machine(),
        "cores": os.cpu_count() or 1,
        "python": platform.python_version(),
        "hems": version("hil-controller"),
    }
