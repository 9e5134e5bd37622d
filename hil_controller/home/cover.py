"""Which of the utility's readings hid the household, and why the others did not. No I/O and no clock."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Literal, Self

import msgspec

from hil_controller.control.law import SLOW_METER_S

LEAST_READINGS = 4
SHOWS_KW = 0.03  # as a mean over the reading

Cause = Literal["empty", "full", "power", "cost", "level", "check", "slow", "behind", "not_in_control"]
WORDS: dict[Cause, str] = {
    "empty": "the battery was empty",
    "full": "the battery was full",
    "power": "the load or the surplus was more than the battery could take",
    "cost": "the battery rested, bought or sold to save money",
    "level": "the meter moved to another level, which hints at what was used before",
    "check": "the battery was being checked",
    "slow": "the inverter could not take a new setpoint",
    "behind": "the battery did not keep up with its setpoint",
    "not_in_control": "the controller was not in control",
}

_LEVEL_STEP_KW = 0.01


class Tally(msgspec.Struct, kw_only=True):
    """Stored, so field names are part of the format."""

    readings: int = 0
    shown: dict[Cause, int] = {}  # each reading under its greatest cause
    shown_in_own_mode: int = 0

    @property
    def hidden_share(self) -> float | None:
        return 1 - sum(self.shown.values()) / self.readings if self.readings else None

    @property
    def hidden_in_own_mode_share(self) -> float | None:
        return 1 - self.shown_in_own_mode / self.readings if self.readings else None

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        whole, shown = cls(), Counter[Cause]()
        for part in parts:
            whole.readings += part.readings
            whole.shown_in_own_mode += part.shown_in_own_mode
            shown.update(part.shown)
        whole.shown = dict(shown.most_common())
        return whole


class Cover:
    """A reading hid the household if the meter stayed at the level of the reading before."""

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._number: float | None = None
        self._level_kw: float | None = None
        self._begin()

    def add(
        self,
        wall_s: float,
        duration_s: float,
        level_kw: float,
        grid_kw: float,
        cause: Cause | None,
        own_mode_kw: float,
        shortfall_kw: float = 0.0,
    ) -> Tally | None:
        """For a stretch from `wall_s`, with why the level was not held. Returns the reading that it ends.

        `shortfall_kw` is the battery's power less its setpoint. A reading counts if half of it is known.
        """
        ended = None
        if (number := wall_s // self._interval_s) != self._number:
            ended, self._number = self._tally(), number
            self._begin()
        self._known_s += duration_s
        self._own_mode_kws += abs(own_mode_kw) * duration_s
        if cause:
            self._shown_kws[cause] = self._shown_kws.get(cause, 0.0) + abs(grid_kw - level_kw) * duration_s
        else:
            self._miss_kws += (grid_kw - level_kw) * duration_s
            self._shortfall_kws += shortfall_kw * duration_s
        self._has_moved |= self._level_kw is not None and abs(level_kw - self._level_kw) > _LEVEL_STEP_KW
        self._level_kw = level_kw
        return ended

    def _begin(self) -> None:
        self._known_s = self._own_mode_kws = self._miss_kws = self._shortfall_kws = 0.0
        self._shown_kws: dict[Cause, float] = {}
        self._has_moved = False

    def _tally(self) -> Tally | None:
        if self._known_s < self._interval_s / 2:
            return None
        # A miss alone may be the mask or the service, and a shortfall alone one that the law makes up for.
        if self._miss_kws * self._shortfall_kws > 0:
            self._shown_kws["behind"] = min(abs(self._miss_kws), abs(self._shortfall_kws))
        shown: dict[Cause, int] = {"level": 1} if self._has_moved else {}
        if math.fsum(self._shown_kws.values()) > SHOWS_KW * self._known_s:
            shown = {max(self._shown_kws, key=self._shown_kws.__getitem__): 1}
        return Tally(
            readings=1, shown=shown, shown_in_own_mode=int(self._own_mode_kws > SHOWS_KW * self._known_s)
        )


def in_words(tally: Tally, interval_s: float) -> list[str]:
    """For an owner: the verdict first."""
    every = {1: "second", 60: "minute", 3600: "hour"}.get(round(interval_s)) or (
        f"{interval_s / 60:g} minutes" if interval_s > 60 else f"{interval_s:g} seconds"
    )
    if interval_s < SLOW_METER_S:
        return [
            f"A meter that is read every {every} can show when appliances switch, at any setting.",
            "The battery answers about two seconds late, in the inverter's own mode as well.",
        ]
    ours, own = tally.hidden_share, tally.hidden_in_own_mode_share
    if ours is None or own is None or tally.readings < LEAST_READINGS:
        return [f"Your meter is read every {every}. There are too few readings yet to say what they show."]
    return [
        f"In {_percent(ours)} of {tally.readings:,} readings, taken every {every}, your meter stood "
        "still and hid what the household did. "
        f"The inverter's own mode would have hidden {_percent(own)}.",
        *(f"In {_percent(count / tally.readings)}, {WORDS[cause]}." for cause, count in tally.shown.items()),
        "What you use over several hours can still be worked out, and so can a holiday.",
    ]


def _percent(share: float) -> str:
    """Never all or nothing by rounding."""
    return f"{min(max(100 * share, 1), 99) if 0 < share < 1 else 100 * share:.0f} %"
