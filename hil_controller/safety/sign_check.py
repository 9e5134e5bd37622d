"""Steps the battery both ways, again and again, until it is clear how battery and meter answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from hil_controller.safety.agreement import Changes, Evidence, lags
from hil_controller.safety.answers import Answer, answer
from hil_controller.safety.commands import Window
from hil_controller.safety.legs import Leg
from hil_controller.safety.obedience import HOUSEKEEPING_KW, is_tapering
from hil_controller.safety.trail import LEAST_STEP_KW, MOVE_KW, REST_KW, Point

STEP_KW = 1.25
MOST_LEGS = 12
LONGEST_S = 72.0
_LONGEST_IF_TRUSTED_S = 20.0
REPEATS = 2  # in each direction, for a verdict that lasts
# Uneven, or a meter that is one leg late would look reversed, and a hob could keep time with the legs.
_LEAST_LEG_S = (4.0, 4.0, 10.0, 4.0, 15.0, 7.0, 4.0, 13.0, 4.0, 9.0, 16.0, 4.0)
_LEVEL_SHARES = (1.0, 0.55, 0.7, 1.0, 0.45, 0.8, 1.0, 0.6, 0.9, 0.5, 0.75, 1.0)
# Evidence about the meter. A wrong acquittal is mended by the next check, but a wrong verdict lasts.
LEANING, ACQUITTING, CONVICTING = 1.5, 4.0, -8.0
_CONVICTING_EACH_WAY = -2.0


class Finding(StrEnum):
    SOUND = "sound"
    LIKELY_SOUND = "likely_sound"  # time ran out first
    IDLE = "idle"  # the battery did not move, and has an excuse; so the meter was not tested
    NOT_OBEYING = "not_obeying"
    REVERSED = "reversed"
    UNCLEAR = "unclear"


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
    answers: list[Answered] = field(default_factory=list)
    meter_lag: int = 0  # the likeliest so far

    @classmethod
    def begin(cls, trail: Sequence[Point], trusts_meter: bool) -> "SignCheck":
        """With a rest, which is the safe place whatever is wrong."""
        return cls(
            points=list(trail),
            first=len(trail),
            leg=Leg(level_kw=0.0, points=[trail[-1]]),
            side=math.copysign(1.0, trail[-1].battery_kw),
            trusts_meter=trusts_meter,
        )

    def update(self, point: Point, window: Window, step_s: float, dead_band_kw: float) -> Finding | None:
        """None while it goes on."""
        self.points.append(point)
        self.leg.follow(point, window, dead_band_kw)
        if (latest := self._answer()) is None:
            return None
        self.answers.append(Answered(self.leg.level_kw, latest))
        meter = Changes(self.points).evidence(self.first, lags(step_s))
        self.meter_lag = meter.lag
        finding = self._finding(meter)
        if finding is None:
            self.leg, self.side = Leg(level_kw=self._next_level_kw(window), points=[point]), -self.side
        return finding

    def most_delivered_kw(self, way: int) -> float:
        """Over the legs that were asked to go that way."""
        asked = (point for point in self.points[self.first :] if way * point.setpoint_kw > 0)
        return max((way * point.battery_kw for point in asked), default=0.0)

    def _answer(self) -> Answer | None:
        before = self.answers[-1] if self.answers else Answered(self.leg.points[0].battery_kw, Answer.NONE)
        asked_kw = self.leg.level_kw - before.level_kw
        if abs(asked_kw) < 2 * MOVE_KW:
            return Answer.NONE
        if self.leg.age_s < _LEAST_LEG_S[len(self.answers)]:
            return None
        return answer(self.leg, asked_kw, is_suspect=before.answer is Answer.OPPOSED)

    def _next_level_kw(self, window: Window) -> float:
        room_kw, now_kw = window.max_kw if self.side > 0 else -window.min_kw, abs(self.points[-1].battery_kw)
        size_kw = _LEVEL_SHARES[len(self.answers) - 1] * min(STEP_KW, room_kw)
        if abs(now_kw - abs(self.leg.level_kw)) > LEAST_STEP_KW:
            # It is still on its way, and tells a level from its negative only beyond its own power.
            size_kw = max(size_kw, now_kw + LEAST_STEP_KW)
        return self.side * min(size_kw, room_kw)

    def _finding(self, meter: Evidence) -> Finding | None:
        answers = [each.answer for each in self.answers]
        followed, opposed = answers.count(Answer.FOLLOWED), answers.count(Answer.OPPOSED)
        moves = followed + opposed + answers.count(Answer.EITHER)
        opposed_kw = [each.level_kw for each in self.answers if each.answer is Answer.OPPOSED]
        charges = sum(level_kw > 0 for level_kw in opposed_kw)
        if min(charges, opposed - charges) >= REPEATS and followed <= 1:
            return Finding.REVERSED
        is_repeated = moves >= 2 * REPEATS and max(meter.rising, meter.falling) <= _CONVICTING_EACH_WAY
        if meter.total <= CONVICTING and is_repeated:
            return Finding.REVERSED
        is_one_sided = len({each.level_kw > 0 for each in self.answers if abs(each.level_kw) > MOVE_KW}) == 1
        if opposed >= REPEATS and is_one_sided and not followed:
            return Finding.NOT_OBEYING

        age_s = self.points[-1].time_s - self.points[self.first].time_s
        if followed > 2 * opposed and moves >= REPEATS:
            # Two moves may fit a reversed meter under a wrong lag.
            if meter.total >= ACQUITTING * (2 if moves == REPEATS else 1):
                return Finding.SOUND
            if self.trusts_meter and age_s >= _LONGEST_IF_TRUSTED_S and meter.total > 0:
                return Finding.LIKELY_SOUND
        if len(answers) >= 3 and set(answers[-2:]) <= {Answer.STOOD, Answer.UNSEEN}:
            return self._judge_standstill()
        if len(answers) < MOST_LEGS and (age_s < LONGEST_S or len(answers) <= 2 * REPEATS + 1):
            return None
        if opposed >= followed or moves < 2 * REPEATS:
            return Finding.NOT_OBEYING
        return Finding.LIKELY_SOUND if meter.total >= LEANING else Finding.UNCLEAR

    def _judge_standstill(self) -> Finding:
        battery_kw, legs = self.points[-1].battery_kw, self.answers[-2:]
        is_housekeeping = REST_KW < battery_kw <= HOUSEKEEPING_KW
        # A battery that is nearly empty may refuse to discharge, and one that is nearly full to charge.
        soc_fraction = self.points[-1].soc_fraction
        had_no_choice = abs(battery_kw) <= REST_KW and all(
            abs(leg.level_kw) < LEAST_STEP_KW or is_tapering(leg.level_kw, soc_fraction) for leg in legs
        )
        is_excused = (is_housekeeping or had_no_choice) and all(leg.answer is Answer.STOOD for leg in legs)
        return Finding.IDLE if is_excused else Finding.NOT_OBEYING
