"""Which runs make up the study, and running them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from hil_controller.control.law import Algorithm, Floats
from hil_controller.control.leakage import span_kw
from hil_controller.files.stamps import DAY_S
from hil_controller.lab.attacks.consumption import LEAST_DAYS, LONG_DAYS
from hil_controller.lab.contest.scoring import HISTORY_DAYS, TARIFF, Entry, contest_jobs
from hil_controller.lab.fleet.scenario import PUBLISHED_LAW, PlantName, Scenario, flat_schedule_kw, held
from hil_controller.lab.loads import Draw, LoadSet, Signal, days_in_a_row
from hil_controller.lab.planned import MIDNIGHT_WALL_S, PlannedSchedules
from hil_controller.lab.study.jobs import Progress, run_jobs
from hil_controller.lab.study.published import BINARY, REFERENCE, RELAXED, RESOLUTIONS_S, Figures
from hil_controller.lab.study.trials import HOLD_S, Outcome, fleet_trial, privacy_trial, record_schedules
from hil_controller.planning.settings import TariffSettings

HOMES, MOST_HOMES = 20, 25
PRIVACY_ONLY_HOMES = (1, 11)
ALGORITHMS: tuple[Algorithm, ...] = ("paper", "compensated")
PLANTS: tuple[PlantName, ...] = ("ideal", "field", "rough")
DIAL_PLANTS: tuple[PlantName, ...] = ("ideal", "field")
EXACT = ", exact"

# Large fleets cost the most: they run for an hour, and the largest only on the field plant.
_LARGE_FLEET, _LARGE_FLEET_S, _LARGEST_FLEET = 100, 3600, 1000
_LAW_SWEEPS = {
    "r": ("step_size", (0.008, 0.016)),
    "sigma2": ("regularisation", (0, 0.001)),
    "K": ("window", (600, 1200)),
    "sigma1": ("service_gain", (3, 7)),
}

Job = Callable[[], Outcome]


@dataclass(frozen=True, kw_only=True)
class Design:
    start_s: int = 19 * 3600
    """By default a run takes in the evening's cooking and the tariff's change at 22:00."""
    duration_s: int = 4 * 3600
    draws: int = 3
    """The paper's tables are means over this many draws of homes."""
    fleet_sizes: tuple[int, ...] = (20, 200, 2000)
    weights: tuple[float, ...] = (0, 1, 5, 9, 20)
    schedule: Literal["planned", "flat"] = "planned"
    seed: int = 0
    contest_days: int = LONG_DAYS
    """One home against other defences, after its days of history."""
    solar_kw: float = 4.0

    def fleet_duration_s(self, homes: int) -> int:
        return min(self.duration_s, _LARGE_FLEET_S) if homes > _LARGE_FLEET else self.duration_s

    def sizes_on(self, plant: PlantName) -> list[int]:
        return [homes for homes in self.fleet_sizes if homes <= _LARGEST_FLEET or plant == "field"]


FULL = Design()
QUICK = Design(duration_s=3600, draws=1, fleet_sizes=(20, 200), contest_days=LEAST_DAYS)


class Contest(NamedTuple):
    label: str  # of its data, or why it was not run
    entries: list[Entry]


@dataclass(frozen=True, kw_only=True)
class Study:
    design: Design
    loads_label: str
    signal_label: str
    notes: list[str]
    draws: list[dict[str, Outcome]]
    """The paper's tables, by row."""
    fleets: dict[tuple[PlantName, int, Algorithm], Outcome]
    dial: dict[tuple[PlantName, Algorithm, float], Outcome]
    contest: Contest

    def figures(self) -> list[Figures]:
        return [
            {row: outcome.figures for row, outcome in draw.items()} | draw[REFERENCE].views
            for draw in self.draws
        ]


def run_study(
    design: Design,
    loads_for: Callable[[int], LoadSet],
    signal_for: Callable[[int], Signal],
    folder: Path,
    workers: int,
    progress_of: Callable[[str], Progress],
) -> Study:
    """`loads_for` and `signal_for` take a seed. Finished runs are kept in `folder`, and reused."""
    seeds = range(design.seed, design.seed + design.draws)
    signals = {seed: signal_for(seed) for seed in seeds}
    draws = {seed: _shuffled_draw(loads_for(seed), design, seed) for seed in seeds}
    bases = {
        seed: Scenario(
            load_kw=held(draw.load_kw, HOLD_S),
            signal=held(signals[seed].values, HOLD_S),
            plant="ideal",
            seed=seed,
        )
        for seed, draw in draws.items()
    }
    if design.schedule == "planned":
        planning = {seed: _planning_job(bases[seed], loads_for(seed), draws[seed], design) for seed in seeds}
        planned = run_jobs(planning, list[list[float]], folder, workers, progress_of("Schedules"))
        bases = {seed: replace(base, schedule=np.array(planned[seed])) for seed, base in bases.items()}

    # The longest runs go first, so that the cores finish together.
    jobs: dict[tuple[Any, ...], Job] = {}
    fleet_draws = {
        homes: loads_for(design.seed).draw(homes, design.start_s, design.fleet_duration_s(homes), design.seed)
        for homes in sorted({HOMES, *design.fleet_sizes}, reverse=True)
    }
    for draw in fleet_draws.values():
        signal = signals[design.seed].values[: draw.load_kw.shape[1]]
        jobs |= _comparison_jobs(Scenario(load_kw=draw.load_kw, signal=signal, seed=design.seed), design)
    for seed, base in bases.items():
        jobs |= {("draw", seed, row): job for row, job in _published_jobs(base)}
    outcomes = run_jobs(jobs, Outcome, folder, workers, progress_of("Runs"))

    def part(*prefix: object) -> dict[Any, Outcome]:
        return {key[len(prefix) :]: value for key, value in outcomes.items() if key[: len(prefix)] == prefix}

    largest = fleet_draws[max(fleet_draws)]
    return Study(
        design=design,
        loads_label=largest.label,
        signal_label=signals[design.seed].label,
        notes=[
            *(f"In the fleet of {max(fleet_draws):,}: {note}" for note in largest.notes),
            *(f"In the first draw of {MOST_HOMES}: {note}" for note in draws[design.seed].notes),
            *signals[design.seed].notes,
        ],
        draws=[{row: outcome for (row,), outcome in part("draw", seed).items()} for seed in seeds],
        fleets=part("fleet"),
        dial=part("dial"),
        contest=run_contest(design, loads_for(design.seed), folder, workers, progress_of),
    )


