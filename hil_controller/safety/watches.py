"""Tells a device that answers wrongly from an ordinary day.

Watching only ever raises a suspicion. A check, in which the watches move the battery themselves, settles it.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from hil_controller.safety.back_off import BackOff
from hil_controller.safety.commands import Action, Command, Reason, Window
from hil_controller.safety.guard import GuardSettings
from hil_controller.safety.learnt_limit import LearntLimit
from hil_controller.safety.limits import narrowed
from hil_controller.safety.meter_trust import MeterTrust
from hil_controller.safety.mirrors import has_turned_in
from hil_controller.safety.obedience import TOLERANCE_KW, Conduct, Obedience, has_turned, is_tapering
from hil_controller.safety.second_battery import SecondBatteryCheck, SecondBatteryWatch
from hil_controller.safety.sign_check import Finding, SignCheck
from hil_controller.safety.suspicions import Suspicion, Suspicions
from hil_controller.safety.trail import LEAST_STEP_KW, MOVE_KW, Point

TRAIL_POINTS = 30
LONGEST_GAP_S = 6.0
REFUSING_S = 25.0
SETTLING_S = 30.0
DOUBTING_S = 180.0  # three whole waits for a write in doubt
# The first and the longest wait.
RETRY_S = (60.0, 900.0)
SECOND_BATTERY_RETRY_S = (300.0, 3600.0)
ASTRAY_AGAIN_S = 60.0
RETRIAL_S = 300.0  # a check this soon after a wait is its retry
CUT_SHORT_CHECKS = 2
UNCLEAR_OUTAGES = 4
OUTAGE_STEPS = 3.5  # between two points; a check bears shorter gaps
_GRAVE = (Suspicion.ASTRAY, Suspicion.RUNNING_AWAY)
_SETTLING_PROGRESS_KW = 0.05
_HELD_AT_ZERO_S = 10.0
_BLIND = (Reason.NO_METER, Reason.NO_INVERTER, Reason.METER_FROZEN, Reason.LATE)
_CUT_OFF = (*_BLIND, Reason.DIRECTION_UNKNOWN)
_WITHHELD = (Reason.SPARING_WRITES, Reason.WRITE_IN_DOUBT)
_UNCHECKED_REASONS = {Suspicion.RUNNING_AWAY: Reason.SIGN_UNCLEAR, Suspicion.BATTERY: Reason.NOT_OBEYING}


class Terms(NamedTuple):
    """What the config and the network operator say of how the watches may work."""

    period_s: float
    guard: GuardSettings
    min_grid_kw: float = -math.inf
    max_grid_kw: float = math.inf

    @property
    def step_s(self) -> float:
        """Between points: the fewest ticks that make about a second."""
        return self.period_s * math.ceil(0.9 / self.period_s)

    def room(self, window: Window, point: Point) -> Window:
        """For a check, which may rest but must not itself push the meter past its limits."""
        load_kw = point.grid_kw - point.battery_kw
        charge_kw, discharge_kw = self.max_grid_kw - load_kw, load_kw - self.min_grid_kw
        return narrowed(window, Reason.POWER_LIMIT, charge_kw=charge_kw, discharge_kw=discharge_kw)


class Override(NamedTuple):
    power_kw: float
    reason: Reason


@dataclass(slots=True, kw_only=True)
class Watches:
    """Each tick: `observe` if there are readings, consult the rest, and note the command and its outcome."""

    trail: list[Point] = field(default_factory=list)
    obedience: Obedience = field(default_factory=Obedience)
    meter: MeterTrust = field(default_factory=MeterTrust)
    suspicions: Suspicions = field(default_factory=Suspicions)
    second_battery: SecondBatteryWatch = field(default_factory=SecondBatteryWatch)
    charge_limit: LearntLimit = field(default_factory=LearntLimit)
    discharge_limit: LearntLimit = field(default_factory=LearntLimit)

    sign_check: SignCheck | None = None
    astray_at_s: float | None = None  # when a battery that had gone astray last passed a check
    carried: float = 0.0  # from one unclear sign check to the next
    suspicion: Suspicion = Suspicion.METER  # what brought the sign check on
    cut_short: int = 0  # checks on a grave suspicion, since one came to an end
    check_outages: int = 0  # of the readings during checks, likewise
    was_cut_off: bool = False  # a poor link has made the guard command zero since the last point

    refusing_s: float = 0.0  # spent starting over, with no setpoint accepted in between
    doubting_s: float = 0.0  # spent at zero for writes in doubt, less the time since spent at power
    unsettled_s: float = 0.0  # spent waiting at zero, with the power coming no nearer
    nearest_zero_kw: float = math.inf

    verdict: Reason | None = None
    retry: BackOff = field(default_factory=BackOff)

    def reason_to_let_go(self, now_s: float) -> Reason | None:
        # A wrong sign is wiring or configuration. It does not mend itself, so it waits for the owner.
        if self.verdict is not Reason.WRONG_DIRECTION and not self.retry.is_running(now_s):
            self.verdict = None
        return self.verdict

    @property
    def override(self) -> Override | None:
        """What a check asks of the guard, in place of the law."""
        if self.sign_check:
            return Override(self.sign_check.leg.level_kw, Reason.CHECKING_SIGN)
        if self.second_battery.check:
            return Override(self.second_battery.check.leg.level_kw, Reason.CHECKING_SECOND_BATTERY)
        return None

    def within_learnt_limits(self, window: Window) -> Window:
        if self.override:
            return window
        charge_kw, discharge_kw = self.charge_limit.enforced_kw, self.discharge_limit.enforced_kw
        return narrowed(window, Reason.LEARNT_LIMIT, charge_kw=charge_kw, discharge_kw=discharge_kw)

    @property
    def limits_to_plan_with_kw(self) -> tuple[float | None, float | None]:
        """Charge and discharge. A taper at either end of the battery says nothing of the hours ahead."""
        charge, discharge = self.charge_limit, self.discharge_limit
        return (
            None if is_tapering(1.0, charge.soc_fraction) else charge.power_kw,
            None if is_tapering(-1.0, discharge.soc_fraction) else discharge.power_kw,
        )

    def note_command(self, command: Command, terms: Terms, now_s: float) -> None:
        for limit in (self.charge_limit, self.discharge_limit):
            limit.age(now_s)
        if command.action is Action.HAND_BACK:
            if command.reason in _BLIND:
                self._note_outage(now_s, is_long=True)
            self.lose_track()
        if command.power_kw == 0 and command.reason in _CUT_OFF:
            self.was_cut_off = True
        self._weigh_doubting(command, terms, now_s)
        if command.power_kw == 0 and command.reason in _WITHHELD and self.obedience.unproven_s:
            self.obedience.unproven_s = 0.0  # it has had no chance to follow
        if command.reason is not Reason.THROUGH_ZERO:
            self.unsettled_s, self.nearest_zero_kw = 0.0, math.inf
            return
        self.unsettled_s += terms.period_s
        if self.unsettled_s >= SETTLING_S + terms.guard.zero_dwell_s:
            self._suspend(now_s, Reason.NOT_SETTLING)

    def _weigh_doubting(self, command: Command, terms: Terms, now_s: float) -> None:
        """On a link that keeps losing writes, one wait follows another, and own mode would serve better."""
        if command.reason is Reason.WRITE_IN_DOUBT:
            self.doubting_s += terms.period_s
        elif command.power_kw:
            self.doubting_s = max(0.0, self.doubting_s - terms.period_s)
        if self.doubting_s >= DOUBTING_S:
            self.doubting_s = 0.0
            self._suspend(now_s, Reason.NOT_OBEYING)

    def note_outcome(self, command: Command, acknowledged: bool, terms: Terms, now_s: float) -> None:
        # Only a device that answers reads can be said to refuse. Taking control counts until it holds.
        if command.reason in (Reason.STARTING, Reason.DIRECTION_UNKNOWN):
            self.refusing_s += terms.period_s
        elif acknowledged:
            self.refusing_s = 0.0
        if self.refusing_s >= REFUSING_S + terms.guard.min_write_interval_s:
            self.refusing_s = 0.0
            self._suspend(now_s, Reason.NOT_OBEYING)

    def observe(self, point: Point, window: Window, terms: Terms) -> None:
        """`window` is what the battery is rated for, without the learnt limits."""
        if abs(point.battery_kw) < self.nearest_zero_kw - _SETTLING_PROGRESS_KW:
            self.unsettled_s, self.nearest_zero_kw = 0.0, abs(point.battery_kw)
        gap_s = point.time_s - self.trail[-1].time_s if self.trail else math.inf
        if gap_s < terms.step_s - terms.period_s / 2 or self.verdict is not None:
            return
        is_long = gap_s > LONGEST_GAP_S + 2 * terms.step_s
        if is_long or gap_s > OUTAGE_STEPS * terms.step_s:
            self._note_outage(point.time_s, is_long)
        elif self.was_cut_off and self.trail[-1].setpoint_kw:
            self.meter.outages += 1  # however short, it has ended a strain
        self.was_cut_off = False
        if is_long:
            self.lose_track()
        self.trail = [*self.trail[1 - TRAIL_POINTS :], point]
        if len(self.trail) == 1:
            return
        if self.override:
            self._go_on_checking(point, window, terms)
        elif self.unsettled_s < _HELD_AT_ZERO_S:  # or the guard would let no check move the battery
            self._watch(point, window, terms)

    def _watch(self, point: Point, window: Window, terms: Terms) -> None:
        now_s, allowed = point.time_s, self.within_learnt_limits(window)
        edge_kw = max(terms.guard.dead_band_kw, MOVE_KW / 2)
        pinned = not allowed.min_kw + edge_kw < point.setpoint_kw < allowed.max_kw - edge_kw
        self.meter.update(self.trail, terms.step_s, pinned)
        self.obedience.update(self.trail, terms.step_s)
        self.second_battery.update(point, terms.step_s)
        for way, limit in ((1, self.charge_limit), (-1, self.discharge_limit)):
            limit.observe(way * point.setpoint_kw, way * point.battery_kw)

        room = terms.room(window, point)
        has_room = room.max_kw - room.min_kw >= LEAST_STEP_KW
        is_short = self.obedience.shortcoming is Conduct.SHORT
        if is_short and self._limit(point).explains(_way(point) * point.battery_kw):
            self._learn(point, now_s)
        elif suspicion := self.suspicions.gravest(now_s, self.obedience, self.meter, has_room):
            if suspicion in _UNCHECKED_REASONS and not has_room:
                self._give_up_unchecked(suspicion, now_s)
            else:
                self._begin_sign_check(suspicion)
        elif self.second_battery.is_suspected(self.trail, window, pinned, self.meter.strained_s):
            if self.meter.is_trusted or self.second_battery.is_due:
                self.second_battery.check = SecondBatteryCheck.begin(point, point)
            else:  # a reversed meter looks the same, and matters more
                self._begin_sign_check(Suspicion.METER)
                self.second_battery.is_owed = True

    def _give_up_unchecked(self, suspicion: Suspicion, now_s: float) -> None:
        """Either, when reversed, can keep an empty battery from ever having room."""
        self.meter.trust, self.meter.has_mirrored = 0.0, False
        self.suspicions.refute(suspicion, now_s)
        self._suspend(now_s, _UNCHECKED_REASONS[suspicion])

    def _begin_sign_check(self, suspicion: Suspicion) -> None:
        self.suspicion = suspicion
        past = self.trail[-1:] if has_turned(self.trail) else self.trail  # that jump was no move
        self.sign_check = SignCheck.begin(past, self.meter.is_trusted, self.carried)
        # A meter that seems to run away may have turned round since it passed.
        self.sign_check.has_passed_before = (
            self.meter.checked_lag is not None and suspicion is not Suspicion.RUNNING_AWAY
        )
        now_s = self.trail[-1].time_s
        self.sign_check.may_be_held = not self.second_battery.pause.is_running(now_s)
        # A retry takes as long as a lasting verdict needs.
        self.sign_check.has_deadline = not self.retry.is_running(now_s - RETRIAL_S)

    def _go_on_checking(self, point: Point, window: Window, terms: Terms) -> None:
        now_s, guard = point.time_s, terms.guard
        if self.sign_check:
            finding = self.sign_check.update(point, window, terms.room(window, point), terms.step_s, guard)
            if finding:
                self._conclude(self.sign_check, finding, now_s)
        elif self.second_battery.check:
            found = self.second_battery.check.update(point, window, guard)
            if found is not None:
                self.second_battery.conclude(found, now_s)
                if has_turned_in(self.trail):
                    self.meter.note_mirror()
                self.trail = [point]
            if found:
                self._suspend(now_s, Reason.SECOND_BATTERY)

    def _conclude(self, check: SignCheck, finding: Finding, now_s: float) -> None:
        self.sign_check, self.meter.strained_s = None, 0.0
        self.cut_short = self.check_outages = 0
        was_astray, before = self.suspicion is Suspicion.ASTRAY, check.points[check.first - 1]
        # It obeys in a check, and at no other time.
        relapsed = (
            was_astray and self.astray_at_s is not None and before.time_s - self.astray_at_s < ASTRAY_AGAIN_S
        )
        self.astray_at_s = now_s if was_astray else None
        self.carried = check.to_carry if finding in (Finding.UNCLEAR, Finding.UNTESTED) else 0.0
        if finding is Finding.REVERSED:
            self._suspend(now_s, Reason.WRONG_DIRECTION)
        elif finding is Finding.NOT_OBEYING or relapsed:
            self._suspend(now_s, Reason.NOT_OBEYING)
        elif finding is Finding.HELD:
            self.second_battery.check = SecondBatteryCheck.begin(before, check.points[-1])
        elif (
            finding is Finding.UNTESTED
            and self.suspicion is Suspicion.RUNNING_AWAY
            and self.meter.has_mirrored
        ):
            self._give_up_unchecked(self.suspicion, now_s)
        elif finding is Finding.UNCLEAR:
            self._suspend(now_s, Reason.SIGN_UNCLEAR)
        else:
            self.meter.trust = max(self.meter.trust, 0.0)
            if finding is Finding.UNTESTED:
                self.trail = self.trail[-1:]  # or moves that proved nothing would be weighed again
            else:
                self.meter.acquit(check.meter.lag, 1.0 if finding is Finding.SOUND else 0.5)
            if has_turned_in(check.points[check.first - 1 :]):
                self.meter.note_mirror()  # what passed may have been the meter as it was before
            way = _way(before)
            # Otherwise it has passed, or the battery has a least power.
            is_limit = check.most_delivered_kw(way) <= way * before.battery_kw + TOLERANCE_KW
            if self.suspicion is Suspicion.SHORT and is_limit:
                self._learn(before, now_s)
            else:
                self.suspicions.refute(self.suspicion, now_s)
            self.obedience.forgive()

    def _limit(self, point: Point) -> LearntLimit:
        return self.charge_limit if _way(point) > 0 else self.discharge_limit

    def _learn(self, point: Point, now_s: float) -> None:
        self._limit(point).fell_short(now_s, _way(point) * point.battery_kw, point.soc_fraction)
        self.obedience.forgive()

    def blame_the_sign(self) -> None:
        """There is other proof that a battery which seems not to obey is reversed."""
        if self.verdict is Reason.NOT_OBEYING:
            self.verdict = Reason.WRONG_DIRECTION

    def _suspend(self, now_s: float, reason: Reason) -> None:
        if self.verdict is None:
            self.verdict = reason
            self.retry.begin(now_s, *(SECOND_BATTERY_RETRY_S if reason is Reason.SECOND_BATTERY else RETRY_S))
        self.lose_track()

    @property
    def _is_grave(self) -> bool:
        return self.suspicion in _GRAVE or self.obedience.is_contrary

    def _note_outage(self, now_s: float, is_long: bool) -> None:
        """Outages that keep coming would hide a reversal. They bring on a check, and too many spoil it."""
        if not self.trail:
            return
        self.meter.outages += 1
        if self.sign_check:
            loses_evidence = is_long and (self._is_grave or self.sign_check.leans_to_reversed)
            self.check_outages += 2 if loses_evidence else 1
            if self.check_outages >= UNCLEAR_OUTAGES:
                self._suspend(now_s, Reason.SIGN_UNCLEAR)

    def rest(self, now_s: float) -> None:
        """A reversed device can itself bring about what cuts its checks short, time after time."""
        self.cut_short += self.sign_check is not None and self._is_grave
        if self.sign_check and self.cut_short >= CUT_SHORT_CHECKS:
            self._suspend(now_s, Reason.SIGN_UNCLEAR)
        self.lose_track()

    def lose_track(self) -> None:
        """The load may do anything while we do not look, and a device may come back wired otherwise."""
        self.trail, self.obedience = [], Obedience()
        self.sign_check = self.second_battery.check = None
        self.meter.lose_track()


def _way(short: Point) -> int:
    """1 if the battery charged too little, and -1 if it discharged too little."""
    return 1 if short.setpoint_kw > short.battery_kw else -1
