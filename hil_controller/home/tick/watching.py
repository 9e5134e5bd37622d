"""Shows one tick's snapshot to each watch that can make use of it. No I/O and no clock."""

from dataclasses import dataclass, field

from hil_controller.home.records import Snapshot
from hil_controller.home.tick.bounds import charge_is_free
from hil_controller.safety.ac_mirror import AcMirror
from hil_controller.safety.commands import Reason, Window
from hil_controller.safety.curtailment import Curtailment, Sight
from hil_controller.safety.export_limiter import ExportLimiter
from hil_controller.safety.limits import narrowed
from hil_controller.safety.sounding import ROOM_KW, Soundings
from hil_controller.safety.sparing import Sparing
from hil_controller.safety.trail import LEAST_STEP_KW, Point
from hil_controller.safety.watches import Terms, Watches


@dataclass(slots=True, kw_only=True)
class Watching:
    watches: Watches = field(default_factory=Watches)
    curtailment: Curtailment = field(default_factory=Curtailment)
    soundings: Soundings = field(default_factory=Soundings)
    sparing: Sparing = field(default_factory=Sparing)
    ac_mirror: AcMirror = field(default_factory=AcMirror)
    limiter: ExportLimiter = field(default_factory=ExportLimiter)

    def verdict(self, now_s: float) -> Reason | None:
        return (
            self.watches.reason_to_let_go(now_s)
            or self.curtailment.reason_to_let_go(now_s)
            or self.sparing.reason_to_let_go(now_s)
        )

    def drop_verdicts(self) -> None:
        self.watches, self.sparing = Watches(), Sparing()

    def watch_solar(
        self, snapshot: Snapshot, window: Window | None, is_held: bool, distrusts_darkness: bool
    ) -> None:
        if snapshot.inverter_solar_kw is None or snapshot.battery_kw is None:
            return
        sight = Sight(
            snapshot.monotonic_s,
            snapshot.inverter_solar_kw,
            snapshot.battery_kw,
            is_held=is_held,
            is_full=window is not None and window.max_reason is Reason.BATTERY_FULL,
            may_linger=snapshot.in_control is not False,
            is_checked=bool(self.watches.sign_check or self.soundings.current),
            follows_sun=window is not None and charge_is_free(snapshot, self.allowed(snapshot, window)),
        )
        self.curtailment.observe(sight, distrusts_darkness)
        if is_held and snapshot.holds_ac:
            self.sparing.observe_solar(snapshot.monotonic_s, snapshot.inverter_solar_kw)
        look, cannot_discharge = self.curtailment.look, window is not None and -window.min_kw < LEAST_STEP_KW
        if look and look.left_kw is not None and snapshot.holds_ac and cannot_discharge:
            # Our own setpoint does the same to a battery that cannot charge, and no sounding can show it.
            self.curtailment.look = None
            self.sparing.begin(snapshot.monotonic_s)

    def watch_battery(
        self, snapshot: Snapshot, point: Point | None, window: Window, terms: Terms, is_waking: bool
    ) -> None:
        watches, now_s = self.watches, snapshot.monotonic_s
        if point:
            self.limiter.observe(point, snapshot.export_limit_kw, watches.override is not None)
        self.sparing.observe_roof(point if snapshot.is_clipped else None, window)
        if snapshot.is_clipped or self.limiter.is_at_work(now_s) or is_waking:
            watches.rest(now_s)  # a sound battery may then move no meter, or not move at all
            point = None
        elif point:
            watches.observe(point, window, terms)
            self._weigh_ac_mirror(point)
        if point and point.solar_kw is not None and self._needs_room(snapshot):
            limit = watches.charge_limit
            self.soundings.observe(point, point.solar_kw, limit, window, terms.room(window, point))
            if not self.soundings.current:
                self.sparing.observe_limit(now_s, limit.enforced_kw)
        elif point or not watches.trail:  # a missed reading must not put soundings off
            self.soundings.abandon(watches.charge_limit)

    def _needs_room(self, snapshot: Snapshot) -> bool:
        is_day = self.curtailment.daylight.is_day(snapshot.monotonic_s)
        return snapshot.holds_ac and is_day and not self.watches.override

    def allowed(self, snapshot: Snapshot, window: Window) -> Window:
        """The window within what has been learnt of the battery."""
        limit_kw = self.watches.charge_limit.enforced_kw
        if limit_kw is not None and self._needs_room(snapshot):
            window = narrowed(window, Reason.LEARNT_LIMIT, charge_kw=limit_kw - ROOM_KW)
        return self.watches.within_learnt_limits(window)

    def _weigh_ac_mirror(self, point: Point) -> None:
        """It hands nothing back by itself, and only makes the verdict of a failed check last."""
        if self.ac_mirror.is_proved:
            self.watches.blame_the_sign()
        if self.watches.sign_check is not None and point.solar_kw is not None:
            self.ac_mirror.observe(point.time_s, point.setpoint_kw, point.battery_kw, point.solar_kw)
        elif self.ac_mirror.hold is not None:
            self.ac_mirror = AcMirror()
