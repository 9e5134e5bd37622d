"""What a sound battery does without reporting it."""

from typing import Annotated

import msgspec


class Habits(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    ramp_kw_per_s: float | None = None  # None: only the lag slows it
    charge_limit_kw: float | None = None  # derating; None: the rating
    discharge_limit_kw: float | None = None
    dead_band_kw: float = 0.0  # a smaller setpoint gives 0
    standby_kw: Annotated[float, msgspec.Meta(le=1)] = 0.0  # drawn at rest, and not stored
    housekeeping_kw: float = 0.0  # while above 0, it charges at least this much whatever the setpoint

    def __post_init__(self) -> None:
        if self.ramp_kw_per_s is not None and not self.ramp_kw_per_s > 0:
            raise ValueError("ramp_kw_per_s must be above 0")
        for name in Habits.__struct_fields__:
            value = getattr(self, name)
            if value is not None and not value >= 0:
                raise ValueError(f"{name} must not be negative")

    def target_kw(self, asked_kw: float) -> float:
        """The power at which a battery with these habits settles."""
        if abs(asked_kw) < self.dead_band_kw:
            asked_kw = 0.0
        if self.charge_limit_kw is not None:
            asked_kw = min(asked_kw, self.charge_limit_kw)
        if self.discharge_limit_kw is not None:
            asked_kw = max(asked_kw, 0.0 - self.discharge_limit_kw)
        return max(asked_kw, self.housekeeping_kw) if self.housekeeping_kw else asked_kw
