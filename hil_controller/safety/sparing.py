"""Leaves a sound inverter in own mode for a while, where control would go on costing it solar power."""

from dataclasses import dataclass, field

from hil_controller.safety.back_off import BackOff
from hil_controller.safety.commands import Reason, Window
from hil_controller.safety.trail import LEAST_STEP_KW, REST_KW, Point

UNSTORED_S = 60.0  # the slowest inverter has had two setpoints by then
# Even a thick cloud leaves more than this share of the sun, and does not come every few seconds.
OUT_SHARE, LIT_KW = 0.1, 0.5
FLICKERS_APART_S = 30.0
FLICKERING_S = 90.0  # a sign check has had its chance by then, and says more
WAIT_S = (900.0, 3600.0)  # the first and the longest


@dataclass(slots=True, kw_only=True)
class Sparing:
    wait: BackOff = field(default_factory=BackOff)
    unstored_since_s: float | None = None
    peak_kw: float = 0.0  # of the solar power, since it last went out
    went_out_s: tuple[float, float] | None = None  # first and last, in this run of flickers

    def reason_to_let_go(self, now_s: float) -> Reason | None:
        return Reason.SPARING_SOLAR if self.wait.is_running(now_s) else None

    def observe_roof(self, clipped: Point | None, window: Window) -> None:
        """`clipped` is None unless the roof is at the AC rating, under control.

        The watches rest then, and a reversed meter or a large load keeps the law from storing the rest.
        """
        # A ban on grid charging is worked out from that same meter.
        has_room = window.max_kw >= LEAST_STEP_KW or window.max_reason is Reason.NO_GRID_CHARGING
        if clipped is None or clipped.battery_kw > REST_KW or not has_room:
            self.unstored_since_s = None
        elif self.unstored_since_s is None:
            self.unstored_since_s = clipped.time_s
        elif clipped.time_s - self.unstored_since_s >= UNSTORED_S:
            self.begin(clipped.time_s)

    def observe_solar(self, now_s: float, solar_kw: float) -> None:
        """Under an AC setpoint. A reversed one, or a limit that clipping hides, swings the solar power."""
        self.peak_kw = max(self.peak_kw, solar_kw)
        if self.peak_kw >= LIT_KW and solar_kw < OUT_SHARE * self.peak_kw:
            first_s, last_s = self.went_out_s or (now_s, now_s)
            first_s = first_s if now_s - last_s <= FLICKERS_APART_S else now_s
            self.peak_kw, self.went_out_s = 0.0, (first_s, now_s)
            if now_s - first_s >= FLICKERING_S:
                self.begin(now_s)

    def observe_limit(self, now_s: float, charge_limit_kw: float | None) -> None:
        """Under an AC setpoint in the sun, where solar power rises only into the battery."""
        if charge_limit_kw is not None and charge_limit_kw <= REST_KW:
            self.begin(now_s)

    def begin(self, now_s: float) -> None:
        if not self.wait.is_running(now_s):
            self.wait.begin(now_s, *WAIT_S)
