"""From recorded steps to signs and lags. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median
from typing import Literal, NamedTuple

Sense = Literal["right", "reversed", "still", "unclear"]

_SETTLED_POINTS = 5
_TOLERANCE = 0.35  # of the step


class Point(NamedTuple):
    time_s: float  # since the new setpoint was acknowledged
    battery_kw: float
    grid_kw: float
    solar_kw: float | None = None  # on the inverter


@dataclass(frozen=True)
class Step:
    size_kw: float
    before: Sequence[Point]
    after: Sequence[Point]


@dataclass(frozen=True)
class Findings:
    battery: Sense
    meter: Sense
    delay_s: float | None  # to 10 % of a step
    response_s: float | None  # to 63 %
    meter_lag_s: float | None


def analyse(steps: Sequence[Step]) -> Findings:
    """Medians over the steps, so that an appliance switching during one of them does no harm."""
    delays_s, responses_s, lags_s, meter_senses = [], [], [], []
    for step in steps:
        meter = _meter_sense(step)
        meter_senses += [meter] if meter else []
        if _sense(_gain(step, "battery_kw")) in ("right", "reversed"):
            delays_s.append(_crossing_s(step, "battery_kw", 0.1))
            responses_s.append(_crossing_s(step, "battery_kw", 0.63))
            if meter in ("right", "reversed") and meter == _sense(_gain(step, "grid_kw")):
                lags_s.append(_crossing_s(step, "grid_kw", 0.5) - _crossing_s(step, "battery_kw", 0.5))
    return Findings(
        battery=_majority([_sense(_gain(step, "battery_kw")) for step in steps]),
        meter=_majority(meter_senses),
        delay_s=median(delays_s) if delays_s else None,
        response_s=median(responses_s) if responses_s else None,
        meter_lag_s=median(lags_s) if lags_s else None,
    )


def level(points: Sequence[Point]) -> tuple[float, float | None]:
    """Where the battery and the solar settled."""
    has_solar = all(point.solar_kw is not None for point in _settled(points))
    return _level_kw(points, "battery_kw"), _level_kw(points, "solar_kw") if has_solar else None


def _meter_sense(step: Step) -> Sense | None:
    """Allowing for clouds. None if the solar followed the step, which then never reached the meter."""
    before_kw, after_kw = level(step.before)[1], level(step.after)[1]
    solar_gain = 0.0 if before_kw is None or after_kw is None else (after_kw - before_kw) / step.size_kw
    if _sense(solar_gain) == "right":
        return None
    gain, battery_gain = _gain(step, "grid_kw"), _gain(step, "battery_kw")
    if _sense(solar_gain) == "still":
        return _sense(gain)
    return "right" if _sense(gain + solar_gain) == _sense(battery_gain) == "right" else "unclear"


def _settled(points: Sequence[Point]) -> Sequence[Point]:
    return points[-max(1, min(_SETTLED_POINTS, len(points) // 2)) :]


def _level_kw(points: Sequence[Point], name: str) -> float:
    return median(float(getattr(point, name)) for point in _settled(points))


def _gain(step: Step, name: str) -> float:
    return (_level_kw(step.after, name) - _level_kw(step.before, name)) / step.size_kw


def _sense(gain: float) -> Sense:
    expected: dict[Sense, float] = {"right": 1.0, "reversed": -1.0, "still": 0.0}
    return next((sense for sense, value in expected.items() if abs(gain - value) < _TOLERANCE), "unclear")


def _majority(senses: Sequence[Sense]) -> Sense:
    return next((sense for sense in senses if 2 * senses.count(sense) > len(senses)), "unclear")


def _crossing_s(step: Step, name: str, share: float) -> float:
    start_kw, change_kw = _level_kw(step.before, name), _gain(step, name) * step.size_kw
    curve = [
        (0.0, 0.0),
        *((point.time_s, (getattr(point, name) - start_kw) / change_kw) for point in step.after),
    ]
    for (early_s, low), (late_s, high) in pairwise(curve):
        if high >= share:
            return float(early_s + (late_s - early_s) * (share - low) / (high - low))
    return curve[-1][0]
