"""Writes that were sent and never answered, which a gateway may still deliver. No I/O."""

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass

from device_drivers.api import DOUBT_S, StoredDoubt

Words = Mapping[str, list[int]]  # by point

_AS_GOOD_AS_ZERO_KW = 0.02
_READINGS_AHEAD = 3  # the sun goes on changing until the guard's zero has arrived


@dataclass(eq=False, slots=True)
class Doubt:
    parts: Words
    directions: tuple[int, ...]  # in which it could drive the battery: 1 to charge, -1 to discharge
    hands_back: bool
    sent_s: float
    sent_wall_s: float
    lasts_s: float = DOUBT_S
    sunless_kw: float | None = None  # of an AC setpoint: the battery's power under it, were there no sun

    def is_over(self, now_s: float) -> bool:
        return now_s - self.sent_s >= self.lasts_s


class Doubts:
    """One that is over stays until `forget`, since it may have landed after the device was last looked at."""

    def __init__(self, stored: Iterable[StoredDoubt], now_s: float, wall_s: float) -> None:
        self.standing: list[Doubt] = []
        self.held: dict[str, list[int]] = {}  # what each point was last read or acknowledged to hold
        self._solar_kw: float | None = None
        for one in stored:
            # A reboot resets one clock and the other may jump, so either keeps it alive.
            ages_s = (now_s - one.sent_s, wall_s - one.sent_wall_s)
            age_s = min((age_s for age_s in ages_s if age_s >= 0), default=0.0)
            if age_s < (lasts_s := min(one.lasts_s, DOUBT_S)):
                self.standing.append(
                    Doubt(one.parts, one.directions, one.hands_back, now_s - age_s, wall_s - age_s, lasts_s)
                )

    def stored(self) -> list[StoredDoubt]:
        return [
            StoredDoubt(dict(one.parts), one.directions, one.hands_back, one.sent_s, one.sent_wall_s, lasts_s)
            for one in self.standing
            if (lasts_s := one.lasts_s) > 0
        ]

    @property
    def points(self) -> set[str]:
        return {name for doubt in self.standing for name in doubt.parts}

    @property
    def directions(self) -> tuple[int, ...]:
        return tuple(sorted({sign for doubt in self.standing for sign in doubt.directions}))

    def follow_sun(self, ac_points: Set[str], solar_kw: float) -> None:
        """An AC setpoint allows for the sun of its time, so a change of sun can turn it round."""
        before_kw = solar_kw if self._solar_kw is None else self._solar_kw
        suns_kw, self._solar_kw = (solar_kw, solar_kw + _READINGS_AHEAD * (solar_kw - before_kw)), solar_kw
        for doubt in self.standing:
            if ac_points.isdisjoint(doubt.parts):
                continue
            if doubt.sunless_kw is None:
                turns = {-1, 1} if solar_kw else set()
            else:
                powers_kw = (doubt.sunless_kw + max(sun_kw, 0.0) for sun_kw in suns_kw)
                turns = {1 if kw > 0 else -1 for kw in powers_kw if abs(kw) > _AS_GOOD_AS_ZERO_KW}
            doubt.directions = tuple(sorted(turns.union(doubt.directions)))

    def could_change(self, wanted: Words) -> bool:
        return any(
            wanted.get(name, words) != words for doubt in self.standing for name, words in doubt.parts.items()
        )

    def over(self, now_s: float) -> list[Doubt]:
        return [doubt for doubt in self.standing if doubt.is_over(now_s)]

    def forget(self, doubts: list[Doubt]) -> None:
        self.standing = [doubt for doubt in self.standing if doubt not in doubts]

    def acknowledge(self, doubt: Doubt) -> None:
        self.held.update(doubt.parts)
        self.forget([doubt])

    def observe(self, read: Words) -> list[Doubt]:
        """Those that have landed: their points held something else, and now hold their words."""
        changed = {name for name, words in read.items() if self.held.get(name, words) != words}
        self.held.update(read)
        landed = [
            doubt
            for doubt in self.standing
            if changed.intersection(doubt.parts)
            and all(read.get(name) == words for name, words in doubt.parts.items())
        ]
        # Of several alike, only one is known to have come, and the longest doubt must stay.
        if candidates := [doubt for doubt in landed if doubt.lasts_s > 0]:
            min(candidates, key=lambda doubt: doubt.sent_s + doubt.lasts_s).lasts_s = -math.inf
        return landed
