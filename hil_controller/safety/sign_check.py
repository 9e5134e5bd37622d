"""Steps the battery both ways, again and again, until it is clear how battery and meter answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from hil_controller.safety.agreement import NOISE_KW, Move, views
from hil_controller.safety.commands import Window
from hil_controller.safety.legs import Leg
from hil_controller.safety.obedience import HOUSEKEEPING_KW
from hil_controller.safety.trail import LONGEST_DELAY_S, MOVE_KW, Point

STEP_KW = 1.0
PATIENCE_S = LONGEST_DELAY_S + 2.0
MOST_LEGS = 12
REPEATS = 2  # in each direction, for a verdict that lasts
# Uneven, or a meter that is one leg late would look reversed, and a hob could keep time with the legs.
_LEAST_LEG_S = (4.0, 4.0, 7.0, 5.0, 9.0, 4.0, 8.0, 6.0, 11.0, 4.0, 7.0, 5.0)
_CLEAR = 0.4  # of one move's agreement
_ACQUITTING_SCORE, _ACQUITTING_MARGIN = 1.2, 0.5
_CONVICTING_SCORE, _CONVICTING_MARGIN = 2.8, 1.2


class Finding(StrEnum):
    SOUND = "sound"
    IDLE = "idle"  # the battery did not move, and has an excuse; so the meter was not tested
    NOT_OBEYING = "not_obeying"
    REVERSED = "reversed"
    UNCLEAR = "unclear"


class Answer(StrEnum):
    FOLLOWED = "followed"
    OPPOSED = "opposed"
    STOOD = "stood"
    UNSEEN = "unseen"  # the reading stood, but the meter shows that the battery moved
    NONE = "none"  # there was nothing to do, or it moved too little to tell


class Answered(NamedTuple):
    level_kw: float
    answer: Answer


@dataclass(slots=True, kw_only=True)
class SignCheck:
    points: list[Point]
    first: int  # those before are the past, which a meter that reads early needs
    leg: Leg
    side: float  # of the next leg
    tests_meter: bool
    answers: list[Answered] = field(default_factory=list)

    @classmethod
    def begin(cls, trail: Sequence[Point], tests_meter: bool) -> "SignCheck":
        """With a rest, which is the safe place whatever is wrong."""
        return cls(
            points=list(trail),
            first=len(trail),
            leg=Leg(level_kw=0.0, points=[trail[-1]]),
            side=math.copysign(1.0, trail[-1].battery_kw),
            tests_meter=tests_meter,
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
        wanted_kw = self.side * (STEP_KW + (abs(point.battery_kw) if self._is_ramping() else 0.0))
        self.leg = Leg(level_kw=min(max(wanted_kw, window.min_kw), window.max_kw), points=[point])
        self.side = -self.side
        return None

    def _is_ramping(self) -> bool:
        return abs(self.points[-1].battery_kw) > STEP_KW + MOVE_KW and self.answers[-1].answer in (
            Answer.FOLLOWED,
            Answer.OPPOSED,
        )

    def _answer(self) -> Answer | None:
        leg, age_s = self.leg, self.leg.age_s
        start, end = leg.points[0], leg.points[-1]
        previous_kw = self.answers[-1].level_kw if self.answers else start.battery_kw
        asked_kw = leg.level_kw - previous_kw
        if abs(asked_kw) < 2 * MOVE_KW:
            return Answer.NONE
        if age_s < _LEAST_LEG_S[len(self.answers)]:
            return None
        along_kw = [math.copysign(1.0, asked_kw) * each.battery_kw for each in leg.points]
        rise_kw, fall_kw = along_kw[-1] - min(along_kw), max(along_kw) - along_kw[-1]
        rose_last = along_kw.index(max(along_kw)) < along_kw.index(min(along_kw)) or fall_kw < MOVE_KW
        # After a leg that it opposed, a late battery is still moving the way that this leg asks for.
        is_suspect = bool(self.answers) and self.answers[-1].answer is Answer.OPPOSED
        if rise_kw >= MOVE_KW and rose_last and (age_s >= PATIENCE_S or not is_suspect):
            # The meter needs more than the start of the move.
            return Answer.FOLLOWED if along_kw[-2] - min(along_kw) >= MOVE_KW or age_s >= PATIENCE_S else None
        if age_s < PATIENCE_S:
            return None
        if fall_kw >= MOVE_KW:
            return Answer.OPPOSED if rise_kw < 2 * NOISE_KW or not rose_last else Answer.NONE
        seen_by_meter = abs(end.grid_kw - start.grid_kw - asked_kw) < abs(asked_kw) / 3
        return Answer.UNSEEN if seen_by_meter else Answer.STOOD

    def _finding(self, step_s: float) -> Finding | None:
        answers = [each.answer for each in self.answers]
        followed, opposed = answers.count(Answer.FOLLOWED), answers.count(Answer.OPPOSED)
        wrong_kw = [each.level_kw for each in self.answers if each.answer is Answer.OPPOSED]
        charges, discharges = sum(kw > MOVE_KW for kw in wrong_kw), sum(kw < -MOVE_KW for kw in wrong_kw)
        meter = self._meter(step_s)
        if meter is Finding.REVERSED or (min(charges, discharges) >= REPEATS and followed <= 1):
            return Finding.REVERSED
        if opposed >= 2 * REPEATS + 1:
            return Finding.NOT_OBEYING
        if followed >= REPEATS + 2 * opposed and (meter is Finding.SOUND or not self.tests_meter):
            return Finding.SOUND
        if len(answers) >= 3 and set(answers[-2:]) <= {Answer.STOOD, Answer.UNSEEN}:
            return self._judge_standstill()
        if len(answers) < MOST_LEGS:
            return None
        return Finding.UNCLEAR if followed >= MOST_LEGS / 2 else Finding.NOT_OBEYING

    def _judge_standstill(self) -> Finding:
        battery_kw, legs = self.points[-1].battery_kw, self.answers[-2:]
        is_housekeeping = 1.5 * MOVE_KW < battery_kw <= HOUSEKEEPING_KW
        # A battery may refuse one direction, so it is only at fault if it was offered both.
        had_no_choice = (
            abs(battery_kw) <= 1.5 * MOVE_KW and min(abs(leg.level_kw) for leg in legs) < 3 * MOVE_KW
        )
        is_excused = (is_housekeeping or had_no_choice) and all(leg.answer is Answer.STOOD for leg in legs)
        return Finding.IDLE if is_excused else Finding.NOT_OBEYING

    def _meter(self, step_s: float) -> Finding:
        scored = [
            (sum(move.agreement for move in view), view) for view in views(self.points, self.first, step_s)
        ]
        (best, _), (worst, moves) = max(scored), min(scored)
        if best >= _ACQUITTING_SCORE and best + worst >= _ACQUITTING_MARGIN:
            return Finding.SOUND
        if -worst >= _CONVICTING_SCORE and -worst - best >= _CONVICTING_MARGIN and _opposed_both_ways(moves):
            return Finding.REVERSED
        return Finding.UNCLEAR


def _opposed_both_ways(moves: Sequence[Move]) -> bool:
    opposed = [move.rising for move in moves if move.agreement <= -_CLEAR]
    return min(opposed.count(True), opposed.count(False)) >= REPEATS
