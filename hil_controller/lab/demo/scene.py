"""What the demo's homes draw and what its aggregator asks, and the files that say so."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil_controller.files import FileOptions
from hil_controller.files.numbers import Floats
from hil_controller.files.stamps import DAY_S
from hil_controller.lab.loads import LoadSet, open_loads
from hil_controller.planning.plans import HALF_HOUR_S
from hil_controller.safety.curtailment import is_loss

CAPACITY_KW_A_HOME = 0.5
START_ALLOWANCE_S = 300

_EVENING_S = (17 * 3600, 21 * 3600)
_AFTERNOON_S = (12 * 3600, 15 * 3600)
_ROOF_KW = 3.0  # on each synthetic home
_STEP_KW = 0.3
_LOOK_S = 120
_HISTORY_DAYS = 3


@dataclass(frozen=True, eq=False)
class Scene:
    load_kw: Floats  # homes by seconds, net of solar
    history_kw: list[Floats]  # each home's half-hourly means of other days, ending where its load starts
    request: Floats  # from -1 to 1, each second
    label: str
    notes: tuple[str, ...]
    # On each home's inverter. They are neighbours, under one sky. None: the loads do not say.
    solar_kw: Floats | None = None
    solar_history_kw: Floats | None = None

    def load_at(self, home: int, elapsed_s: float) -> float:
        """Before any solar that is on the inverter."""
        return float(self.load_kw[home, int(elapsed_s) % self.load_kw.shape[1]]) + self.solar_at(elapsed_s)

    def solar_at(self, elapsed_s: float) -> float:
        return 0.0 if self.solar_kw is None else float(self.solar_kw[int(elapsed_s) % len(self.solar_kw)])

    def write_history(self, home: int, path: Path) -> None:
        history_kw = self.history_kw[home]
        first_s = (int(time.time()) // HALF_HOUR_S - len(history_kw)) * HALF_HOUR_S
        columns = {"power_kw": history_kw}
        if self.solar_history_kw is not None:
            columns = {"load_kw": history_kw + self.solar_history_kw, "solar_kw": self.solar_history_kw}
        _write_series(path, first_s, HALF_HOUR_S, columns)

    def write_request(self, path: Path) -> None:
        _write_series(path, int(time.time()), 1, {"signal": self.request})


def make_scene(homes: int, duration_s: float, loads: Path | None, options: FileOptions) -> Scene:
    length_s = int(duration_s) + START_ALLOWANCE_S
    load_set = open_loads(loads, options, solar_kw=_ROOF_KW)
    roofless = open_loads(None) if loads is None else None
    start_s = _liveliest_start_s(load_set, roofless, homes)
    draw = load_set.draw(homes, start_s, length_s, seed=0)
    history_kw = [
        _history_kw(load_set, day, start_s + shift_s)
        for day, shift_s in zip(draw.days, draw.shifts_s, strict=True)
    ]
    solar_kw = solar_history_kw = None
    if roofless:
        solar_kw = _solar_kw(load_set, roofless, start_s, length_s)
        solar_history_kw = _history_kw(roofless, 0, start_s) - history_kw[0]
    turns = 2 * np.pi * np.arange(length_s)
    request = 0.75 * np.sin(turns / 120) + 0.25 * np.sin(turns / 47)
    label = f"{draw.label} from {start_s // 3600:02}:{start_s // 60 % 60:02}; a synthetic request"
    return Scene(draw.load_kw, history_kw, request, label, draw.notes, solar_kw, solar_history_kw)


def _history_kw(load_set: LoadSet, day: int, start_s: int) -> Floats:
    days = load_set.other_days(day, _HISTORY_DAYS) or [load_set.day(day)]
    days_kw = np.roll(np.concatenate([other.load_kw for other in days]), -(start_s % DAY_S))
    return np.asarray(days_kw.reshape(-1, HALF_HOUR_S).mean(axis=1))


def _solar_kw(load_set: LoadSet, roofless: LoadSet, start_s: int, length_s: int) -> Floats:
    with_kw, without_kw = (each.draw(1, start_s, length_s, seed=0).load_kw for each in (load_set, roofless))
    return np.asarray(without_kw[0] - with_kw[0])


def _liveliest_start_s(load_set: LoadSet, roofless: LoadSet | None, homes: int) -> int:
    """The two minutes in which the most homes switch something, so there is much to see."""
    day, within_s = load_set.day(0), _AFTERNOON_S if roofless else _EVENING_S
    first_s, end_s = max(within_s[0], day.first_s), min(within_s[1], day.end_s)
    looks = (end_s - first_s) // _LOOK_S
    if looks < 1:
        return day.first_s
    load_kw = load_set.draw(homes, first_s, looks * _LOOK_S, seed=0).load_kw.reshape(homes, looks, _LOOK_S)
    switching = (np.abs(np.diff(load_kw)) > _STEP_KW).any(axis=2).sum(axis=0)
    if roofless:
        # A cloud just after the start would have every home let go at once, to check its solar.
        solar_kw = _solar_kw(load_set, roofless, first_s, looks * _LOOK_S).reshape(looks, _LOOK_S)
        switching[[is_loss(solar_kw.max(), each_kw.min()) for each_kw in solar_kw]] = -1
    return first_s + int(switching.argmax()) * _LOOK_S


def _write_series(path: Path, first_s: int, step_s: int, columns: dict[str, Floats]) -> None:
    rows = (
        f"{first_s + index * step_s},{','.join(f'{value:.4f}' for value in values)}\n"
        for index, values in enumerate(zip(*columns.values(), strict=True))
    )
    path.write_text(f"time,{','.join(columns)}\n{''.join(rows)}")
