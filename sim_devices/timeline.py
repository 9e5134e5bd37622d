"""Simulated time without a background tick."""

import math
from collections.abc import Callable, Hashable


class Timeline:
    """Seconds since the start, and timers that fire when someone next asks the time.

    While a timer fires, the time stands at the moment it was due. A watchdog that lapsed long ago thus
    has the same effect as if someone had been looking.
    """

    def __init__(self, monotonic: Callable[[], float]) -> None:
        self._monotonic = monotonic
        self._origin_s = monotonic()
        self._timers: dict[Hashable, tuple[float, Callable[[], None]]] = {}
        self._next_due_s = math.inf  # never later than the earliest timer
        self._firing_s: float | None = None

    def now_s(self) -> float:
        if self._firing_s is not None:
            return self._firing_s
        now_s = self._monotonic() - self._origin_s
        while self._next_due_s <= now_s:
            self._fire_earliest(now_s)
        return now_s

    def set_timer(self, key: Hashable, due_s: float, action: Callable[[], None]) -> None:
        """Replaces any timer of the same key."""
        self._timers[key] = (due_s, action)
        self._next_due_s = min(self._next_due_s, due_s)

    def cancel_timer(self, key: Hashable) -> None:
        self._timers.pop(key, None)

    def remaining_s(self, key: Hashable) -> float | None:
        now_s = self.now_s()
        return self._timers[key][0] - now_s if key in self._timers else None

    def _fire_earliest(self, now_s: float) -> None:
        key = min(self._timers, key=lambda key: self._timers[key][0], default=None)
        self._next_due_s = math.inf if key is None else self._timers[key][0]
        if self._next_due_s <= now_s:
            self._firing_s, action = self._timers.pop(key)
            try:
                action()
            finally:
                self._firing_s = None
