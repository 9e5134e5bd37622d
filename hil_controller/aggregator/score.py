"""The fleet's score over the last hour. No I/O and no clock."""

import math
from collections import deque

import numpy as np

from hil_controller.aggregator.view import FeederTick, Score
from hil_controller.common.scores import SAMPLE_S, precision_score, three_part_score

_WINDOW_S = 3600.0


class RollingScore:
    """One sample every ten seconds. Ticks without a reading or a baseline are left out."""

    def __init__(self, capacity_kw: float) -> None:
        self.score = Score()
        self._capacity_kw = capacity_kw
        self._samples: deque[tuple[float, float, float]] = deque()  # time, request, response
        self._slot = -math.inf

    def add(self, tick: FeederTick) -> None:
        slot = tick.monotonic_s // SAMPLE_S
        if slot == self._slot:
            return
        self._slot = slot
        if tick.measured_kw is not None and tick.baseline_kw is not None:
            self._samples.append((tick.monotonic_s, tick.request_kw, tick.measured_kw - tick.baseline_kw))
        while self._samples and self._samples[0][0] <= tick.monotonic_s - _WINDOW_S:
            self._samples.popleft()
        _, request_kw, response_kw = np.array(self._samples).reshape(-1, 3).T
        self.score = Score(
            span_s=len(self._samples) * SAMPLE_S,
            precision=precision_score(request_kw, response_kw, self._capacity_kw, SAMPLE_S),
            precision_idle=precision_score(request_kw, 0 * response_kw, self._capacity_kw, SAMPLE_S),
            three_part=three_part_score(request_kw, response_kw, SAMPLE_S),
        )
