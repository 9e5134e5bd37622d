"""A short, small charge for a battery that sleeps, or is too empty to give its state of charge."""

from dataclasses import dataclass, field

from hil_controller.safety.back_off import BackOff

LEAST_KW, MOST_KW = 0.2, 1.0
LONGEST_S = 600.0  # so a battery of unknown charge is given a sixth of a kWh at most
PAUSE_S = (900.0, 14_400.0)  # the first and the longest
# Some inverters show the loss of the grid only as sleep, and must then get no command.
GRID_KW, NO_GRID_S = 0.03, 5.0
RUN_DOWN_SOC = 0.25  # an inverter's own floor may be set this high


def has_run_down(last_soc_fraction: float | None, min_soc_fraction: float) -> bool:
    """A battery that fell silent with more in it has another reason, and may have been switched off."""
    return last_soc_fraction is None or last_soc_fraction <= max(RUN_DOWN_SOC, min_soc_fraction)


@dataclass(slots=True, kw_only=True)
class Waking:
    since_s: float | None = None
    pause: BackOff = field(default_factory=BackOff)
    no_grid_since_s: float | None = None

    def charge_kw(self, now_s: float, planned_kw: float, grid_kw: float) -> float | None:
        """Call each tick. `planned_kw` is what may be bought for a battery that needs waking, or else 0."""
        if abs(grid_kw) >= GRID_KW or self.since_s is None:
            self.no_grid_since_s = None
        elif self.no_grid_since_s is None:
            self.no_grid_since_s = now_s
        is_off_grid = self.no_grid_since_s is not None and now_s - self.no_grid_since_s >= NO_GRID_S
        if self.since_s is None:
            if planned_kw < LEAST_KW or abs(grid_kw) < GRID_KW or self.pause.is_running(now_s):
                return None
            self.since_s = now_s
        elif planned_kw <= 0 or is_off_grid or now_s - self.since_s >= LONGEST_S:
            self.since_s = None
            self.pause.begin(now_s, *PAUSE_S)  # even if it woke: each try writes settings to its flash
            return None
        return min(planned_kw, MOST_KW)
