"""A meter that is read every second sees each load step until the battery answers. Pulses are false answers.

Each replays what a recent real step left on the meter, so that only chance tells them apart.
"""

import numpy as np

from hil_controller.control.arrays import push, smoothing
from hil_controller.control.law import Floats, LawSettings, LawState, Observation
from hil_controller.control.memory import Part

_LONGEST_HOLD_S = 1.0
_STEP_KW = 0.3
_TICKS = 6  # of an answer
_ANSWERS = 32  # that are remembered
_PER_STEP = 4.0
_MOST_PER_TICK = 0.1
_FIRST_STEPS_PER_S = 0.01
_CALM_GAIN = 0.9
_RATE_MEMORY_S = 86_400.0  # a rate that followed the hour would show an empty house
_CLEAR_TICKS = 2 * _TICKS + 3  # after a pulse's start, from when an answer holds none of it


def makes_pulses(settings: LawSettings) -> bool:
    is_quick = max(settings.period_s, settings.write_interval_s) <= _LONGEST_HOLD_S
    return settings.decoy_pulses and settings.algorithm == "compensated" and is_quick


class Pulses(Part):
    KEPT = (
        *("readings_kw", "loads_kw", "answers_kw", "next_answer"),
        *("steps_per_s", "due_kw", "heading_kw", "clear_ticks"),
    )

    def __init__(self, homes: int, period_s: float) -> None:
        self._period_s = period_s
        self._forgetting = smoothing(period_s, _RATE_MEMORY_S)
        self.readings_kw, self.loads_kw = np.zeros((2, _TICKS + 1, homes))  # the latest first
        self.answers_kw = np.zeros((_ANSWERS, _TICKS, homes))
        self.next_answer = np.zeros(homes, np.int64)
        self.steps_per_s = np.full(homes, _FIRST_STEPS_PER_S)
        self.due_kw = np.zeros((_TICKS + 1, homes))  # to add to the coming setpoints
        self.heading_kw = np.zeros(homes)  # their part of the power that the battery is heading for
        self.clear_ticks = np.zeros(homes, np.int64)

    def accepts(self, kept: LawState) -> bool:
        return bool(np.all(np.asarray(kept["next_answer"], np.int64) >= 0))

    def interrupt(self) -> None:
        self.due_kw[:], self.heading_kw[:], self.clear_ticks[:] = 0.0, 0.0, 0

    def setpoint_kw(self, seen: Observation, load_kw: Floats, inverter_rate: Floats, gain: Floats) -> Floats:
        """What to add to this tick's setpoint, for an inverter that covers that share of a step in a tick.

        A meter with an uneven delay echoes pulses, so none starts while the ring damper has cut the `gain`.
        """
        self._remember(seen.grid_kw, load_kw)
        self.heading_kw += inverter_rate * (self.due_kw[0] - self.heading_kw)
        self.due_kw = np.roll(self.due_kw, -1, axis=0)
        self.due_kw[-1] = 0.0
        # The mask and the decoys take the draws at either end.
        chance = np.minimum(_PER_STEP * self._period_s * self.steps_per_s, _MOST_PER_TICK)
        draw = (seen.mask_uniform - 0.5) / np.maximum(chance, 1e-12)
        starting = np.flatnonzero((draw >= 0) & (draw < 1) & (self.next_answer > 0) & (gain > _CALM_GAIN))
        for home in starting.tolist():
            known = min(int(self.next_answer[home]), _ANSWERS)
            answer_kw = np.append(self.answers_kw[int(draw[home] * known), :, home], 0.0)
            rate = inverter_rate[home]
            self.due_kw[:, home] += (answer_kw - (1 - rate) * np.roll(answer_kw, 1)) / rate
            self.clear_ticks[home] = 0
        self.due_kw *= seen.privacy_weight > 0
        return np.asarray(self.due_kw[0])

    def _remember(self, grid_kw: Floats, load_kw: Floats) -> None:
        push(self.readings_kw, grid_kw)
        push(self.loads_kw, load_kw)
        self.clear_ticks += 1
        stepped = np.abs(self.loads_kw[-2] - self.loads_kw[-1]) > _STEP_KW
        is_clear = self.clear_ticks >= _CLEAR_TICKS  # an echo must not pass for a step
        self.steps_per_s += self._forgetting * is_clear * (stepped / self._period_s - self.steps_per_s)
        for home in np.flatnonzero(stepped & is_clear).tolist():
            before_kw, *answer_kw = self.readings_kw[::-1, home]
            self.answers_kw[self.next_answer[home] % _ANSWERS, :, home] = np.subtract(answer_kw, before_kw)
            self.next_answer[home] += 1
