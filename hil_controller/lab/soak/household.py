"""The load and the sky of a soaked home."""

import math
import random
from functools import lru_cache

_RANGE_KW = (-2.0, 4.0)
_CLOUD_STEPS = 10  # of the load, from one state of the sky to the next
_DARKEST_SHARE = 0.2


class Household:
    """Unless it is held steady, it is so lively that the battery keeps changing direction."""

    def __init__(self, seed: str, step_s: float, roof_kw: float = 0.0) -> None:
        self.target_kw = 0.0  # of the meter, as the daemon has planned it
        self.asked_kw: float | None = None  # steady, so that the target takes this much battery power
        self.may_discharge = True  # as the daemon has planned it
        self._seed = seed
        self._step_s = step_s
        self._roof_kw = roof_kw
        self._step, self._level_kw = -1, 0.0

    def load_kw(self, elapsed_s: float) -> float:
        if (step := int(elapsed_s / self._step_s)) != self._step:
            self._step, self._level_kw = step, random.Random(f"{self._seed} {step}").uniform(*_RANGE_KW)
        level_kw = self._level_kw
        if self.asked_kw is not None:
            # A plan that exports a surplus may forbid selling from the battery. A charge is then asked for.
            level_kw = self.target_kw - (self.asked_kw if self.may_discharge else abs(self.asked_kw))
        # The house uses what the roof gives, so that the checks meet the same net load under any sky.
        return level_kw + 0.02 * math.sin(3 * elapsed_s) + self.solar_kw(elapsed_s)

    def solar_kw(self, elapsed_s: float) -> float:
        """Never steady, so that a setpoint which does not allow for it cannot stay right."""
        if not self._roof_kw:
            return 0.0
        spell, part = divmod(elapsed_s / self._step_s / _CLOUD_STEPS, 1)
        early, late = (_sunshine(self._seed, int(spell) + ahead) for ahead in (0, 1))
        return self._roof_kw * (early + (late - early) * part)

    @property
    def steepest_cloud_kw_per_s(self) -> float:
        return self._roof_kw * (1 - _DARKEST_SHARE) / (self._step_s * _CLOUD_STEPS)


@lru_cache(maxsize=128)
def _sunshine(seed: str, spell: int) -> float:
    """Sun and cloud take turns."""
    return random.Random(f"{seed} sky {spell}").uniform(*((0.8, 1.0), (_DARKEST_SHARE, 0.5))[spell % 2])
