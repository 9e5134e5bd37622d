"""Steps the battery both ways, again and again, until it is clear how battery and meter answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from itertools import pairwise, starmap
from statistics import fmean, median_low
from typing import NamedTuple

from hil_controller.safety.agreement import Changes, Evidence, lags
from hil_controller.safety.answers import Answer, answer
from hil_controller.safety.commands import Window
from hil_controller.safety.guard import GuardSettings
from hil_controller.safety.legs import Leg
from hil_controller.safety.obedience import HOUSEKEEPING_KW, is_tapering
from hil_controller.safety.second_battery import HELD_KW
from hil_controller.safety.trail import LEAST_STEP_KW, MOVE_KW, REST_KW, Point, last

STEP_KW = 1.25
MOST_LEGS = 12
LONGEST_S, LONGEST_CONFIRMING_S = 65.0, 80.0
_LONGEST_IF_TRUSTED_S = 20.0
# Handing back needs less proof than a verdict that lasts, so it does not wait for one that would come later.
DEADLINE_S = 70.0
REPEATS = 2  # in each direction, for a verdict that lasts
# Uneven, or a meter that is one leg late would look reversed, and a hob could keep time with the legs.
_LEAST_LEG_S = (4.0, 4.0, 10.0, 4.0, 15.0, 7.0, 4.0, 13.0, 4.0, 9.0, 16.0, 4.0)
_LEVEL_SHARES = (1.0, 0.55, 0.7, 1.0, 0.45, 0.8, 1.0, 0.6, 0.9, 0.5, 0.75)  # of the legs after the rest
# Evidence about the meter. A wrong acquittal is mended by the next check, but a wrong verdict lasts.
LEANING, ACQUITTING, CONVICTING = 1.5, 4.0, -12.0
ACQUITTING_EARLY, ACCUSING = 5.0, -3.0  # in the middle of a leg
_CONVICTING_EACH_WAY = -2.0
MOST_CARRIED = -7.0
_NO_EVIDENCE = Evidence(0.0, 0.0, 0.0, 0)
# A verdict that lasts must also show at the end of a leg that outlasts any lag, and any second battery.
LONG_LEG_S, _SETTLED_S = 24.0, 8.0
_OPPOSED_SHARE = 0.4
_HELD_SPAN_KW = 0.5


class Finding(StrEnum):
    SOUND = auto()
    LIKELY_SOUND = auto()  # time ran out first
    UNTESTED = auto()  # nothing is amiss, but nothing vouches for the meter
    NOT_OBEYING = auto()
    REVERSED = auto()
    HELD = auto()  # the meter comes back to zero whatever the level, as with a second battery
    UNCLEAR = auto()


class Answered(NamedTuple):
    level_kw: float
    answer: Answer


@dataclass(slots=True, kw_only=True)
class SignCheck:
    points: list[Point]
    first: int  # those before are the past, which a meter that reads early needs
    leg: Leg
    side: float  # of the next leg
    trusts_meter: bool
    carried: float  # evidence against the meter from the unclear checks just before
    answers: list[Answered] = field(default_factory=list)
    meter: Evidence = _NO_EVIDENCE
    # Mean battery and grid power before the first long leg, and at the end of each.
    settled_kw: list[tuple[float, float]] = field(default_factory=list)
    is_long: bool = False
    opposes_since_long_leg: bool = False  # no lag explains that, so the legs that remain may be short
    held_at_kw: list[float] = field(default_factory=list)  # battery powers that left the meter at zero
    may_be_held: bool = True
    has_passed_before: bool = False
    has_deadline: bool = False

    @classmethod
    def begin(cls, trail: Sequence[Point], trusts_meter: bool, carried: float) -> "SignCheck":
        """With a rest, which is the safe place whatever is wrong."""
        return cls(
            points=list(trail),
            first=len(trail),
            leg=Leg(level_kw=0.0, points=[trail[-1]]),
            side=math.copysign(1.0, trail[-1].battery_kw),
            trusts_meter=trusts_meter,
            carried=carried,
        )

    def update(
        self, point: Point, window: Window, room: Window, step_s: float, guard: GuardSettings
    ) -> Finding | None:
        """None while it goes on."""
        self.points.append(point)
        self.leg.follow(point, window, guard)
        latest = self._answer(self._least_leg_s)
        if latest is None and not self._is_out_of_time():
            return self._finding_in_mid_leg(step_s, self._is_overdue(guard))
        if latest is not None:
            self.answers.append(Answered(self.leg.level_kw, latest))
            if latest is Answer.FOLLOWED and all(abs(each.grid_kw) < HELD_KW for each in self.points[-2:]):
                self.held_at_kw.append(point.battery_kw)
            if self.is_long:
                self.settled_kw.append(_means_kw(last(self.points, _SETTLED_S)))
            is_proof = self.opposes_since_long_leg or (self.is_long and not _may_trickle(point.battery_kw))
            self.opposes_since_long_leg = latest is Answer.OPPOSED and is_proof
        if finding := self._finding(self._weigh_meter(step_s)):
            return finding
        self.is_long = self._is_nearly_convicted(room) and not self.opposes_since_long_leg
        if self.is_long and not self.settled_kw:
            self.settled_kw.append(_means_kw(last(self.points, LONG_LEG_S)))
        self.leg, self.side = Leg(level_kw=self._next_level_kw(room), points=[point]), -self.side
        return None

    @property
    def to_carry(self) -> float:
        """A deadline picks the moment at which the evidence is worst, which is no fair sample."""
        total = self.carried + (0.0 if self.has_deadline else self.meter.total)
        return min(max(total, MOST_CARRIED), 0.0)

    @property
    def leans_to_reversed(self) -> bool:
        return self._count(Answer.OPPOSED) > self._count(Answer.FOLLOWED) or self.meter.total <= ACCUSING

    def most_delivered_kw(self, way: int) -> float:
        """Over the legs that were asked to go that way."""
        asked = (point for point in self.points[self.first :] if way * point.setpoint_kw > 0)
        return max((way * point.battery_kw for point in asked), default=0.0)

    @property
    def _age_s(self) -> float:
        return self.points[-1].time_s - self.points[self.first].time_s

    @property
    def _could_convict(self) -> bool:
        """Whether this leg could end in a verdict that lasts."""
        return self.is_long or self.opposes_since_long_leg

    @property
    def _least_leg_s(self) -> float:
        if self.opposes_since_long_leg:
            return min(_LEAST_LEG_S)
        return LONG_LEG_S if self.is_long else _LEAST_LEG_S[len(self.answers)]

    def _is_out_of_time(self) -> bool:
        """A slow inverter gets its legs, however long they take."""
        longest_s = LONGEST_CONFIRMING_S if self._could_convict else LONGEST_S
        if self.is_long and not self.has_deadline:
            longest_s += LONG_LEG_S  # it may have had to wait for a charge
        has_had_its_legs = len(self.answers) > 2 * REPEATS
        return len(self.answers) == MOST_LEGS or (has_had_its_legs and self._age_s >= longest_s)

    def _is_overdue(self, guard: GuardSettings) -> bool:
        """Whether a leg that could convict can no longer end by the deadline. A new one takes two writes."""
        if self._could_convict:
            needed_s = max(self._least_leg_s - self.leg.age_s, 0.0)
        else:
            needed_s = LONG_LEG_S + 2 * guard.min_write_interval_s
        # An appliance can spoil a long leg. If only that stands in the way, there is time for another.
        is_repeating = len(self.settled_kw) > 1 and self.meter.total <= CONVICTING
        deadline_s = LONGEST_CONFIRMING_S if is_repeating else DEADLINE_S
        return self.has_deadline and self._age_s + needed_s > deadline_s

    def _weigh_meter(self, step_s: float) -> Evidence:
        self.meter = Changes(self.points).evidence(self.first, lags(step_s))
        return self.meter

    def _finding_in_mid_leg(self, step_s: float, is_overdue: bool) -> Finding | None:
        """Only a verdict that lasts needs whole legs."""
        followed, opposed = self._count(Answer.FOLLOWED), self._count(Answer.OPPOSED)
        wrong = self._count(Answer.OPPOSED, Answer.DEFIED, Answer.STRAYED)
        is_following = followed and not wrong and self._answer(min(_LEAST_LEG_S)) is Answer.FOLLOWED
        if not (is_following or is_overdue):
            return None
        total = self._weigh_meter(step_s).total
        if is_following and total >= ACQUITTING_EARLY:
            return Finding.SOUND
        if is_overdue and (opposed > followed or wrong >= REPEATS):
            return Finding.NOT_OBEYING
        return Finding.UNCLEAR if is_overdue and total <= ACCUSING else None

    def _count(self, *kinds: Answer) -> int:
        return sum(each.answer in kinds for each in self.answers)

    def _is_nearly_convicted(self, room: Window) -> bool:
        """Whether a long leg, as the next, could bring that about."""
        moves = self._count(Answer.FOLLOWED, Answer.OPPOSED, Answer.EITHER)
        meter_leans = moves >= 2 * REPEATS - 1 and self.meter.total + self.carried <= CONVICTING * 2 / 3
        opposed = self._count(Answer.OPPOSED)
        # One spoilt leg can be made up for after the long one, but there is no time to do so before it.
        has_spoilt_one = any(each.answer is Answer.EITHER and each.level_kw for each in self.answers)
        can_prove = not _may_trickle(self.side * room.min_kw)  # the mirror of a small discharge
        return meter_leans or (opposed + has_spoilt_one >= 2 * REPEATS - 1 and can_prove)

    def _meter_settles_opposed(self) -> bool:
        """By the latest long leg alone, so that one kettle does not spoil those that follow."""
        if len(self.settled_kw) < 2:
            return False
        (battery_was_kw, grid_was_kw), (battery_kw, grid_kw) = self.settled_kw[-2:]
        moved_kw = battery_kw - battery_was_kw
        way = -math.copysign(1.0, moved_kw)
        # A cloud's edge ramps as a slow battery does, but goes on once the battery has arrived.
        drifted_kw = _drift_kw_per_s(last(self.points, _SETTLED_S), way) * self.leg.age_s
        opposed_kw = way * (grid_kw - grid_was_kw) - drifted_kw
        return abs(moved_kw) > MOVE_KW and opposed_kw > _OPPOSED_SHARE * abs(moved_kw)

    def _answer(self, least_s: float) -> Answer | None:
        before = self.answers[-1] if self.answers else Answered(self.leg.points[0].battery_kw, Answer.NONE)
        asked_kw = self.leg.level_kw - before.level_kw
        if abs(asked_kw) < 2 * MOVE_KW:
            return Answer.NONE
        if self.leg.age_s < least_s:
            return None
        return answer(self.leg, asked_kw, is_suspect=before.answer is Answer.OPPOSED)

    def _next_level_kw(self, room: Window) -> float:
        room_kw, now_kw = room.max_kw if self.side > 0 else -room.min_kw, abs(self.points[-1].battery_kw)
        size_kw = (1.0 if self.is_long else _LEVEL_SHARES[len(self.answers) - 1]) * min(STEP_KW, room_kw)
        if abs(now_kw - abs(self.leg.level_kw)) > LEAST_STEP_KW:
            # It is still on its way, and tells a level from its negative only beyond its own power.
            size_kw = max(size_kw, now_kw + LEAST_STEP_KW)
        return self.side * min(size_kw, room_kw)

    def _finding(self, meter: Evidence) -> Finding | None:
        answers = [each.answer for each in self.answers]
        followed, opposed = self._count(Answer.FOLLOWED), self._count(Answer.OPPOSED)
        moves = followed + opposed + self._count(Answer.EITHER)
        opposed_kw = [each.level_kw for each in self.answers if each.answer is Answer.OPPOSED]
        charges = sum(level_kw > 0 for level_kw in opposed_kw)
        if min(charges, opposed - charges) >= REPEATS and followed <= 1 and self.opposes_since_long_leg:
            return Finding.REVERSED
        is_held = self.held_at_kw and max(self.held_at_kw) - min(self.held_at_kw) > _HELD_SPAN_KW
        has_time_for_another_check = not self.has_deadline or self._age_s <= DEADLINE_S
        if is_held and self.may_be_held and has_time_for_another_check:
            return Finding.HELD
        is_repeated = moves >= 2 * REPEATS and max(meter.rising, meter.falling) <= _CONVICTING_EACH_WAY
        if meter.total + self.carried <= CONVICTING and is_repeated and self._meter_settles_opposed():
            return Finding.REVERSED
        is_one_sided = len({each.level_kw > 0 for each in self.answers if abs(each.level_kw) > MOVE_KW}) == 1
        if opposed >= REPEATS and is_one_sided and not followed:
            return Finding.NOT_OBEYING

        contrary = opposed + self._count(Answer.DEFIED)
        if followed > 2 * contrary and moves >= REPEATS:
            # Two moves may fit a reversed meter under a wrong lag.
            if meter.total >= ACQUITTING * (2 if moves == REPEATS else 1):
                return Finding.SOUND
            if self.trusts_meter and self._age_s >= _LONGEST_IF_TRUSTED_S and meter.total > 0:
                return Finding.LIKELY_SOUND
        if len(answers) >= 3 and set(answers[-2:]) <= {Answer.STOOD, Answer.DEFIED, Answer.UNSEEN}:
            return self._judge_standstill()
        if not self._is_out_of_time():
            return None
        failed = contrary + self._count(Answer.STOOD, Answer.UNSEEN, Answer.STRAYED)
        if failed and (contrary >= followed or moves < 2 * REPEATS):
            return Finding.NOT_OBEYING
        if followed and meter.total >= LEANING:
            return Finding.LIKELY_SOUND
        may_go_on = meter.total >= -LEANING and (self.has_passed_before or not followed)
        return Finding.UNTESTED if may_go_on else Finding.UNCLEAR

    def _judge_standstill(self) -> Finding:
        battery_kw, legs = self.points[-1].battery_kw, self.answers[-2:]
        is_housekeeping = REST_KW < battery_kw <= HOUSEKEEPING_KW
        # A battery that is nearly empty may refuse to discharge, and one that is nearly full to charge.
        soc_fraction = self.points[-1].soc_fraction
        had_no_choice = abs(battery_kw) <= REST_KW and all(
            abs(leg.level_kw) < LEAST_STEP_KW or is_tapering(leg.level_kw, soc_fraction) for leg in legs
        )
        is_excused = (is_housekeeping or had_no_choice) and all(leg.answer is Answer.STOOD for leg in legs)
        if not is_excused:
            return Finding.NOT_OBEYING
        return Finding.UNTESTED if self.meter.total >= -LEANING else Finding.UNCLEAR


def _may_trickle(battery_kw: float) -> bool:
    """A charge of its own opposes a discharge for as long as it likes."""
    return 0 < battery_kw <= HOUSEKEEPING_KW


def _drift_kw_per_s(points: Sequence[Point], way: float) -> float:
    """How steadily the meter moves that way, beyond what it would if it were reversed. Steps do not count."""
    fresh = [after for before, after in pairwise(points) if after.grid_kw != before.grid_kw]
    if len(fresh) < 2:
        return 0.0

    def slope(a: Point, b: Point) -> float:
        return way * (b.grid_kw + b.battery_kw - a.grid_kw - a.battery_kw) / (b.time_s - a.time_s)

    # A step fools only the whole stretch's slope, and noise only the median.
    return max(min(slope(fresh[0], fresh[-1]), median_low(starmap(slope, pairwise(fresh)))), 0.0)


def _means_kw(points: Sequence[Point]) -> tuple[float, float]:
    return fmean(point.battery_kw for point in points), fmean(point.grid_kw for point in points)
