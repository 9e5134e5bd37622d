"""How the battery answered one leg of a sign check."""

from collections.abc import Sequence
from enum import StrEnum, auto

from hil_controller.safety.legs import Leg
from hil_controller.safety.obedience import HOUSEKEEPING_KW
from hil_controller.safety.trail import LONGEST_DELAY_S, MOVE_KW, Point

PATIENCE_S = LONGEST_DELAY_S + 2.0
_OVERSHOOT_SHARE = 0.4
_RECOVERING_S = 3.0  # from a cut
_LONGEST_RECOVERING_LEG_S = 30.0


class Answer(StrEnum):
    FOLLOWED = auto()
    OPPOSED = auto()
    EITHER = auto()  # it moved toward both the level and its negative, or the guard cut the level
    STOOD = auto()
    DEFIED = auto()  # it kept to the other side of zero, at more than a charge of its own
    UNSEEN = auto()  # the reading stood, but the meter shows that the battery moved
    STRAYED = auto()  # it went its own way
    NONE = auto()  # there was nothing to do


def answer(leg: Leg, asked_kw: float, is_suspect: bool) -> Answer | None:
    """None while it is too early to say. `asked_kw` is the change from the level before.

    A late battery is still answering the leg before, so only following ends a leg early. If it
    `is_suspect` for having opposed that leg, only opposing does.
    """
    level_kw, start, end = leg.level_kw, leg.points[0], leg.points[-1]
    follows, opposes = _heads_for(leg.points, level_kw), _heads_for(leg.points, -level_kw)
    if leg.age_s < PATIENCE_S:
        expected_kw = -level_kw if is_suspect else level_kw
        is_clear = _heads_for(leg.points, expected_kw) and _heads_for(leg.points[:-1], expected_kw)
        if not is_clear or (follows and opposes and level_kw):
            return None
    cuts_s = [each.time_s for each in leg.points[1:] if abs(each.setpoint_kw) < abs(level_kw) / 2]
    was_cut = bool(cuts_s)
    # A missed reading brings a short cut. That can take the battery back to zero, but not far beyond.
    if 0 < 2 * len(cuts_s) < len(leg.points) - 1 and end.battery_kw * level_kw < 0:
        if opposes and not follows and abs(end.battery_kw) >= abs(level_kw) / 2:
            return Answer.OPPOSED
        if end.time_s - cuts_s[-1] < _RECOVERING_S and leg.age_s < _LONGEST_RECOVERING_LEG_S:
            return None
    if follows != opposes and not was_cut:
        return Answer.FOLLOWED if follows else Answer.OPPOSED
    if follows or opposes:
        return Answer.EITHER
    if was_cut:
        return Answer.NONE
    if end.battery_kw * level_kw < 0 and abs(end.battery_kw) > HOUSEKEEPING_KW:
        return Answer.DEFIED
    if abs(end.battery_kw - start.battery_kw) >= MOVE_KW:
        return Answer.STRAYED
    is_seen_by_meter = abs(end.grid_kw - start.grid_kw - asked_kw) < abs(asked_kw) / 3
    return Answer.UNSEEN if is_seen_by_meter else Answer.STOOD


def _heads_for(points: Sequence[Point], power_kw: float) -> bool:
    """Whether the battery has come nearer to this power since it was furthest from it, and has not left."""
    gaps_kw = [abs(point.battery_kw - power_kw) for point in points]
    since_kw = gaps_kw[gaps_kw.index(max(gaps_kw)) :]
    has_left = since_kw[-1] - min(since_kw) >= max(MOVE_KW, _OVERSHOOT_SHARE * abs(power_kw))
    return since_kw[0] - since_kw[-1] >= MOVE_KW and not has_left