def run_contest(
    design: Design,
    loads: LoadSet,
    folder: Path,
    workers: int,
    progress_of: Callable[[str], Progress],
    tariff: TariffSettings = TARIFF,
) -> Contest:
    days = days_in_a_row(
        loads, 0, HISTORY_DAYS + design.contest_days, design.solar_kw, MIDNIGHT_WALL_S, design.seed
    )
    count = len(days.load_kw) // DAY_S - HISTORY_DAYS
    if count < LEAST_DAYS:
        return Contest(
            f"The contest with other defences needs {HISTORY_DAYS + LEAST_DAYS} days of loads.", []
        )
    jobs = dict(enumerate(contest_jobs(days, design.weights, design.seed, tariff)))
    results = run_jobs(jobs, list[Entry], folder, workers, progress_of("Defences"))
    return Contest(
        f"{count} days of {days.label}"
        + " (so few that the attacks' figures are rough)" * (count < LONG_DAYS),
        [entry for entries in results.values() for entry in entries],
    )


def _shuffled_draw(loads: LoadSet, design: Design, seed: int) -> Draw:
    """In random order, since the smaller fleets are its first homes."""
    draw = loads.draw(MOST_HOMES, design.start_s, design.duration_s, seed)
    order = np.random.default_rng(seed).permutation(MOST_HOMES).tolist()
    days, shifts_s = (tuple(values[home] for home in order) for values in (draw.days, draw.shifts_s))
    return replace(draw, load_kw=draw.load_kw[order], days=days, shifts_s=shifts_s)


def _as_published(scenario: Scenario, homes: slice = slice(None)) -> Scenario:
    """`paper` for these homes, with bins up to each one's peak and no cap on the service."""
    load_kw = scenario.load_kw[homes]
    given = scenario.schedule
    schedule_kw: Floats = given[homes] if isinstance(given, np.ndarray) else flat_schedule_kw(load_kw)
    low_kw, high_kw = np.array([span_kw(*home) for home in zip(load_kw, schedule_kw, strict=True)]).T
    law = replace(
        PUBLISHED_LAW,
        algorithm="paper",
        max_service_kw=2 * scenario.battery.max_power_kw,
        bins_low_kw=low_kw,
        bins_high_kw=high_kw,
    )
    weights = scenario.privacy_weights()[homes]
    return replace(scenario, load_kw=load_kw, schedule=schedule_kw, law=law, privacy_weight=weights)


def _planning_job(
    base: Scenario, loads: LoadSet, draw: Draw, design: Design
) -> Callable[[], list[list[float]]]:
    planner = PlannedSchedules(
        loads,
        draw,
        start_s=design.start_s,
        battery=base.battery,
        privacy_weight=base.privacy_weights(),
        service_kw=base.reserve_kw,
        method="mdpc",
    )
    return partial(record_schedules, _as_published(base), planner)


def _published_jobs(base: Scenario) -> Iterator[tuple[str, Job]]:
    reference = _as_published(base, slice(HOMES))
    yield BINARY, partial(fleet_trial, reference, "binary")
    yield RELAXED, partial(fleet_trial, reference, "relaxed")
    yield REFERENCE, partial(fleet_trial, reference)
    for homes in (15, MOST_HOMES):
        yield f"N = {homes}", partial(fleet_trial, _as_published(base, slice(homes)))
    for symbol, (setting, values) in _LAW_SWEEPS.items():
        for value in values:
            change: dict[str, Any] = {setting: value}
            yield (
                f"{symbol} = {value}",
                partial(fleet_trial, replace(reference, law=replace(reference.law, **change))),
            )
    for row, weights in (("mu = 0", np.zeros(HOMES)), ("mu = 11 to 19", reference.privacy_weights() + 10)):
        yield row, partial(fleet_trial, replace(reference, privacy_weight=weights))
    for number in PRIVACY_ONLY_HOMES:
        home = _as_published(base, slice(number - 1, number))
        for name, period_s in RESOLUTIONS_S.items():
            yield f"Home {number}, every {name}", partial(privacy_trial, home, "law", period_s)
            yield f"Home {number}, every {name}{EXACT}", partial(privacy_trial, home, "binary", period_s)


def _comparison_jobs(base: Scenario, design: Design) -> dict[tuple[Any, ...], Job]:
    jobs: dict[tuple[Any, ...], Job] = {}
    for algorithm in ALGORITHMS:
        scenario = _as_published(base) if algorithm == "paper" else base
        for plant in (plant for plant in PLANTS if base.homes in design.sizes_on(plant)):
            jobs["fleet", plant, base.homes, algorithm] = partial(fleet_trial, replace(scenario, plant=plant))
        for plant in DIAL_PLANTS if base.homes == HOMES else ():
            for weight in design.weights:
                varied = replace(scenario, plant=plant, privacy_weight=float(weight))
                jobs["dial", plant, algorithm, weight] = partial(fleet_trial, varied)
    return jobs
