"""A reversed AC setpoint mirrors the inverter's AC power. In the sun, the battery only seems to stray."""

from dataclasses import dataclass, field

SUN_KW = 0.3  # with less, the sign check sees the mirror itself
LEAST_KW, MATCH_SHARE = 0.5, 0.25
NOTHING_KW = 0.1  # is its own opposite
# A battery at its limit cannot move away. The mirror then swings the solar with each write, as no cloud does.
SWINGS = 3
HELD_S = 3.5  # a leg of 10 s must leave room for it, once the AC power has arrived
HOLDS = 2
ECHO_S = 3.5  # the AC power answers a write that allowed for the solar of up to this long ago


@dataclass(slots=True, kw_only=True)
class Hold:
    setpoint_kw: float
    least_gap_kw: float  # between the AC power and what was asked of it
    swings: int = 0  # jumps of the AC power, each to the opposite of what was asked
    mirrored_since_s: float | None = None
    is_counted: bool = False
    solar_kw: list[tuple[float, float]] = field(default_factory=list)  # the latest, with their times


@dataclass(slots=True, kw_only=True)
class AcMirror:
    """Counts the steady setpoints from which the AC power moved away or swung, to stay at their opposite."""

    hold: Hold | None = None
    mirrored_holds: int = 0
    given_kw: float | None = None  # the AC power, when last seen
    is_sunny: bool = False  # once the battery is at its limit, the mirror holds the solar back

    @property
    def is_proved(self) -> bool:
        return self.mirrored_holds >= HOLDS

    def observe(self, now_s: float, setpoint_kw: float, battery_kw: float, solar_kw: float) -> None:
        asked_kw, given_kw = solar_kw - setpoint_kw, solar_kw - battery_kw
        before_kw = given_kw if self.given_kw is None else self.given_kw
        if self.hold is None or self.hold.setpoint_kw != setpoint_kw:
            self.hold = Hold(setpoint_kw=setpoint_kw, least_gap_kw=abs(before_kw - asked_kw))
        hold, self.given_kw = self.hold, given_kw
        hold.solar_kw = [*(each for each in hold.solar_kw if now_s - each[0] <= ECHO_S), (now_s, solar_kw)]
        self.is_sunny |= solar_kw >= SUN_KW
        gap_kw = abs(given_kw - asked_kw)
        hold.least_gap_kw = min(hold.least_gap_kw, gap_kw)
        echoes_kw = [sun_kw - setpoint_kw for _, sun_kw in hold.solar_kw]
        if max(abs(given_kw), min(map(abs, echoes_kw))) < NOTHING_KW:
            return
        is_opposite = any(_is_opposite(each_kw, given_kw) for each_kw in echoes_kw)
        hold.swings = hold.swings + (abs(given_kw - before_kw) >= LEAST_KW) if is_opposite else 0
        has_left = gap_kw - hold.least_gap_kw >= LEAST_KW or hold.swings >= SWINGS
        if not (is_opposite and self.is_sunny and has_left):
            hold.mirrored_since_s = None
        elif hold.mirrored_since_s is None:
            hold.mirrored_since_s = now_s
        elif now_s - hold.mirrored_since_s >= HELD_S and not hold.is_counted:
            hold.is_counted = True
            self.mirrored_holds += 1


def _is_opposite(asked_kw: float, given_kw: float) -> bool:
    return abs(asked_kw + given_kw) < MATCH_SHARE * abs(asked_kw)
