"""Every tick's timings, kept small enough for a soak of weeks."""

from array import array
from dataclasses import dataclass, field

from hil_controller.lab.soak.launcher import Tick


@dataclass
class Timings:
    ticks: int = 0
    missed: int = 0
    skipped: int = 0
    # Of ticks that ended in an acknowledged setpoint.
    times_s: "array[float]" = field(default_factory=lambda: array("f"))
    latencies_s: "array[float]" = field(default_factory=lambda: array("f"))
    jitters_s: "array[float]" = field(default_factory=lambda: array("f"))  # of every tick

    def add(self, tick: Tick, time_s: float) -> None:
        self.ticks += 1
        self.missed += tick.missed
        self.skipped += tick.skipped
        self.jitters_s.append(tick.jitter_s)
        if tick.wrote_setpoint:
            self.times_s.append(time_s)
            self.latencies_s.append(tick.latency_s)
