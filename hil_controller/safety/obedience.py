"""The battery's power against a model of a sound one, which may be late, ramp, fall short or trickle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum, auto

from hil_controller.safety.trail import LONGEST_DELAY_S, MOVE_KW, NOISE_KW, REST_KW, Point, last

# Covers a dead band, the draw at rest, and a setpoint that is met only roughly.
TOLERANCE_KW = 0.3
SHORT_SHARE, EXCESS_SHARE = 0.15, 0.3
HOUSEKEEPING_KW = 1.0
LONGEST_HOUSEKEEPING_S = 1800.0
NOTICED_AFTER_S = 3.0
UNPROVEN_S = 25.0
_TAPER_SOC = 0.2
_RAMP_SPAN_S, _LEAST_RAMP_KW = 6.0, 0.05
_CONTRARY_MEMORY_S = 15.0
_CONTRARY_SHARE = 0.6
_LEAST_CONTRARY_KW = 0.05


class Conduct(StrEnum):
    FOLLOWING = auto()  # at a recent setpoint, or on the way
    HOUSEKEEPING = auto()  # a small charge of its own
    SHORT = auto()  # between zero and the setpoint
    ASTRAY = auto()


def conduct(trail: Sequence[Point]) -> Conduct:
    now = trail[-1]
    if now.time_s - trail[0].time_s < LONGEST_DELAY_S:
        return Conduct.FOLLOWING  # it may still show what it did before
    setpoints_kw = [point.setpoint_kw for point in last(trail, LONGEST_DELAY_S)]
    nearest_kw = min(max(now.battery_kw, min(setpoints_kw)), max(setpoints_kw))
    share = SHORT_SHARE if abs(now.battery_kw) < abs(nearest_kw) else EXCESS_SHARE
    if abs(now.battery_kw - nearest_kw) <= max(TOLERANCE_KW, share * abs(nearest_kw)):
        return Conduct.FOLLOWING
    if _progress_kw(last(trail, _RAMP_SPAN_S), nearest_kw) >= _LEAST_RAMP_KW:
        return Conduct.FOLLOWING
    if now.battery_kw > nearest_kw > 0 and now.grid_kw < nearest_kw + TOLERANCE_KW:
        return Conduct.FOLLOWING  # some inverters add the solar surplus to a charge command
    if max(nearest_kw, REST_KW) < now.battery_kw <= HOUSEKEEPING_KW:
        return Conduct.HOUSEKEEPING
    is_short = min(nearest_kw, -REST_KW) < now.battery_kw < max(nearest_kw, REST_KW)
    return Conduct.SHORT if is_short else Conduct.ASTRAY


def is_tapering(power_kw: float, soc_fraction: float) -> bool:
    """Whether this power leads toward an end that is near, where a battery's own management cuts it."""
    return soc_fraction > 1 - _TAPER_SOC if power_kw > 0 else soc_fraction < _TAPER_SOC


def _has_followed(trail: Sequence[Point]) -> bool:
    """Whether it works at its setpoint, and not because it still shows what it did by itself."""
    return trail[-1].time_s - trail[0].time_s >= LONGEST_DELAY_S and all(
        abs(point.battery_kw - point.setpoint_kw) < abs(point.setpoint_kw) / 4
        and abs(point.battery_kw) > MOVE_KW
        and not _may_mirror_ac(point)
        for point in last(trail, 2.0)
    )


def _may_mirror_ac(point: Point) -> bool:
    """A battery that takes most of the sun is near its setpoint even if the AC power is reversed."""
    return point.solar_kw is not None and (
        (point.solar_kw - point.battery_kw) * (point.solar_kw - point.setpoint_kw) <= 0
    )


def _progress_kw(points: Sequence[Point], toward_kw: float) -> float:
    return abs(points[0].battery_kw - toward_kw) - abs(points[-1].battery_kw - toward_kw)


def _is_contrary(trail: Sequence[Point]) -> bool | None:
    """Moving away from the setpoint, or standing on the other side of zero. None: too small to tell."""
    now = trail[-1]
    if abs(now.setpoint_kw) < _LEAST_CONTRARY_KW:
        return None
    progress_kw = _progress_kw(last(trail, 2.0), now.setpoint_kw)
    if abs(progress_kw) > _LEAST_RAMP_KW and abs(now.battery_kw - now.setpoint_kw) > MOVE_KW:
        return progress_kw < 0
    mirrored = abs(now.battery_kw + now.setpoint_kw) < abs(now.setpoint_kw) / 3
    opposite = now.battery_kw * now.setpoint_kw < 0 and (mirrored or abs(now.battery_kw) > MOVE_KW)
    return opposite and _progress_kw(last(trail, _RAMP_SPAN_S), now.setpoint_kw) < _LEAST_RAMP_KW


