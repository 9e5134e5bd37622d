"""The load that a new setpoint will meet, a few seconds after the last reading."""

import numpy as np

from hil_controller.control.arrays import clamp, nearest_zero
from hil_controller.control.law import Floats
from hil_controller.control.memory import Part

_FIRST_GUESS = 0.35
_MOST_DISCOUNT = 0.7
_LEARNING_RATE = 0.1
_SMALL_JUMP_KW2 = 2.0  # smaller jumps teach less


class LoadForecast(Part):
    """The last reading, less the part of its jump that will not last.

    Motors start with a spike, and some appliances flicker. Each home learns from its own load how much of
    a rise, and how much of a move that undoes the one before, is gone two ticks later.
    """

    KEPT = ("loads_kw", "jump_kw", "features_kw", "discounts", "primed")

    def __init__(self, homes: int, period_s: float) -> None:
        self.loads_kw = np.zeros((2, homes))  # of the last tick, and the one before
        self.jump_kw = np.zeros(homes)
        self.features_kw = np.zeros((2, 2, homes))  # of the same two ticks: the rise, and the rebound
        self.discounts = np.full((2, homes), _FIRST_GUESS / max(period_s, 1.0))
        self.primed = np.zeros(1, np.bool_)

    def interrupt(self) -> None:
        self.primed[0] = False

    def next_kw(self, load_kw: Floats) -> Floats:
        loads_kw, features_kw = self.loads_kw, self.features_kw
        if not self.primed[0]:
            loads_kw[:], self.jump_kw[:], features_kw[:], self.primed[0] = load_kw, 0.0, 0.0, True
        due_kw = features_kw[1]
        miss_kw = loads_kw[1] - np.add.reduce(self.discounts * due_kw) - load_kw
        lesson = _LEARNING_RATE * miss_kw / (_SMALL_JUMP_KW2 + np.add.reduce(due_kw * due_kw))
        self.discounts = clamp(self.discounts + lesson * due_kw, 0.0, _MOST_DISCOUNT)

        jump_kw = load_kw - loads_kw[0]
        features_kw[1], loads_kw[1] = features_kw[0], loads_kw[0]
        features_kw[0, 0] = np.maximum(jump_kw, 0.0)
        features_kw[0, 1] = nearest_zero(jump_kw, -self.jump_kw)
        loads_kw[0], self.jump_kw = load_kw, jump_kw
        discount_kw: Floats = np.add.reduce(self.discounts * features_kw[0])
        return load_kw - discount_kw
