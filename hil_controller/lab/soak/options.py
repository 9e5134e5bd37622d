"""What a soak is asked to do, and the limits by which it is judged."""

import sys
from dataclasses import dataclass
from pathlib import Path

from hil_controller.control.law import Algorithm
from hil_controller.lab.soak.schedule import Trouble

MIN_SOC_FRACTION, MAX_SOC_FRACTION = 0.05, 0.98
# Short, so that a daemon can be held down for longer than it within a short soak.
_REVERT_S = 10.0
_RECOVERY_S = 10.0
_REACTION_S = 7.0
# The lively load can bring the law to its least gain, at which the largest step takes 30 s to follow.
# A new target may come on top of that.
_SETTLING_S = 45.0
_PAPER_SETTLING_TICKS = 150  # each of its steps closes 2.4 % of the gap
_LONGEST_WARM_UP_S = 300.0


@dataclass(frozen=True, kw_only=True)
class SoakOptions:
    folder: Path
    duration_s: float
    period_s: float = 1.0
    write_interval_s: float = 0.0  # the least that the inverter's profile allows between changes
    homes: int = 1
    seed: int = 0
    troubles: tuple[Trouble, ...] = ()  # none: a quiet run
    inverter: str = "sunspec-704"
    meter: str = "sunspec"
    solar_kw: float = 0.0  # the peak of the panels on the inverter
    algorithm: Algorithm = "compensated"
    page_clients: int = 0
    use_mosquitto: bool = False
    # -P keeps whatever is in the working directory from being imported.
    daemon_command: tuple[str, ...] = (sys.executable, "-P", "-m", "hil_controller.lab.soak.launcher")

    @property
    def revert_s(self) -> float:
        return min(60.0, self.paced_s(_REVERT_S))

    @property
    def recovery_limit_s(self) -> float:
        return self.paced_s(_RECOVERY_S, writes=2)

    @property
    def reaction_limit_s(self) -> float:
        """For a zero or a hand-back whose cause is plain at once."""
        return self.paced_s(_REACTION_S)

    @property
    def settling_limit_s(self) -> float:
        """For the meter to reach its target under a steady load."""
        ticks = _PAPER_SETTLING_TICKS if self.algorithm == "paper" else 0
        return self.paced_s(_SETTLING_S, writes=4) + ticks * self.period_s

    @property
    def near_target_kw(self) -> float:
        """Privacy moves the meter by up to 0.27 kW, and under `paper` to the edge of the service's band."""
        return 1.0 if self.algorithm == "paper" else 0.5

    @property
    def warm_up_s(self) -> float:
        return min(_LONGEST_WARM_UP_S, self.duration_s / 4)

    def paced_s(self, duration_s: float, writes: int = 0) -> float:
        """Times are for 1 Hz and faster. A slower tick gets as many ticks, and a slow inverter `writes`."""
        return duration_s * max(1.0, self.period_s) + writes * self.write_interval_s
