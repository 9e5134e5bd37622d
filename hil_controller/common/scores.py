"""PJM-style regulation scores, from 0 to 1. They follow public implementations, not PJM's own manual.

Request and response are both measured from the baseline. A score is None where there is too little to
score. Pass a response of zeros for what doing nothing would score.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Floats = NDArray[np.float64]

SAMPLE_S = 10.0
_WINDOW = 30  # five minutes of samples, and also the longest delay
_HOUR = 360
_HALF_HOUR = 180
_FLAT_SHARE = 0.01  # a request is flat where it varies by less than this share of its mean size


def precision_score(
    request_kw: Floats, response_kw: Floats, capacity_kw: float, period_s: float = 1.0
) -> float | None:
    """1 - mean|response - request| / (mean|request| / 2 + capacity / 2), averaged over half-hours."""
    request, response = _sample(request_kw, period_s), _sample(response_kw, period_s)
    if len(request) < 2 or capacity_kw <= 0:
        return None
    parts = _intervals(len(request), _HALF_HOUR)
    scores = [
        1 - _mean_error(request[part], response[part]) / (np.abs(request[part]).mean() / 2 + capacity_kw / 2)
        for part in parts
    ]
    return float(np.average(np.clip(scores, 0, 1), weights=[len(part) for part in parts]))


def three_part_score(request_kw: Floats, response_kw: Floats, period_s: float = 1.0) -> float | None:
    """The mean of correlation, delay and precision, by the hour. Needs ten minutes, and some request."""
    request, response = _sample(request_kw, period_s), _sample(response_kw, period_s)
    starts = len(request) - 2 * _WINDOW + 1
    if starts < 1:
        return None
    scores, weights = [], []
    for hour in _intervals(starts, _HOUR):
        span = slice(hour[0], hour[-1] + 2 * _WINDOW)
        size_kw = np.abs(request[span]).mean()
        if size_kw > 0:
            precision = max(0.0, 1 - _mean_error(request[span], response[span]) / size_kw)
            timing = _correlation_plus_delay(request[span] / size_kw, response[span] / size_kw)
            scores.append((timing.mean() + precision) / 3)
            weights.append(len(hour))
    return float(np.average(scores, weights=weights)) if scores else None


def _sample(series: Floats, period_s: float) -> Floats:
    """The value in force every ten seconds."""
    positions = np.arange(0, len(series) - 1e-6, SAMPLE_S / period_s)
    return np.asarray(series, dtype=np.float64)[(positions + 1e-9).astype(np.intp)]


def _intervals(count: int, length: int) -> list[NDArray[np.intp]]:
    return np.array_split(np.arange(count), max(1, round(count / length)))


def _mean_error(request: Floats, response: Floats) -> float:
    """The response as a whole may be one sample late."""
    return float(min(np.abs(response - request).mean(), np.abs(response[1:] - request[:-1]).mean()))


def _correlation_plus_delay(request: Floats, response: Floats) -> Floats:
    """For each five-minute window, the best sum over all delays."""
    asked = sliding_window_view(request, _WINDOW)[:-_WINDOW]
    given = sliding_window_view(response, _WINDOW)
    asked, given = asked - asked.mean(axis=1, keepdims=True), given - given.mean(axis=1, keepdims=True)
    asked_spread, given_spread = asked.std(axis=1), given.std(axis=1)
    ramp = np.arange(_WINDOW) - (_WINDOW - 1) / 2
    asked_slope, given_slope = asked @ ramp / (ramp @ ramp), given @ ramp / (ramp @ ramp)
    best = np.zeros(len(asked))
    for shift in range(_WINDOW + 1):
        later = slice(shift, shift + len(asked))
        spread = asked_spread * given_spread[later]
        pearson = (asked * given[later]).mean(axis=1) / np.where(spread > 1e-12, spread, np.inf)
        by_slope = 1 - np.abs(asked_slope - given_slope[later])
        correlation = np.clip(np.where(asked_spread < _FLAT_SHARE, by_slope, pearson), 0, 1)
        delay = min(1.0, 1 - (shift - 1) / _WINDOW)
        # A response that does not follow the request at all has no delay to reward.
        best = np.maximum(best, np.where(correlation > 0, correlation + delay, 0.0))
    return best
