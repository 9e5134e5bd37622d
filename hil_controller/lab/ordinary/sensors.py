"""What a register shows of a power."""

import math
from collections.abc import Callable

from hil_controller.lab.ordinary.dice import Dice
from hil_controller.lab.ordinary.traits import SensorTraits


class Sensor:
    def __init__(self, traits: SensorTraits, dice: Dice, past_kw: Callable[[float], float]) -> None:
        """`past_kw` gives the true power by its age."""
        self.refreshed_s = -math.inf
        self._traits, self._dice, self._past_kw = traits, dice, past_kw
        self._phase_s = dice.uniform(0, traits.refresh_s)
        self._samples = max(1, round(traits.refresh_s)) if traits.averages else 1
        self._shown_kw = 0.0

    @property
    def doubt_kw(self) -> float:
        """How far noise and rounding can take a reading."""
        return 3 * self._traits.noise_kw + self._traits.step_kw

    def read_kw(self, now_s: float) -> float | None:
        traits = self._traits
        refreshed_s = now_s - (now_s - self._phase_s) % traits.refresh_s if traits.refresh_s else now_s
        if refreshed_s > self.refreshed_s + 1e-6:
            self.refreshed_s, age_s = refreshed_s, now_s - refreshed_s + traits.lag_s
            true_kw = sum(self._past_kw(age_s + older_s) for older_s in range(self._samples)) / self._samples
            measured_kw = traits.gain * true_kw + self._dice.gauss(0, traits.noise_kw)
            self._shown_kw = round(traits.step_kw * round(measured_kw / traits.step_kw), 4)
        return None if self._dice.chance(traits.missed_share) else self._shown_kw
