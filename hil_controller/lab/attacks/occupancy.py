"""Whether a detector of presence says the same of the meter as of the true load.

No labels of presence could be had, so this is agreement and not accuracy. The detector is that of Becker and
Kleiminger (2018): someone is home when a half-hour's load reaches its exponential moving average.
"""

import numpy as np

from hil_controller.control.law import Floats
from hil_controller.lab.attacks.learning import Mask, predict
from hil_controller.lab.attacks.readings import Readings, Scores, around, means_about

_HALF_HOUR_S = 1800
_RATE = 0.05  # of the moving average, each half-hour


def presence_agreement(readings: Readings) -> Scores:
    """Matthews correlation. The stronger attack learns the detector's verdict, and is not shown the clock."""
    readings = readings.every(_HALF_HOUR_S)
    truth, meter_kw, taught = _is_home(readings.use_kw), readings.meter_kw, readings.day % 2 == 0
    seen_kw = meter_kw + readings.solar_kw

    def learnt(*handed: Floats) -> float:
        columns = around(meter_kw, 7), means_about(meter_kw, [4, 16]), seen_kw - _average_kw(seen_kw), *handed
        guess = predict(np.column_stack(columns), truth.astype(float), taught, careful=True)
        bars = 0.5, np.quantile(guess, 1 - truth[taught].mean())
        return max(_matthews(guess > bar, truth[~taught]) for bar in bars)

    handed = None if readings.level_kw is None else learnt(around(meter_kw - readings.level_kw, 7))
    return Scores(_matthews(_is_home(seen_kw), truth), learnt(), handed)


def _average_kw(power_kw: Floats) -> Floats:
    average_kw, latest_kw = np.empty(len(power_kw)), float(power_kw[0])
    for index, now_kw in enumerate(power_kw.tolist()):
        average_kw[index] = latest_kw = latest_kw + _RATE * (now_kw - latest_kw)
    return average_kw


def _is_home(power_kw: Floats) -> Mask:
    return np.asarray(power_kw >= _average_kw(power_kw) - 1e-9)


def _matthews(one: Mask, other: Mask) -> float:
    return float(np.corrcoef(one, other)[0, 1]) if one.std() and other.std() else 0.0
