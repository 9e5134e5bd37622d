"""How far ordinary operation has shown that the meter counts the right way. It only ever asks for a check."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hil_controller.safety.agreement import Changes, lags
from hil_controller.safety.mirrors import Mirror, Mirrors
from hil_controller.safety.trail import LONGEST_DELAY_S, MOVE_KW, NOISE_KW, Point, last

TRUSTED = 0.3
DOUBTED, CONTRADICTED = -0.2, -0.5
STRAINED_S = 15.0
_BRIEFLY_STRAINED_S = 4.0
# A battery that stays pinned at power never moves, so nothing renews the trust.
FADE_S = 1300.0
# One appliance at the right moment can fake the trust that no check has confirmed.
UNCHECKED_FADE_S = 32.0
SURPLUS_MEMORY_S = 3600.0
# The guard's zeros end every strain, and if they keep time with a late meter they vouch for a reversed one.
SUSPECT_OUTAGES = 3
_CONVINCING_KW = 0.4  # of battery moves, for one unit of trust
_UNCONFIRMED_COST = 0.08
_LAG_MEMORY_KW = 20.0
# The law's answer to the meter looks like a reversed meter that reads early, so agreement counts for more.
_OPPOSED_WEIGHT = 0.5
_LAGGING_KW = 0.3


@dataclass(slots=True, kw_only=True)
class MeterTrust:
    """A reversed meter drives the battery to a limit and holds it there, just as a large load does."""

    trust: float = 0.0  # from -1 to 1
    by_lag: list[float] = field(default_factory=list)  # agreement so far, which picks the meter's lag
    checked_lag: int | None = None  # overrules that
    mirrors: Mirrors = field(default_factory=Mirrors)
    has_mirrored: bool = False  # the reading turned into its own negative, and nothing has vouched since
    strained_s: float = 0.0  # pinned at a limit, or trailing its setpoint
    was_trusted: bool = False  # since it could last have turned round
    doubted_s: float = 0.0  # with evidence against it, and none before in its favour
    surplus_at_s: float | None = None  # when the house last seemed to give power
    outages: int = 0  # of the readings, since a check last vouched for it

    @property
    def is_running_away(self) -> bool:
        is_contradicted = self.trust <= CONTRADICTED and self.strained_s >= _BRIEFLY_STRAINED_S
        return is_contradicted or (self.has_mirrored and self.strained_s >= STRAINED_S)

    @property
    def is_trusted(self) -> bool:
        return self.trust >= TRUSTED

    @property
    def is_suspect(self) -> bool:
        is_contradicted = self.trust <= CONTRADICTED and self.strained_s > 0
        is_doubted = self.doubted_s >= LONGEST_DELAY_S  # a slow law takes minutes to reach a limit
        is_strained = self.strained_s >= STRAINED_S and not self.is_trusted
        return is_contradicted or is_doubted or is_strained or self.outages >= SUSPECT_OUTAGES

    def acquit(self, lag: int, trust: float) -> None:
        self.trust, self.checked_lag = max(self.trust, trust), lag
        self.has_mirrored, self.was_trusted, self.outages = False, True, 0

    def note_mirror(self) -> None:
        self.has_mirrored = True
        self._distrust()

    def lose_track(self) -> None:
        self.checked_lag, self.strained_s = None, 0.0
        self._distrust()

    def update(self, trail: Sequence[Point], step_s: float, pinned: bool) -> None:
        before, now = trail[-2:]
        gap_kw, was_kw = now.setpoint_kw - now.battery_kw, before.setpoint_kw - before.battery_kw
        is_trailing = abs(gap_kw) > _LAGGING_KW and gap_kw * was_kw > 0
        is_strained = is_trailing or (pinned and abs(now.setpoint_kw - before.setpoint_kw) < _LAGGING_KW)
        self.strained_s = self.strained_s + step_s if is_strained else 0.0
        if pinned and abs(now.battery_kw) > MOVE_KW and self.trust > 0:
            self.trust -= step_s / (UNCHECKED_FADE_S if self.checked_lag is None else FADE_S)
        powers_kw = [point.battery_kw for point in last(trail, 2 * LONGEST_DELAY_S)]
        if max(powers_kw) - min(powers_kw) > MOVE_KW:
            self._weigh_moves(Changes(trail), len(trail) - 2, lags(step_s))
        mirror = self.mirrors.update(before.grid_kw, now.grid_kw)
        if self._begins_to_generate(last(trail, LONGEST_DELAY_S)) or mirror:
            self._distrust()
        self.was_trusted = self.was_trusted or self.is_trusted
        is_doubted = self.trust <= DOUBTED and not self.was_trusted
        self.doubted_s = self.doubted_s + step_s if is_doubted else 0.0
        self.has_mirrored = mirror is Mirror.CLOSE or (self.has_mirrored and not self.is_trusted)

    def _distrust(self) -> None:
        self.trust, self.was_trusted = min(self.trust, 0.0), False

    def _begins_to_generate(self, recent: Sequence[Point]) -> bool:
        """To a meter that has turned round unnoticed, the household's load is a surplus."""
        # The most and the least, since either reading may be the late one.
        if max(point.grid_kw for point in recent) - min(point.battery_kw for point in recent) > -NOISE_KW:
            return False
        was_at_s, self.surplus_at_s = self.surplus_at_s, recent[-1].time_s
        return was_at_s is None or self.surplus_at_s - was_at_s > SURPLUS_MEMORY_S

    def _weigh_moves(self, changes: Changes, newest: int, possible: range) -> None:
        by_lag = self.by_lag = self.by_lag or [0.0] * len(possible)
        merits = [max(each, -_OPPOSED_WEIGHT * each) for each in by_lag]
        likeliest = possible[merits.index(max(merits))] if self.checked_lag is None else self.checked_lag
        for number, lag in enumerate(possible):
            index = newest - changes.unsettled - max(lag, 0)
            if index < 0 or abs(changes.battery_kw[index]) <= NOISE_KW:
                continue
            size_kw, agreement = (
                abs(changes.battery_kw[index]) / changes.stride,
                changes.agreement(index, lag),
            )
            by_lag[number] += min(1.0, size_kw / _LAG_MEMORY_KW) * (agreement - by_lag[number])
            if lag == likeliest:
                agreement -= _UNCONFIRMED_COST * (self.trust > 0)
                self.trust = max(-1.0, min(1.0, self.trust + agreement * size_kw / _CONVINCING_KW))
