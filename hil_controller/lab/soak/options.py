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
_BLIND_S = 7.0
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
    algorithm: Algorithm = "compensated"
    page_clients: int = 0
    use_mosquitto: bool = False
    # -P keeps whatever is in the working directory from being imported.
    daemon_command: tuple[str, ...] = (sys.executable, "-P", "-m", "hil_controller.lab.soak.launcher")

    @property
    def revert_s(self) -> float:
        return min(60.0, _REVERT_S * self._slowness)

    @property
    def recovery_limit_s(self) -> float:
        return _RECOVERY_S * self._slowness + 2 * self.write_interval_s

    @property
    def blind_limit_s(self) -> float:
        return _BLIND_S * self._slowness

    @property
    def warm_up_s(self) -> float:
        return min(_LONGEST_WARM_UP_S, self.duration_s / 4)

    @property
    def _slowness(self) -> float:
        """The limits are for 1 Hz and faster. A slower tick is given as many ticks."""
        return max(1.0, self.period_s)