def has_turned(trail: Sequence[Point]) -> bool:
    """Whether the reading has just jumped to its own negative, where no recent setpoint sent it."""
    now_kw, mismatch_kw = trail[-1].battery_kw, sum(point.battery_kw for point in trail[-2:])
    is_unasked = all(point.setpoint_kw * now_kw <= 0 for point in last(trail, LONGEST_DELAY_S))
    # Noise can mirror a small reading too, but not one that has stood at its setpoint.
    had_stood = all(
        point.setpoint_kw and abs(point.battery_kw + now_kw) < abs(now_kw) / 2 for point in trail[-4:-1]
    )
    least_kw = NOISE_KW if had_stood else MOVE_KW
    return is_unasked and abs(now_kw) > least_kw and abs(mismatch_kw) < abs(now_kw) / 4


def is_leaving(trail: Sequence[Point]) -> bool:
    """Whether it gathers power on the side of zero opposite to every recent setpoint, and of their size."""
    recent, way = last(trail, LONGEST_DELAY_S), math.copysign(1.0, trail[-1].battery_kw)
    asked_kw = [-way * point.setpoint_kw for point in recent]
    powers_kw = [way * point.battery_kw for point in last(trail, _RAMP_SPAN_S)]
    return (
        recent[-1].time_s - recent[0].time_s >= LONGEST_DELAY_S
        and min(asked_kw) > 0
        and min(powers_kw[-2:]) > _LEAST_CONTRARY_KW
        and powers_kw[0] + _LEAST_RAMP_KW < powers_kw[-1] < 2 * max(asked_kw)
    )


@dataclass(slots=True, kw_only=True)
class Obedience:
    conduct: Conduct = Conduct.FOLLOWING
    amiss_s: float = 0.0
    housekeeping_s: float = 0.0
    unproven_s: float | None = 0.0  # None once it has been seen to follow
    # Setpoints that keep swinging span every power, and then only this gives a reversed battery away.
    contrary_share: float = 0.0
    mean_setpoint_kw: float = 0.0
    mean_battery_kw: float = 0.0
    older_battery_kw: float = 0.0  # the mean of that mean, which shows where it is heading

    @property
    def shortcoming(self) -> Conduct | None:
        """What the model cannot explain without a check."""
        is_amiss = self.conduct in (Conduct.SHORT, Conduct.ASTRAY)
        return self.conduct if is_amiss and self.amiss_s >= NOTICED_AFTER_S else None

    @property
    def is_contrary(self) -> bool:
        return self.contrary_share > _CONTRARY_SHARE

    @property
    def is_unproven(self) -> bool:
        """At rest, or under a setpoint that keeps swinging, a reversed battery looks like a sound one."""
        return self.unproven_s is not None and self.unproven_s >= UNPROVEN_S

    def update(self, trail: Sequence[Point], step_s: float) -> None:
        self.conduct = conduct(trail)
        if self.unproven_s is not None:
            self.unproven_s = None if _has_followed(trail) else self.unproven_s + step_s
        self.housekeeping_s = _leak(self.housekeeping_s, step_s, self.conduct is Conduct.HOUSEKEEPING)
        if self.conduct is Conduct.HOUSEKEEPING and self.housekeeping_s > LONGEST_HOUSEKEEPING_S:
            self.conduct = Conduct.ASTRAY
        self.amiss_s = _leak(self.amiss_s, step_s, self.conduct in (Conduct.SHORT, Conduct.ASTRAY))
        now, rate = trail[-1], step_s / (step_s + _CONTRARY_MEMORY_S)
        self.mean_setpoint_kw += rate * (now.setpoint_kw - self.mean_setpoint_kw)
        self.mean_battery_kw += rate * (now.battery_kw - self.mean_battery_kw)
        self.older_battery_kw += rate * (self.mean_battery_kw - self.older_battery_kw)
        if (contrary := self._means_mirror() or _is_contrary(trail)) is not None:
            self.contrary_share += rate * (contrary - self.contrary_share)
        if is_leaving(trail):
            self.contrary_share = 1.0
        if has_turned(trail):
            self.unproven_s = UNPROVEN_S  # the law's answer can hide this for minutes

    def _means_mirror(self) -> bool:
        """A reversed battery that is half a hob's cycle late seems to follow, but for this."""
        setpoint_kw, battery_kw = self.mean_setpoint_kw, self.mean_battery_kw
        is_coming = abs(self.older_battery_kw - setpoint_kw) - abs(battery_kw - setpoint_kw) > MOVE_KW
        return abs(setpoint_kw + battery_kw) < (abs(setpoint_kw) - MOVE_KW) / 2 and not is_coming

    def forgive(self) -> None:
        self.amiss_s = self.contrary_share = 0.0
        self.unproven_s = None


def _leak(total_s: float, step_s: float, counts: bool) -> float:
    """Time that adds up while something holds, and halves at each point where it does not."""
    return total_s + step_s if counts else total_s / 2
