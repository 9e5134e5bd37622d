"""A limit that the battery keeps to without reporting it: when it is cold, hot, or nearly full."""

from dataclasses import dataclass

from hil_controller.safety.obedience import TOLERANCE_KW
from hil_controller.safety.trail import REST_KW

TRIED_AGAIN_AFTER_S = 300.0
FORGOTTEN_AFTER_S = 3600.0


@dataclass(slots=True, kw_only=True)
class LearntLimit:
    """For one direction, so powers are sizes."""

    power_kw: float | None = None
    met_at_s: float = 0.0
    soc_fraction: float = 0.0  # when it was met
    is_enforced: bool = False  # otherwise the law may ask for more, to see whether it still holds

    @property
    def enforced_kw(self) -> float | None:
        return self.power_kw if self.is_enforced else None

    def explains(self, delivered_kw: float) -> bool:
        """Whether a shortfall is this limit again, or its drift, and so needs no check."""
        return self.power_kw is not None and (self.power_kw <= REST_KW or delivered_kw > self.power_kw / 2)

    def fell_short(self, now_s: float, delivered_kw: float, soc_fraction: float) -> None:
        if self.is_enforced:
            # Lowering it now would chase a battery that gives a share of any setpoint down to nothing.
            self.is_enforced = False
        else:
            self.meet(now_s, delivered_kw, soc_fraction)

    def meet(self, now_s: float, delivered_kw: float, soc_fraction: float) -> None:
        self.power_kw, self.met_at_s, self.is_enforced = max(0.0, delivered_kw), now_s, True
        self.soc_fraction = soc_fraction

    def forget(self) -> None:
        self.power_kw, self.is_enforced = None, False

    def observe(self, asked_kw: float, delivered_kw: float) -> None:
        if (
            self.power_kw is not None
            and asked_kw > self.power_kw
            and delivered_kw > self.power_kw + TOLERANCE_KW
        ):
            self.forget()

    def age(self, now_s: float) -> None:
        """Each tick, whoever runs the battery: it warms up or cools down all the same."""
        if now_s - self.met_at_s >= TRIED_AGAIN_AFTER_S:
            self.is_enforced = False
        if now_s - self.met_at_s >= FORGOTTEN_AFTER_S:
            self.power_kw = None
