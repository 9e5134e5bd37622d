"""The parts of a `hems sim` scenario that are no fault: a battery's habits, and a second battery."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Annotated

from msgspec import Meta, structs

from hil_controller.common.settings import Section
from sim_devices import BatterySpec, Habits, SimulatedHome

Seconds = Annotated[float, Meta(ge=0)]
_USUAL = BatterySpec()


class HabitSpell(Habits, frozen=True, kw_only=True):
    start_s: Seconds = 0.0
    duration_s: Seconds | None = None  # None: for ever

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.changes:
            raise ValueError(f"give a habit: {', '.join(Habits.__struct_fields__)}")

    @property
    def changes(self) -> dict[str, float]:
        usual = structs.asdict(Habits())
        return {name: getattr(self, name) for name, value in usual.items() if getattr(self, name) != value}


class SecondBattery(Section, frozen=True):
    max_power_kw: Annotated[float, Meta(ge=0.1, le=30)] = _USUAL.max_power_kw
    capacity_kwh: Annotated[float, Meta(ge=0.001, le=1000)] = _USUAL.capacity_kwh
    soc_fraction: Annotated[float, Meta(ge=0, le=1)] = _USUAL.soc_fraction
    delay_s: Annotated[float, Meta(ge=0, le=60)] = _USUAL.delay_s
    lag_s: Annotated[float, Meta(ge=0, le=60)] = _USUAL.lag_s
    start_s: Seconds = 0.0
    duration_s: Seconds | None = None

    @property
    def spec(self) -> BatterySpec:
        return BatterySpec(
            max_power_kw=self.max_power_kw,
            capacity_kwh=self.capacity_kwh,
            soc_fraction=self.soc_fraction,
            delay_s=self.delay_s,
            lag_s=self.lag_s,
        )


def stage(home: SimulatedHome, spells: Sequence[HabitSpell], second: SecondBattery | None) -> None:
    """Times count from now. Spells add up, and where two set one habit, the later in the list wins."""
    origin_s = home.elapsed_s()

    def enact(at_s: float) -> None:
        current = (spell for spell in spells if spell.start_s <= at_s < _end_s(spell))
        home.battery.habits = Habits(**dict(change for spell in current for change in spell.changes.items()))
        if second and home.second_battery:
            home.second_battery.set_response(1.0, running=second.start_s <= at_s < _end_s(second))

    timed: Sequence[HabitSpell | SecondBattery] = [*spells, second] if second else spells
    edges_s = {edge_s for each in timed for edge_s in (0.0, each.start_s, _end_s(each))}
    for edge_s in sorted(edges_s - {math.inf}):
        home.call_at(origin_s + edge_s, partial(enact, edge_s))


def _end_s(timed: HabitSpell | SecondBattery) -> float:
    return math.inf if timed.duration_s is None else timed.start_s + timed.duration_s
