"""Telling a counter from the energy of each row, and turning its readings into power."""

import numpy as np
from numpy.typing import NDArray

from hil_controller.files.numbers import Floats
from hil_controller.files.units import HOUSEHOLD_KW

COUNTER_WORDS = r"counter|cumulative|total|lifetime|reading|index|sum|\w*stand|sensor"

_HOUR_S = 3600.0
_LARGE_KW = 25.0  # more than a home keeps up
_LONGEST_DIP_S = 2 * _HOUR_S
_LONGEST_DIP_ROWS = 1000
_LONGEST_GAP_S = 3 * _HOUR_S


def moves(readings: Floats) -> tuple[int, int]:
    """How often they rise, and how often they fall."""
    steps = np.diff(readings[~np.isnan(readings)])
    return int((steps > 0).sum()), int((steps < 0).sum())


def is_counter(readings: Floats, is_likely: bool, as_rows_kw: float = 0.0) -> bool:
    """The energy of each row falls about as often as it rises. `as_rows_kw` is the power if so read."""
    rises, falls = moves(readings)
    if as_rows_kw > _LARGE_KW:
        return falls <= rises / 2 or _runs_back(readings)
    if rises < 2 or falls > rises / 2:
        return False
    known = readings[~np.isnan(readings)]
    steps = np.diff(known)
    creeps = as_rows_kw > _LARGE_KW / 5 and np.median(known) > 10 * np.median(steps[steps > 0])
    only_resets = (known[1:] <= known[:-1] / 5)[steps < 0].all()
    return bool(is_likely or creeps or (rises >= 10 and (falls <= rises / 4 or only_resets)))


def is_mostly_stray(readings_kwh: Floats, times_s: Floats) -> bool:
    """Then it is no counter, however often it rises."""
    good, strays = _good_rows(readings_kwh, times_s)
    return strays > len(good)


def rise_per_h(readings: Floats, times_s: Floats) -> float:
    """In the readings' own unit, and without the leaps that dips and resets make."""
    is_known = ~np.isnan(readings)
    steps, hours = np.diff(readings[is_known]), np.diff(times_s[is_known]) / _HOUR_S
    if not (steps > 0).any():
        return 0.0
    is_sound = (steps >= 0) & (steps <= 50 * np.median(steps[steps > 0]))
    return float(steps[is_sound].sum() / hours[is_sound].sum())


def with_idle_rows(readings_kwh: Floats, times_s: Floats) -> tuple[Floats, Floats]:
    """A history leaves out a reading that is the same as the last. Put it back before a rise ends a lull."""
    rises_kwh, lengths_s = np.diff(readings_kwh), np.diff(times_s)
    beside_s = np.maximum(np.append(lengths_s[1:], 0), np.append(0, lengths_s[:-1]))
    is_lull = (rises_kwh > 0) & (lengths_s > 1.5 * beside_s) & (beside_s > 0)
    # More than the home ever draws in so short a time shows that the logger was off instead.
    fastest = np.max((rises_kwh / lengths_s)[(rises_kwh > 0) & ~is_lull], initial=0.0)
    rows = np.flatnonzero(is_lull & (rises_kwh <= 2 * fastest * beside_s))
    return (
        np.insert(readings_kwh, rows + 1, readings_kwh[rows]),
        np.insert(times_s, rows + 1, times_s[rows + 1] - beside_s[rows]),
    )


def counted_power_kw(
    readings_kwh: Floats, times_s: Floats, logs_changes: bool, name: str, notes: list[str]
) -> Floats:
    """From each row to the next, so one fewer than the rows. NaN where the counter does not tell."""
    good, strays = _good_rows(readings_kwh, times_s)
    runs_back = _runs_back(readings_kwh)
    rises_kwh, lengths_s = np.diff(readings_kwh[good]), np.diff(times_s[good])
    power_kw = rises_kwh * _HOUR_S / lengths_s
    usual_s = float(np.median(np.diff(times_s)))
    # One tick of a coarse counter may follow another within moments.
    is_break = (np.abs(power_kw) > HOUSEHOLD_KW) & (np.abs(rises_kwh) > 1)
    is_break |= (rises_kwh < 0) & (not runs_back)
    if logs_changes:
        # Nothing was logged between the day's last rise and its reset, so nothing flowed.
        is_idle = (
            is_break & (readings_kwh[good[1:]] == 0) & (lengths_s > 1.5 * usual_s) & (np.diff(good) == 1)
        )
        power_kw[is_idle], is_break = 0.0, is_break & ~is_idle
    is_gap = np.diff(good) > 1 if logs_changes else (np.diff(good) > 1) | (lengths_s > 1.5 * usual_s)
    is_gap &= (rises_kwh != 0) & ~is_break
    is_long = is_gap & (lengths_s > max(_LONGEST_GAP_S, 2 * usual_s))
    power_kw[is_break | is_long] = np.nan

    events = {
        "stray readings passed over": strays,
        "short gaps with their energy spread evenly": int((is_gap & ~is_long).sum()),
        "long gaps left unknown": int(is_long.sum()),
        "resets or jumps left unknown": int(is_break.sum()),
    }
    if runs_back:
        notes.append(f"{name} runs backward at times; read as export")
    if found := [f"{what}: {count:,}" for what, count in events.items() if count]:
        notes.append(f"{name}: {'; '.join(found)}")
    rows_kw = np.full(len(times_s) - 1, np.nan)
    rows_kw[good[0] : good[-1]] = np.repeat(power_kw, np.diff(good))
    return rows_kw


def _good_rows(readings_kwh: Floats, times_s: Floats) -> tuple[NDArray[np.intp], int]:
    """Those that a counter could have given, and how many others are known."""
    known = np.flatnonzero(~np.isnan(readings_kwh))
    good = known if _runs_back(readings_kwh) else known[_is_sound(readings_kwh[known], times_s[known])]
    return good, len(known) - len(good)


def _runs_back(readings: Floats) -> bool:
    """A net meter's counter falls, row after row, by steps that are small beside its reading."""
    known = readings[~np.isnan(readings)]
    steps = np.diff(known)
    falls = steps < 0
    in_a_row = int((falls[1:] & falls[:-1]).sum())
    return in_a_row >= max(3, falls.sum() / 2) and bool(np.abs(steps[falls]).max() < np.median(known) / 50)


def _is_sound(readings_kwh: Floats, times_s: Floats) -> NDArray[np.bool_]:
    """False for a dip that comes back, and for a lone peak. A fall that stays is a reset."""
    is_sound = np.ones(len(readings_kwh), bool)
    for row in (np.flatnonzero(np.diff(readings_kwh) < 0) + 1).tolist():
        if not is_sound[row]:
            continue
        level_kwh, ahead_kwh = readings_kwh[row - 1], readings_kwh[row : row + _LONGEST_DIP_ROWS]
        back = row + int((ahead_kwh >= level_kwh).argmax())
        if back != row + 1 and row > 1 and 0 < readings_kwh[row - 2] <= readings_kwh[row]:
            is_sound[row - 1] = False
        elif back > row:
            leap_kwh, leap_s = readings_kwh[back] - readings_kwh[back - 1], times_s[back] - times_s[back - 1]
            is_leap = leap_kwh > 1 and leap_kwh * _HOUR_S / leap_s > _LARGE_KW
            # A daily counter also comes back to yesterday's total, but slowly.
            is_brief = times_s[back - 1] - times_s[row] <= _LONGEST_DIP_S
            if is_leap or (is_brief and (readings_kwh[row] > 0 or leap_s <= _LONGEST_DIP_S)):
                is_sound[row:back] = False
    return is_sound
