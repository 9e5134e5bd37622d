"""Between Unix time and a local clock. A zone of None is the machine's own."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from hil_controller.files.numbers import Floats
from hil_controller.files.options import Unreadable

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Every zone changes its clocks on a quarter-hour.
_QUARTER_S = 900
_DAY_S = 86_400


def to_clock(unix_s: Floats, zone: tzinfo | None) -> Floats:
    """What the local clock reads, in seconds since it read 1970-01-01 00:00."""

    def offset_s(at_s: float) -> float:
        return (
            (_EPOCH + timedelta(seconds=at_s)).astimezone(zone).utcoffset() or timedelta()
        ).total_seconds()

    # No zone changes its clocks twice in a day, so most days need asking only at their ends.
    days = np.floor(unix_s / _DAY_S)
    if len(days) and days.max() - days.min() < len(days):
        midnights = np.arange(days.min(), days.max() + 2)
    else:
        midnights = np.union1d(days, days + 1)
    at_midnight_s = np.array([offset_s(day * _DAY_S) for day in midnights.tolist()])
    if len(days) and (at_midnight_s == at_midnight_s[0]).all():
        return np.asarray(unix_s + at_midnight_s[0])
    places = np.searchsorted(midnights, days)
    offsets_s = at_midnight_s[places]
    if (changing := offsets_s != at_midnight_s[places + 1]).any():
        offsets_s[changing] = _by_quarter(unix_s[changing], offset_s)
    return np.asarray(unix_s + offsets_s)


def to_unix(clock_s: Floats, lines: Sequence[int], zone: tzinfo | None) -> Floats:
    """Rows in the hour that repeats are told apart by their order in the file."""

    def shift_s(at_s: float, fold: int) -> float:
        return (_EPOCH + timedelta(seconds=at_s)).replace(tzinfo=zone, fold=fold).timestamp() - at_s

    first_s = clock_s + _by_quarter(clock_s, lambda at_s: shift_s(at_s, 0))
    second_s = clock_s + _by_quarter(clock_s, lambda at_s: shift_s(at_s, 1))
    if (skipped := second_s < first_s).any():
        cause = f"this time does not exist in {zone or 'the local time zone'}, as the clocks went forward"
        raise Unreadable(cause, lines[int(skipped.argmax())], "timezone", "the file's zone, such as UTC")
    repeated = np.flatnonzero(second_s > first_s)
    latest_s = -np.inf
    for row in repeated if clock_s[0] <= clock_s[-1] else repeated[::-1]:
        if clock_s[row] <= latest_s:
            first_s[row] = second_s[row]
        latest_s = max(latest_s, clock_s[row])
    return first_s


def _by_quarter(times_s: Floats, function: Callable[[float], float]) -> Floats:
    quarters, places = np.unique(times_s // _QUARTER_S, return_inverse=True)
    return np.array([function(quarter * _QUARTER_S) for quarter in quarters.tolist()])[places]
