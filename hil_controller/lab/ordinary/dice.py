"""Seeded draws."""

import math
import random
from collections.abc import Iterator


class Dice(random.Random):
    def chance(self, share: float) -> bool:
        return self.random() < share

    def between(self, low: float, high: float) -> float:
        """Rounded, so that a home's traits can be read."""
        return round(self.uniform(low, high), 3)

    def scale(self, low: float, high: float) -> float:
        """Each doubling from `low` to `high` is as likely as the next."""
        return round(math.exp(self.uniform(math.log(low), math.log(high))), 3)

    def moments_s(self, per_hour: float, from_s: float, to_s: float) -> Iterator[float]:
        while per_hour and (from_s := from_s + self.expovariate(per_hour / 3600)) < to_s:
            yield from_s
