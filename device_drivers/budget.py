"""A daily allowance of writes, paced across the day. Takes time as an argument."""

import math
from collections.abc import Mapping

DAY_S = 86_400


class WriteBudget:
    """A bucket that holds `burst` and refills slowly, so that no 24 hours see more than `per_day`."""

    def __init__(self, name: str, per_day: float, burst: float, now_s: float) -> None:
        self._name = name
        self._burst = burst
        self._refill_per_s = (per_day - burst) / DAY_S
        self._left = burst
        self._counted_at_s = now_s
        self.state: dict[str, float] = {}

    def left(self, now_s: float) -> float:
        return min(self._burst, self._left + self._refill_per_s * max(0.0, now_s - self._counted_at_s))

    def spend(self, now_s: float, wall_s: float) -> None:
        """May run up to a burst into debt: a write that makes the battery safe is never held back."""
        self._set(max(self.left(now_s) - 1, -self._burst), now_s, wall_s)

    def resume(
        self, state: Mapping[str, float], unsaved: float, now_s: float, wall_s: float, kept: float = 0.0
    ) -> None:
        """Go on from a stored `state`, assuming that up to `unsaved` writes followed it before a crash."""
        left, saved_at_s = state.get(f"{self._name}_left"), state.get(f"{self._name}_time_s")
        if left is None or saved_at_s is None:
            return
        if not math.isfinite(left + saved_at_s):
            left, saved_at_s = 0.0, wall_s
        refilled = max(left, -self._burst) + self._refill_per_s * max(0.0, wall_s - saved_at_s)
        left = min(self._burst, refilled)
        self._set(left - min(max(left - kept, 0.0), unsaved), now_s, wall_s)

    def _set(self, left: float, now_s: float, wall_s: float) -> None:
        self._left, self._counted_at_s = left, now_s
        self.state = {f"{self._name}_left": left, f"{self._name}_time_s": wall_s}
