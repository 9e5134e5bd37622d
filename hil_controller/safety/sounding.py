"""Finds a charge limit that the battery does not report, under an AC setpoint in the sun.

There the solar power gives way instead of the battery falling short, and all reads like a steady sun.
A sounding tells them apart: a small step, which moves either the battery or the solar power.
"""

from dataclasses import dataclass

from hil_controller.safety.commands import Window
from hil_controller.safety.learnt_limit import LearntLimit
from hil_controller.safety.sparing import LIT_KW
from hil_controller.safety.trail import LEAST_STEP_KW, LONGEST_DELAY_S, MOVE_KW, REST_KW, Point

ROOM_KW = 0.2  # under a limit. Solar that is held back climbs by this much at each write
GIVES_WAY_KW = LEAST_STEP_KW / 2
STEADY_S = 15.0
STEADY_WHEN_OUT_S = 5.0  # to come before a look, which would let go and learn nothing
LONGEST_S = LONGEST_DELAY_S + 2.0
CATCHING_UP_S = 1.5  # the solar power also gives way while a sound battery is on its way up
EVERY_S = 120.0
EVERY_BELOW_A_LIMIT_S = 30.0  # a limit that has been met may go on falling
EVERY_AT_A_LIMIT_S = 240.0  # this one costs solar power, but must come before the limit lapses


@dataclass(slots=True, kw_only=True)
class Sounding:
    began_s: float
    solar_kw: float  # just before the step
    ceiling_kw: float  # the limit that is in question
    way: int  # of the step, from the ceiling
    gave_way_s: float | None = None  # when the solar power was first seen to
    is_confirming: bool = False  # a limit that the step before seemed to find

    @property
    def level_kw(self) -> float:
        return self.ceiling_kw + self.way * LEAST_STEP_KW


@dataclass(slots=True, kw_only=True)
class Soundings:
    current: Sounding | None = None
    steady: Point | None = None  # since when the battery has stood as it does
    ended_s: float | None = None
    lit_s: float | None = None  # when there was last sun. None once its going has had a sounding

    def observe(self, point: Point, solar_kw: float, limit: LearntLimit, rated: Window, room: Window) -> None:
        """`room` is `rated`, less what would push the meter past its limits."""
        if self.current:
            self._go_on(self.current, point, solar_kw, limit, room)
            return
        if self.steady is None or abs(point.battery_kw - self.steady.battery_kw) >= MOVE_KW:
            self.steady = point
        if solar_kw >= LIT_KW:
            self.lit_s = point.time_s
        went_out = (
            self.lit_s is not None
            and solar_kw < GIVES_WAY_KW
            and point.time_s - max(self.lit_s, self.steady.time_s) >= STEADY_WHEN_OUT_S
        )
        known_kw = limit.enforced_kw
        if known_kw is not None and point.setpoint_kw > known_kw - ROOM_KW - MOVE_KW / 2:
            # The law wants more, so see whether the limit has gone.
            every_s, ceiling_kw, way = EVERY_AT_A_LIMIT_S, known_kw, 1
        elif (went_out or point.time_s - self.steady.time_s >= STEADY_S) and point.battery_kw > -REST_KW:
            every_s = EVERY_S if limit.power_kw is None else EVERY_BELOW_A_LIMIT_S
            # Down if it may, since that frees solar power where up would cost some.
            ceiling_kw, way = point.battery_kw, -1 if point.battery_kw - LEAST_STEP_KW >= rated.min_kw else 1
        else:
            return
        sounding = Sounding(began_s=point.time_s, solar_kw=solar_kw, ceiling_kw=ceiling_kw, way=way)
        is_due = went_out or self.ended_s is None or point.time_s - self.ended_s >= every_s
        can_give_way = way < 0 or solar_kw >= GIVES_WAY_KW
        # Beyond its rating the battery is in the room that is left there, and the solar is climbing.
        fits = ceiling_kw < rated.max_kw + MOVE_KW and room.min_kw <= sounding.level_kw <= room.max_kw
        if is_due and can_give_way and fits:
            self.current, self.lit_s = sounding, None if went_out else self.lit_s

    def abandon(self, limit: LearntLimit) -> None:
        if self.current and self.current.is_confirming:
            limit.forget()
        self.current = self.steady = self.ended_s = self.lit_s = None

    def _go_on(
        self, sounding: Sounding, point: Point, solar_kw: float, limit: LearntLimit, room: Window
    ) -> None:
        now_s, passed_kw = point.time_s, sounding.way * (point.battery_kw - sounding.ceiling_kw)
        if sounding.way * (point.setpoint_kw - sounding.ceiling_kw) < GIVES_WAY_KW:
            sounding.solar_kw = solar_kw  # the guard withholds the step, so any change is the sky's
        if abs(passed_kw) >= MOVE_KW or sounding.way * (sounding.solar_kw - solar_kw) < GIVES_WAY_KW:
            sounding.gave_way_s = None
        elif sounding.gave_way_s is None:
            sounding.gave_way_s = now_s
        needed_s = CATCHING_UP_S if sounding.way > 0 else 0.0
        if sounding.gave_way_s is not None and now_s - sounding.gave_way_s >= needed_s:
            limit.meet(now_s, sounding.ceiling_kw, point.soc_fraction)
            up = Sounding(
                began_s=now_s, solar_kw=solar_kw, ceiling_kw=sounding.ceiling_kw, way=1, is_confirming=True
            )
            if sounding.way < 0 and up.level_kw <= room.max_kw:
                self.current = up  # a rising sun does the same over a battery that will not go lower
                return
        elif passed_kw < MOVE_KW and now_s - sounding.began_s < LONGEST_S:
            return
        elif passed_kw >= MOVE_KW and sounding.way > 0:
            limit.forget()
        self.current, self.steady, self.ended_s = None, None, now_s
