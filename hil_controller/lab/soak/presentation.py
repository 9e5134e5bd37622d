"""A soak's results for people: on the terminal, and as JSON and HTML files."""

from collections.abc import Sequence
from pathlib import Path
from statistics import median

import msgspec
import numpy as np

from hil_controller.common.errors import InputError
from hil_controller.lab.report import COLOURS, Report
from hil_controller.lab.soak.results import Check, Results, Spread
from hil_controller.lab.soak.rig import Rig

_SHOWN = 10
_PLOTTED_BINS = 400


def summary(results: Results) -> str:
    ticks = results.all_ticks
    lines = [f"{ticks.ticks:,} ticks and {len(results.faults)} faults in {results.duration_s:.0f} s"]
    for name, spread in _spreads(results):
        figures = (
            f"p50 {spread.p50:.2f}, p99 {spread.p99:.2f}, p99.9 {spread.p99_9:.2f}, worst {spread.worst:.1f}"
        )
        lines.append(f"{name}, ms: {figures}")
    lines.append("")
    for check in results.checks:
        value = "-" if check.value is None else f"{check.value:g}"
        lines.append(f"{check.name:<44}{value:>9}   limit {check.limit:<5g} {_standing(check)}")
    lines += ["", f"{'Check':<28}{'Exercised':>10}{'Violated':>10}"]
    lines += [f"{name:<28}{times:>10}{count:>10}" for name, times, count in _tally(results)]
    lines += [
        f"  home {each.home} at {each.time_s:.1f} s: {_words(each.kind)}, {each.detail}"
        for each in results.violations[:_SHOWN]
    ]
    limit_s = float(results.setup["recovery_limit_s"])
    recovering = [fault for fault in results.faults if fault.violation is None]
    slow = [fault for fault in recovering if fault.recovery_s is None or fault.recovery_s > limit_s]
    for fault in slow[:_SHOWN]:
        recovery = "no recovery" if fault.recovery_s is None else f"recovery in {fault.recovery_s:g} s"
        lines.append(f"  home {fault.home} at {fault.start_s:.1f} s: {fault.fault}, {recovery}")
    return "\n".join([*lines, "", *_gaps(results), _verdict(results)])


def write_files(results: Results, rigs: Sequence[Rig], folder: Path) -> None:
    try:
        (folder / "soak.json").write_bytes(msgspec.json.format(msgspec.json.encode(results)) + b"\n")
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    setup, latency = results.setup, results.calm_ticks.latency_ms
    report = Report(
        "Deadline soak", f"{setup['inverter']} on {setup['machine']}, for {results.duration_s:,.0f} s"
    )
    report.notice(_verdict(results), "good" if results.passed else "bad")
    for gap in _gaps(results):
        report.text(gap)
    report.figures(
        {
            "Ticks": results.all_ticks.ticks,
            "Faults": len(results.faults),
            "Violations": sum(results.violation_counts.values()),
            "Missed outside faults": results.calm_ticks.missed_deadlines,
            "Latency p99, ms": latency and latency.p99,
        }
    )
    rows = [(check.name, check.value, check.limit, _standing(check)) for check in results.checks]
    report.table(("Check", "Measured", "Limit", "Result"), rows)
    _add_safety(report, results)
    _add_timing(report, results, rigs)
    _add_faults(report, results)
    _add_footprint(report, results, rigs)
    report.heading("Set-up")
    report.table(("Setting", "Value"), [(_words(key), str(value)) for key, value in setup.items()])
    report.write(folder / "soak.html")


def _add_safety(report: Report, results: Results) -> None:
    report.heading("Safety")
    report.table(("Check", "Exercised", "Violated"), _tally(results))
    report.text(
        f"The longest that a power stood without being renewed: {results.longest_unrenewed_power_s:g} s."
    )
    if results.violations:
        rows = [(_words(each.kind), each.home, each.time_s, each.detail) for each in results.violations]
        report.table(("Violation", "Home", "At, s", "What happened"), rows, "The first of each home")


