"""Steps the battery both ways, again and again, until it is clear how battery and meter answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from hil_controller.safety.agreement import EARLIEST_METER_S, Changes, lags
from hil_controller.safety.commands import Window
from hil_controller.safety.legs import Leg
from hil_controller.safety.obedience import HOUSEKEEPING_KW, is_tapering
from hil_controller.safety.trail import LONGEST_DELAY_S, MOVE_KW, Point

STEP_KW = 1.25
PATIENCE_S = LONGEST_DELAY_S + 2.0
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


class Answer(StrEnum):
    FOLLOWED = "followed"
    OPPOSED = "opposed"
    EITHER = "either"  # it moved toward both the level and its negative, or a limit cut the level
    STOOD = "stood"
    UNSEEN = "unseen"  # the reading stood, but the meter shows that the battery moved
    NONE = "none"  # there was nothing to do, or it went its own way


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
    meter_lag: int = 0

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
        if (answer := self._answer()) is None:
            return None
        self.answers.append(Answered(self.leg.level_kw, answer))
        if finding := self._finding(step_s):
            return finding
        # A battery that is still far from zero tells a setpoint from its negative only beyond its own power.
        room_kw = window.max_kw if self.side > 0 else -window.min_kw
        size_kw = _LEVEL_SHARES[len(self.answers) - 1] * min(STEP_KW, room_kw)
        if abs(abs(point.battery_kw) - abs(self.leg.level_kw)) > 3 * MOVE_KW:
            # It is still on its way, and tells a level from its negative only beyond its own power.
            size_kw = max(size_kw, abs(point.battery_kw) + 3 * MOVE_KW)
        self.leg = Leg(level_kw=self.side * min(size_kw, room_kw), points=[point])
        self.side = -self.side
        return None

    def _answer(self) -> Answer | None:
        leg, start, end = self.leg, self.leg.points[0], self.leg.points[-1]
        asked_kw = leg.level_kw - (self.answers[-1].level_kw if self.answers else start.battery_kw)
        if abs(asked_kw) < 2 * MOVE_KW:
            return Answer.NONE
        if leg.age_s < _LEAST_LEG_S[len(self.answers)]:
            return None
        follows, opposes = _heads_for(leg.points, leg.level_kw), _heads_for(leg.points, -leg.level_kw)
        if leg.age_s < PATIENCE_S:
            # A late battery is still answering the leg before, so only a sound record may end a leg early.
            is_suspect = any(each.answer is Answer.OPPOSED for each in self.answers[-1:])
            is_clear = (
                follows and not (opposes and leg.level_kw) and _heads_for(leg.points[:-1], leg.level_kw)
            )
            if is_suspect or not is_clear:
                return None
        was_cut = any(abs(each.setpoint_kw) < abs(leg.level_kw) / 2 for each in leg.points[1:])
        if follows != opposes and not was_cut:
            return Answer.FOLLOWED if follows else Answer.OPPOSED
        if follows or opposes:
            return Answer.EITHER
        if abs(end.battery_kw - start.battery_kw) >= MOVE_KW:
            return Answer.NONE
        seen_by_meter = abs(end.grid_kw - start.grid_kw - asked_kw) < abs(asked_kw) / 3
        return Answer.UNSEEN if seen_by_meter else Answer.STOOD

    def _finding(self, step_s: float) -> Finding | None:
        answers = [each.answer for each in self.answers]
        followed, opposed = answers.count(Answer.FOLLOWED), answers.count(Answer.OPPOSED)
        moves = followed + opposed + answers.count(Answer.EITHER)
        wrong_kw = [each.level_kw for each in self.answers if each.answer is Answer.OPPOSED]
        charges, discharges = sum(kw > 0 for kw in wrong_kw), sum(kw < 0 for kw in wrong_kw)
        if min(charges, discharges) >= REPEATS and followed <= 1:
            return Finding.REVERSED
        early = math.ceil(EARLIEST_METER_S / step_s)
        meter = Changes(self.points).evidence(max(0, self.first - early), lags(step_s))
        self.meter_lag = meter.lag
        opposed_both_ways = moves >= 2 * REPEATS and max(meter.rising, meter.falling) <= _CONVICTING_EACH_WAY
        if meter.total <= CONVICTING and opposed_both_ways:
            return Finding.REVERSED

        is_one_sided = len({each.level_kw > 0 for each in self.answers if abs(each.level_kw) > MOVE_KW}) == 1
        if opposed >= REPEATS and is_one_sided and not followed:
            return Finding.NOT_OBEYING
        obeys = followed > 2 * opposed and moves >= REPEATS
        # Two moves may fit a reversed meter under a wrong lag.
        if obeys and meter.total >= ACQUITTING * (2 if moves == REPEATS else 1):
            return Finding.SOUND
        age_s = self.points[-1].time_s - self.points[self.first].time_s
        if obeys and self.trusts_meter and age_s >= _LONGEST_IF_TRUSTED_S and meter.total > 0:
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
        is_housekeeping = 1.5 * MOVE_KW < battery_kw <= HOUSEKEEPING_KW
        # A battery that is nearly empty may refuse to discharge, and one that is nearly full to charge.
        soc_fraction = self.points[-1].soc_fraction
        had_no_choice = abs(battery_kw) <= 1.5 * MOVE_KW and all(
            abs(leg.level_kw) < 3 * MOVE_KW or is_tapering(leg.level_kw, soc_fraction) for leg in legs
        )
        is_excused = (is_housekeeping or had_no_choice) and all(leg.answer is Answer.STOOD for leg in legs)
        return Finding.IDLE if is_excused else Finding.NOT_OBEYING


def _heads_for(points: Sequence[Point], power_kw: float) -> bool:
    """Whether the battery has come nearer to this power since it was furthest from it, and has not left."""
    gaps_kw = [abs(point.battery_kw - power_kw) for point in points]
    since_kw = gaps_kw[gaps_kw.index(max(gaps_kw)) :]
    return since_kw[0] - since_kw[-1] >= MOVE_KW and since_kw[-1] - min(since_kw) < max(
        MOVE_KW, power_kw / 8, -power_kw / 8
    )
