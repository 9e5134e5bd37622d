"""How much of a home's consumption its meter reveals, beyond what the clock and the weather tell."""

from collections.abc import Callable

import numpy as np

from hil_controller.control.law import Floats
from hil_controller.files.stamps import DAY_S
from hil_controller.lab.attacks.learning import filtered, predict
from hil_controller.lab.attacks.readings import Readings, Scores, around, means_about, nearest_changes

LEAST_DAYS = 8
LONG_DAYS = 56  # from fewer, a figure is uncertain by ten points or more

_NEAR, _FAR = 7, 33
_WINDOWS_H = (1, 2, 4, 8, 24)
_CHANGE_KW = 0.1


def revealed(readings: Readings) -> Scores:
    """1 less the squared error with the meter over that without. Taught alternate weeks, or days if few."""
    return attack_on(readings)(readings.meter_kw, readings.level_kw)


def attack_on(home: Readings) -> Callable[[Floats, Floats | None], Scores]:
    """`revealed` for any meter and levels of this home. What can be guessed without them is learnt once."""
    day, use_kw, solar_kw, clock_s = home.day, home.use_kw, home.solar_kw, home.clock_s
    is_long = day[-1] + 1 >= LONG_DAYS
    taught = (day // 7 if is_long else day) % 2 == 0
    windows = [max(3600 * hours // home.step_s, 1) for hours in _WINDOWS_H]

    def error(*columns: Floats, careful: bool = False) -> float:
        guess_kw = predict(np.column_stack(columns), use_kw, taught, careful=careful)
        return float(np.mean((guess_kw - use_kw[~taught]) ** 2)) + 1e-12

    public = clock_s % DAY_S, clock_s // DAY_S % 7, (day // 28).astype(float), around(solar_kw, _NEAR)
    plain, weather = error(*public), means_about(solar_kw, windows)
    blind = min(plain, error(*public, weather, careful=True), float(use_kw[~taught].var()) + 1e-12)

    def attack(meter_kw: Floats, level_kw: Floats | None) -> Scores:
        seen_kw = meter_kw + solar_kw
        near = around(meter_kw, _NEAR), around(seen_kw, _NEAR)
        # On a few days the plain trees learn noise, and any meter would seem to improve on them.
        standard = 1 - error(*public, *near) / (plain if is_long else blind)

        # Energy must balance over hours, and a change of level says that the battery neared an end.
        linear = [around(meter_kw, _FAR), around(solar_kw, _FAR), means_about(seen_kw, windows)]
        more = [*public, weather, *near, linear[-1], nearest_changes(meter_kw, _CHANGE_KW)]

        def stronger(*handed: Floats) -> float:
            estimate_kw = filtered(np.column_stack([*linear, *handed]), use_kw, taught)
            return 1 - error(*more, *handed, estimate_kw, careful=True) / blind

        return Scores(
            standard, stronger(), None if level_kw is None else stronger(around(meter_kw - level_kw, _NEAR))
        )

    return attack
