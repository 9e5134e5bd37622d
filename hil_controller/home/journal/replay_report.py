"""A replay's summary and CSV rows."""

import csv
import math
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TextIO

from hil_controller.home.journal.replay import Replayed
from hil_controller.home.records import Snapshot
from hil_controller.home.tick.pilot import Decision

_READINGS = ("grid_kw", "battery_kw", "soc_fraction", "schedule_kw", "privacy_weight")
_BROADCAST = ("request_kw", "error_kw", "homes")
_OUTCOME = (
    "service_weight",
    "action",
    "setpoint_kw",
    "reason",
    "acknowledged",
    "deadline_missed",
    "latency_s",
)
_WHAT_IF = ("what_if_setpoint_kw", "what_if_reason", "what_if_grid_kw", "what_if_soc_fraction")
_LONGEST_TICK_S = 60.0


def local_time(wall_s: float, timespec: str = "seconds") -> str:
    return datetime.fromtimestamp(wall_s, UTC).astimezone().isoformat(timespec=timespec)


@dataclass
class _Totals:
    known_s: float = 0.0
    squared_error_kw2_s: float = 0.0
    throughput_kwh: float = 0.0
    soc_fraction: float = math.nan

    def add(self, snapshot: Snapshot, elapsed_s: float) -> None:
        grid_kw, battery_kw = snapshot.grid_kw, snapshot.battery_kw
        load_kw = None if grid_kw is None or battery_kw is None else grid_kw - battery_kw
        if grid_kw is not None and (scheduled_kw := snapshot.scheduled_grid_kw(load_kw)) is not None:
            self.known_s += elapsed_s
            self.squared_error_kw2_s += (grid_kw - scheduled_kw) ** 2 * elapsed_s
        if snapshot.battery_kw is not None:
            self.throughput_kwh += abs(snapshot.battery_kw) * elapsed_s / 3600
        if snapshot.soc_fraction is not None:
            self.soc_fraction = snapshot.soc_fraction

    def __str__(self) -> str:
        if not self.known_s or math.isnan(self.soc_fraction):
            return "no readings"
        return (
            f"meter {math.sqrt(self.squared_error_kw2_s / self.known_s):.3f} kW RMS from the schedule, "
            f"{self.throughput_kwh:.3f} kWh through the battery, {self.soc_fraction:.1%} charged at the end"
        )


class ReplayReport:
    def __init__(self, export: TextIO | None, with_what_if: bool) -> None:
        self.ticks = self.reproduced = self.unreplayable = 0
        self.first_mismatch_wall_s: float | None = None
        self._first_wall_s = 0.0
        self._previous: Snapshot | None = None
        self._reasons: Counter[str] = Counter()
        self._recorded = _Totals()
        self._what_if = _Totals() if with_what_if else None
        self._rows = csv.writer(export, lineterminator="\n") if export else None
        if self._rows:
            header = ("time", "load_kw", *_READINGS, *_BROADCAST, *_OUTCOME, "replayed_setpoint_kw")
            self._rows.writerow(header + (_WHAT_IF if with_what_if else ()) + ("solar_kw",))

    def add(self, tick: Replayed, what_if: tuple[Snapshot, Decision] | None) -> None:
        record, snapshot = tick.record, tick.record.snapshot
        if self._previous is None:
            self._first_wall_s = snapshot.wall_s
        elif 0 < (elapsed_s := snapshot.monotonic_s - self._previous.monotonic_s) <= _LONGEST_TICK_S:
            self._recorded.add(snapshot, elapsed_s)
            if self._what_if and what_if:
                self._what_if.add(what_if[0], elapsed_s)
        self._previous = snapshot
        self.ticks += 1
        self._reasons[record.reason.value] += 1
        if tick.decision is None:
            self.unreplayable += 1
        elif tick.matches:
            self.reproduced += 1
        elif self.first_mismatch_wall_s is None:
            self.first_mismatch_wall_s = snapshot.wall_s
        if self._rows:
            row = [local_time(snapshot.wall_s, "milliseconds"), record.load_kw]
            row += [getattr(snapshot, name) for name in _READINGS]
            row += [getattr(snapshot.broadcast, name, None) for name in _BROADCAST]
            row += [getattr(record, name) for name in _OUTCOME]
            row.append(tick.decision.command.power_kw if tick.decision else None)
            if what_if:
                seen, command = what_if[0], what_if[1].command
                row += [command.power_kw, command.reason, seen.grid_kw, seen.soc_fraction]
            self._rows.writerow([*row, snapshot.solar_kw])

    def summary(self) -> str:
        last_wall_s = self._previous.wall_s if self._previous else self._first_wall_s
        lines = [
            f"Stretch:     {local_time(self._first_wall_s)} to {local_time(last_wall_s)}",
            f"Reproduced:  {self.reproduced} of {self.ticks} ticks exactly",
            f"Reasons:     {', '.join(f'{name} {count}' for name, count in self._reasons.most_common())}",
            f"Recorded:    {self._recorded}",
        ]
        if self.unreplayable:
            lines.insert(2, f"Not run:     {self.unreplayable} ticks with no usable checkpoint before them")
        if self._what_if:
            lines.append(f"What if:     {self._what_if} (modelled battery)")
        return "\n".join(lines)
