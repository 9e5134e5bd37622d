"""A reversed AC setpoint mirrors the inverter's AC power. In the sun, the battery only seems to stray."""

from dataclasses import dataclass

SUN_KW = 0.3  # with less, the sign check sees the mirror itself
LEAST_KW, MATCH_SHARE = 0.5, 0.25
HELD_S = 6.0
LEGS = 2


@dataclass(slots=True, kw_only=True)
class Leg:
    setpoint_kw: float
    first_gap_kw: float
    mirrored_since_s: float | None = None
    is_counted: bool = False


@dataclass(slots=True, kw_only=True)
class AcMirror:
    """Counts the steady setpoints from which the AC power moved away, to stay at their opposite."""

    leg: Leg | None = None
    mirrored_legs: int = 0

    @property
    def is_proved(self) -> bool:
        return self.mirrored_legs >= LEGS

    def observe(self, now_s: float, setpoint_kw: float, battery_kw: float, solar_kw: float) -> None:
        gap_kw = abs(battery_kw - setpoint_kw)
        if self.leg is None or self.leg.setpoint_kw != setpoint_kw:
            self.leg = Leg(setpoint_kw=setpoint_kw, first_gap_kw=gap_kw)
        leg, asked_kw, given_kw = self.leg, solar_kw - setpoint_kw, solar_kw - battery_kw
        is_opposite = abs(asked_kw + given_kw) < MATCH_SHARE * abs(asked_kw)
        if not (is_opposite and solar_kw >= SUN_KW and gap_kw - leg.first_gap_kw >= LEAST_KW):
            leg.mirrored_since_s = None
        elif leg.mirrored_since_s is None:
            leg.mirrored_since_s = now_s
        elif now_s - leg.mirrored_since_s >= HELD_S and not leg.is_counted:
            leg.is_counted = True
            self.mirrored_legs += 1
