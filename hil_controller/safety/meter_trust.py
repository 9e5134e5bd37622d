"""How far ordinary operation has shown that the meter counts the right way. It only ever asks for a check."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hil_controller.safety.agreement import NOISE_KW, agreement, lags
from hil_controller.safety.trail import MOVE_KW, Point

TRUSTED = 0.2
CONTRADICTED = -0.5
PINNED_S = 30.0
# A battery that stays pinned at power never moves, so nothing renews the trust.
FADE_S = 1200.0
_CONVINCING_KW = 0.4  # of battery moves, for one unit of trust
_UNCONFIRMED_COST = 0.1
_LAG_MEMORY_KW = 20.0
# The law's answer to the meter looks like a reversed meter that reads early, so agreement counts for more.
_OPPOSED_WEIGHT = 0.6
_MIRROR_SHARE = 0.15


@dataclass(slots=True, kw_only=True)
class MeterTrust:
    """A reversed meter drives the battery to a limit and holds it there, just as a large load does."""

    trust: float = 0.0  # from -1 to 1
    by_lag_kw: list[float] = field(default_factory=list)  # agreement so far, which picks the meter's lag
    pinned_s: float = 0.0

    @property
    def is_contradicted(self) -> bool:
        return self.trust <= CONTRADICTED

    @property
    def is_trusted(self) -> bool:
        return self.trust >= TRUSTED

    @property
    def is_pinned_on_faith(self) -> bool:
        return self.pinned_s >= PINNED_S and not self.is_trusted

    def withdraw(self) -> None:
        self.trust = min(self.trust, 0.0)

    def update(self, trail: Sequence[Point], step_s: float, pinned: bool) -> None:
        before, now = trail[-2:]
        self.pinned_s = self.pinned_s + step_s if pinned else 0.0
        if pinned and abs(now.battery_kw) > MOVE_KW and self.trust > 0:
            self.trust -= step_s / FADE_S
        if abs(now.grid_kw + before.grid_kw) < _MIRROR_SHARE * (abs(now.grid_kw) - NOISE_KW) and pinned:
            self.withdraw()  # the reading has turned into its own negative
        self._weigh_moves(trail, lags(step_s))

    def _weigh_moves(self, trail: Sequence[Point], possible: range) -> None:
        by_lag_kw = self.by_lag_kw = self.by_lag_kw or [0.0] * len(possible)
        likeliest = max(
            range(len(possible)), key=lambda n: max(by_lag_kw[n], -_OPPOSED_WEIGHT * by_lag_kw[n])
        )
        for number, lag in enumerate(possible):
            if abs(lag) + 2 > len(trail):
                continue
            battery, grid = -1 - max(lag, 0), -1 + min(lag, 0)
            change_kw = trail[battery].battery_kw - trail[battery - 1].battery_kw
            size_kw = abs(change_kw)
            if size_kw <= NOISE_KW:
                continue
            # Cubed, so that only a close match counts: a load that outruns the battery opposes it loosely.
            match = agreement(change_kw, trail[grid].grid_kw - trail[grid - 1].grid_kw) ** 3
            by_lag_kw[number] += min(1.0, size_kw / _LAG_MEMORY_KW) * (match - by_lag_kw[number])
            if number == likeliest:
                match -= _UNCONFIRMED_COST * (self.trust > 0)
                self.trust = max(-1.0, min(1.0, self.trust + match * size_kw / _CONVINCING_KW))