def _add_timing(report: Report, results: Results, rigs: Sequence[Rig]) -> None:
    report.heading("Timing")
    report.text(
        "Latency runs from a tick's first read to its acknowledged write; jitter from its due time to that "
        f"read. With faults included, {results.all_ticks.missed_deadlines:,} deadlines were missed."
    )
    rows = [(name, *msgspec.structs.astuple(spread)) for name, spread in _spreads(results)]
    report.table(("Milliseconds", "p50", "p99", "p99.9", "Worst"), rows)
    with report.plot(
        "The slowest tick of each stretch, and the share of ticks beyond each latency", 1, 2
    ) as axes:
        for colour, name, parts in (
            (COLOURS[1], "in a fault", [rig.troubled for rig in rigs]),
            (COLOURS[0], "outside faults", [rig.calm for rig in rigs]),
        ):
            latencies_ms = 1000 * np.concatenate([part.latencies_s for part in parts])
            if not latencies_ms.size:
                continue
            bin_s = results.duration_s / _PLOTTED_BINS
            bins = (np.concatenate([part.times_s for part in parts]) / bin_s).astype(int)
            worst_ms = np.full(bins.max() + 1, np.nan)
            np.fmax.at(worst_ms, bins, latencies_ms)
            axes[0].plot(
                np.arange(len(worst_ms)) * bin_s, worst_ms, ".", color=colour, markersize=3, label=name
            )
            shares = np.geomspace(1, 1 / latencies_ms.size, 200)
            axes[1].plot(np.quantile(latencies_ms, 1 - shares), shares, color=colour, label=name)
            axes[0].set(xlabel="s", ylabel="latency, ms", yscale="log")
            axes[1].set(xlabel="latency, ms", ylabel="share of ticks", xscale="log", yscale="log")


def _add_faults(report: Report, results: Results) -> None:
    if not results.faults:
        return
    report.heading("Recovery")
    report.text(
        "From a fault's end until the inverter has been given a setpoint in two ticks. A daemon that found a "
        "reversed sign is restarted, and one that found a disobedient battery is timed from its due retry."
    )
    rows = []
    for name in sorted({fault.fault for fault in results.faults}):
        faults = [fault for fault in results.faults if fault.fault == name]
        times_s = [fault.recovery_s for fault in faults if fault.recovery_s is not None]
        spread_s = (median(times_s), max(times_s)) if times_s else (None, None)
        restarts = sum(fault.needed_restart for fault in faults)
        longest_s = max(fault.duration_s for fault in faults)
        rows.append((name, len(faults), longest_s, *spread_s, len(faults) - len(times_s), restarts))
    report.table(
        ("Fault", "Times", "Longest, s", "Median recovery, s", "Slowest, s", "Never", "Restarts"), rows
    )


def _add_footprint(report: Report, results: Results, rigs: Sequence[Rig]) -> None:
    report.heading("Footprint")
    labels = ("Resident, MiB", "Growth, MiB", "CPU, % of a core", "Written, MB a day")
    report.figures(dict(zip(labels, msgspec.structs.astuple(results.footprint), strict=True)))
    with report.plot("Resident memory of each daemon process, by its age") as (axes,):
        for rig in rigs:
            for life in rig.daemon.lives:
                ages_s, sizes_mib = [usage.age_s for usage in life], [usage.resident_mib for usage in life]
                axes.plot(ages_s, sizes_mib, color=COLOURS[rig.number % len(COLOURS)])
        axes.set(xlabel="s", ylabel="MiB")


def _tally(results: Results) -> list[tuple[str, int, int]]:
    return [
        (_words(kind), times, results.violation_counts[kind]) for kind, times in results.exercised.items()
    ]


def _gaps(results: Results) -> list[str]:
    idle = [name for name, times, _ in _tally(results) if not times]
    return [f"This run says nothing of: {', '.join(idle)}."] if idle else []


def _spreads(results: Results) -> list[tuple[str, Spread]]:
    named = {
        "Latency outside faults": results.calm_ticks.latency_ms,
        "Jitter outside faults": results.calm_ticks.jitter_ms,
    }
    if results.faults:
        named |= {
            "Latency overall": results.all_ticks.latency_ms,
            "Jitter overall": results.all_ticks.jitter_ms,
        }
    return [(name, spread) for name, spread in named.items() if spread is not None]


def _standing(check: Check) -> str:
    if check.met is None:
        return "not measured"
    return "ok" if check.met else "FAILED" if check.decides else "over (does not decide)"


def _verdict(results: Results) -> str:
    failures = [check.name for check in results.checks if check.decides and check.met is False]
    if not results.completed:
        failures.append("Stopped before its time was up")
    return "PASSED" if results.passed else f"FAILED: {'; '.join(failures)}"


def _words(name: str) -> str:
    return name.replace("_", " ")
