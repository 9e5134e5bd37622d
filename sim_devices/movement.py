"""How a battery's power moves toward one target, in closed form."""

import math


class Movement:
    """A first-order lag whose slope the ramp limits: a straight line, then an exponential tail."""

    __slots__ = ("_lag_s", "_slope", "_start_kw", "_tail_kw", "_tail_s", "start_s", "target_kw", "zero_s")

    def __init__(
        self, start_s: float, start_kw: float, target_kw: float, lag_s: float, ramp_kw_per_s: float | None
    ) -> None:
        self.start_s, self.target_kw = start_s, target_kw
        self._start_kw, self._lag_s = start_kw, lag_s
        self._slope, self._tail_s, self._tail_kw = 0.0, start_s, start_kw
        gap_kw = target_kw - start_kw
        if ramp_kw_per_s is not None and abs(gap_kw) > ramp_kw_per_s * lag_s:
            self._slope = math.copysign(ramp_kw_per_s, gap_kw)
            self._tail_s = start_s + gap_kw / self._slope - lag_s
            self._tail_kw = target_kw - self._slope * lag_s
        self.zero_s = math.inf  # when the power changes sign
        if self._tail_kw * target_kw < 0:
            self.zero_s = self._tail_s + lag_s * math.log1p(-self._tail_kw / target_kw)
        elif start_kw * target_kw < 0:
            self.zero_s = start_s - start_kw / self._slope

    def power_kw(self, time_s: float) -> float:
        if time_s < self._tail_s:
            return self._start_kw + self._slope * max(0.0, time_s - self.start_s)
        remainder = math.exp((self._tail_s - time_s) / self._lag_s) if self._lag_s else 0.0
        return self.target_kw + (self._tail_kw - self.target_kw) * remainder

    def flow_kwh(self, from_s: float, to_s: float) -> float:
        flow_kws = 0.0
        if from_s < self._tail_s:
            line_end_s = min(to_s, self._tail_s)
            flow_kws = self.power_kw((from_s + line_end_s) / 2) * (line_end_s - from_s)
            from_s = line_end_s
        if from_s < to_s:
            change_kw = self.power_kw(to_s) - self.power_kw(from_s)
            flow_kws += self.target_kw * (to_s - from_s) - self._lag_s * change_kw
        return flow_kws / 3600
