"""Notices an inverter that holds its solar back while it is under control, and lets go while the sun shines.

Solar that is held back reads like darkness. Only a look can tell them apart: a short spell in own mode.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from hil_controller.safety.commands import Reason

SUN_KW = 0.05  # the least that is not night
LOSS_KW, LOSS_SHARE = 0.15, 0.1  # the least change of solar power that counts
MARGIN_KW, MARGIN_SHARE = 0.1, 0.05  # between solar and charge, for conversion and noise
COLLAPSE_KW = 0.5  # no cloud and no dusk takes this much away, down to nothing, within a minute
MEAN_S = 60.0
PINNED_S, LONGEST_STEP_S = 15.0, 10.0
TAKING_S = 90.0  # a fall within this long of taking control may be our doing
LOOK_S = 30.0
LINGER_S = 60.0  # the longest watchdog
STRIKES = 2
PASSING_S = 60.0
DUSK_S = 900.0
# Each look costs two of the hundred handovers a day that a driver allows for good.
LOOK_EVERY_S, LOOK_AT_NIGHT_EVERY_S = 1800.0, 7200.0
DAY_S = 86_400.0
CLEARED_S = DAY_S + 7200.0
SHORTEST_NIGHT_S, BEFORE_DAWN_S = 4 * 3600.0, 3600.0


class Sight(NamedTuple):
    time_s: float
    solar_kw: float
    battery_kw: float
    is_held: bool
    is_full: bool = False
    may_linger: bool = False  # the inverter does not say that our last command has ended
    is_checked: bool = False  # a sign check runs
    follows_sun: bool = False  # the law is free to change the charge

    @property
    def is_pinned(self) -> bool:
        """If the solar gives only what is charged, the law runs the charge down to nothing or a bound."""
        return self.solar_kw < MARGIN_KW if self.follows_sun else self._is_all_stored

    @property
    def _is_all_stored(self) -> bool:
        """Whether the solar is off, or no more than the battery takes. A clipped roof gives far more."""
        charge_kw = max(self.battery_kw, 0.0)
        is_off = self.solar_kw < MARGIN_KW
        return is_off or abs(self.solar_kw - charge_kw) < MARGIN_KW + MARGIN_SHARE * charge_kw

    @property
    def is_passing(self) -> bool:
        """Whether solar power reaches the house or the grid."""
        return self.solar_kw > self.battery_kw and not self._is_all_stored

    @property
    def useful_kw(self) -> float:
        """Own mode tops up a battery that we call full. Under an export limit that is all that it gains."""
        return max(self.solar_kw - max(self.battery_kw, 0.0), 0.0) if self.is_full else self.solar_kw


def is_loss(free_kw: float, held_kw: float) -> bool:
    return free_kw - held_kw >= max(LOSS_KW, LOSS_SHARE * free_kw)


@dataclass(slots=True, kw_only=True)
class Daylight:
    """When there was sun, with no calendar and no place on the globe."""

    sun_s: float | None = None  # the last time
    night_s: tuple[float, float] | None = None  # the last that has ended, from dusk to dawn

    def note_sun(self, now_s: float) -> None:
        if self.sun_s is not None and now_s - self.sun_s >= SHORTEST_NIGHT_S:
            self.night_s = (self.sun_s, now_s)
        self.sun_s = now_s

    def is_day(self, now_s: float) -> bool:
        return _is_within(DUSK_S, self.sun_s, now_s)

    def look_is_due(self, now_s: float, since_s: float) -> bool:
        """Seldom in the hours that were dark yesterday."""
        is_night = self.night_s and self.night_s[0] < now_s - DAY_S < self.night_s[1] - BEFORE_DAWN_S
        return now_s - since_s >= (LOOK_AT_NIGHT_EVERY_S if is_night else LOOK_EVERY_S)


@dataclass(slots=True, kw_only=True)
class Hold:
    """One spell of control."""

    taken_s: float
    seen_s: float
    mean_kw: float
    pinned_s: float = 0.0
    passing_s: float = 0.0
    checked_s: float = 0.0  # in sign checks, for which a look waits

    def add(self, sight: Sight) -> None:
        # One reading after a gap must not count as a spell of them.
        step_s, self.seen_s = min(sight.time_s - self.seen_s, LONGEST_STEP_S), sight.time_s
        self.mean_kw += (sight.useful_kw - self.mean_kw) * step_s / (step_s + MEAN_S)
        self.pinned_s = self.pinned_s + step_s if sight.is_pinned else 0.0
        self.passing_s = self.passing_s + step_s if sight.is_passing else 0.0
        self.checked_s += step_s * sight.is_checked


@dataclass(slots=True, kw_only=True)
class Look:
    left_kw: float | None  # after a fall. None: there was no fall, so a rise proves nothing
    held_s: float  # when the inverter was last held
    length_s: float = LOOK_S


@dataclass(slots=True, kw_only=True)
class Curtailment:
    """Each tick: `observe` if there are readings, then ask for `reason_to_let_go`.

    To be found curtailing, the solar must fall under control and rise in own mode, twice in a row.
    """

    curtails: bool = False
    cleared_s: float | None = None  # when solar last passed under control
    daylight: Daylight = field(default_factory=Daylight)
    look: Look | None = None
    strikes: int = 0

    free_kw: float | None = None  # in own mode, when last seen
    hold: Hold | None = None
    collapsed_s: float | None = None

    def reason_to_let_go(self, now_s: float) -> Reason | None:
        if self.curtails and self.daylight.is_day(now_s):
            return Reason.CURTAILING
        # A look also ends with no readings, or a lost solar reading would end control for good.
        is_looking = self.look and now_s - self.look.held_s < self.look.length_s
        return Reason.CHECKING_SOLAR if is_looking else None

    def observe(self, sight: Sight, distrusts_darkness: bool) -> None:
        """`distrusts_darkness`: inverters of this kind are reported to curtail."""
        if sight.solar_kw >= SUN_KW:
            self.daylight.note_sun(sight.time_s)
        if not sight.is_held:
            self.free_kw, self.hold = sight.useful_kw, None
        if self.look:
            self._go_on_looking(self.look, sight)
        elif sight.is_held:
            self.hold = self.hold or Hold(taken_s=sight.time_s, seen_s=sight.time_s, mean_kw=sight.useful_kw)
            self.hold.add(sight)
            self._watch(self.hold, sight, distrusts_darkness)

    def _watch(self, hold: Hold, sight: Sight, distrusts_darkness: bool) -> None:
        now_s, free_kw = sight.time_s, self.free_kw
        if hold.passing_s >= PASSING_S:
            self.cleared_s = now_s
        is_taking = now_s - hold.taken_s - hold.checked_s <= TAKING_S
        if not is_taking:
            self.strikes = 0
        # A reversed AC setpoint holds the solar back too, and the check must have time to find it.
        if hold.pinned_s < PINNED_S or sight.is_checked:
            return
        has_fallen = is_taking and free_kw is not None and is_loss(free_kw, sight.useful_kw)
        has_collapsed = sight.solar_kw < MARGIN_KW and hold.mean_kw >= COLLAPSE_KW
        if has_collapsed and not _is_within(LOOK_EVERY_S, self.collapsed_s, now_s):
            has_fallen, self.collapsed_s = True, now_s
        is_doubted = self.curtails or (
            distrusts_darkness and not _is_within(CLEARED_S, self.cleared_s, now_s)
        )
        if has_fallen:
            self.look = Look(left_kw=sight.useful_kw, held_s=now_s)
        elif is_doubted and (free_kw is None or self.daylight.look_is_due(now_s, hold.taken_s)):
            self.look = Look(left_kw=None, held_s=now_s)

    def _go_on_looking(self, look: Look, sight: Sight) -> None:
        look.length_s = LOOK_S + LINGER_S * sight.may_linger
        if sight.is_held:
            look.held_s = sight.time_s
        elif sight.time_s - look.held_s >= look.length_s:
            has_risen = look.left_kw is not None and is_loss(sight.useful_kw, look.left_kw)
            self.strikes = self.strikes + 1 if has_risen else 0
            self.curtails |= self.strikes >= STRIKES
            self.look = None


def _is_within(span_s: float, then_s: float | None, now_s: float) -> bool:
    return then_s is not None and now_s - then_s < span_s
