"""The load of a soaked home."""

import math
import random

_RANGE_KW = (-2.0, 4.0)


class Household:
    """Unless it is held steady, it is so lively that the battery keeps changing direction."""

    def __init__(self, seed: str, step_s: float) -> None:
        self.target_kw = 0.0  # of the meter, as the daemon has planned it
        self.asked_kw: float | None = None  # steady, so that the target takes this much battery power
        self._seed = seed
        self._step_s = step_s
        self._step, self._level_kw = -1, 0.0

    def load_kw(self, elapsed_s: float) -> float:
        if (step := int(elapsed_s / self._step_s)) != self._step:
            self._step, self._level_kw = step, random.Random(f"{self._seed} {step}").uniform(*_RANGE_KW)
        level_kw = self._level_kw if self.asked_kw is None else self.target_kw - self.asked_kw
        return level_kw + 0.02 * math.sin(3 * elapsed_s)
