"""The study as an HTML report, as JSON and in a few lines."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict

from hil_controller.lab.contest.page import add_contest, verdicts
from hil_controller.lab.fleet.measures import warm_up_s
from hil_controller.lab.fleet.scenario import LEAST_FLAT_SCHEDULE_KW
from hil_controller.lab.report import Report, label_points
from hil_controller.lab.study.design import ALGORITHMS, DIAL_PLANTS, EXACT, FULL, HOMES, PLANTS, Study
from hil_controller.lab.study.published import (
    BY_RESOLUTION,
    INFORMATION,
    PRIVACY_ONLY_ROWS,
    PUBLISHED,
    REFERENCE,
    RELAXED,
    SWEEP_ROWS,
    TRACKING,
    VIEW_ROWS,
    Figures,
)
from hil_controller.lab.study.trends import LEAST_CHANGE, Finding, Trend, judge, mean_figures
from hil_controller.lab.study.trials import HOLD_S, REFERENCE_NRMSE, STEPS, THROUGHPUT

RESULTS_VERSION = 1
_BESIDE = "Ours first, the paper's in grey."


def summary(study: Study) -> list[str]:
    findings = judge(study.figures())
    counts = Counter(finding.verdict for finding in findings)
    return [
        f"Inputs: {study.loads_label}; {study.signal_label}.",
        f"Of the paper's {len(findings)} trends: "
        + ", ".join(f"{n} {verdict}" for verdict, n in counts.items())
        + ".",
        *(
            f"  {finding.verdict}: {finding.trend.claim} "
            f"(ours {_percent(finding.change)}, the paper's {_percent(finding.trend.change(PUBLISHED))})"
            for finding in findings
            if finding.verdict != "reproduced"
        ),
        *(verdicts(study.contest.entries) or [study.contest.label]),
    ]


def results(study: Study) -> dict[str, object]:
    draws = study.figures()
    return {
        "version": RESULTS_VERSION,
        "design": asdict(study.design),
        "loads": study.loads_label,
        "signal": study.signal_label,
        "notes": study.notes,
        "published": PUBLISHED,
        "means": mean_figures(draws),
        "draws": draws,
        "trends": [
            {"claim": each.trend.claim, "verdict": each.verdict, "change": each.change}
            for each in judge(draws)
        ],
        "fleets": [
            {"plant": plant, "homes": homes, "algorithm": algorithm, "figures": outcome.figures}
            for (plant, homes, algorithm), outcome in study.fleets.items()
        ],
        "contest": study.contest._asdict(),
        "dial": [
            {"plant": plant, "algorithm": algorithm, "privacy_weight": weight, "figures": outcome.figures}
            for (plant, algorithm, weight), outcome in study.dial.items()
        ],
    }


def report(study: Study) -> Report:
    design, findings = study.design, judge(study.figures())
    page = Report("The paper's tables, run again", f"On {study.loads_label} and a {study.signal_label}")
    page.notice(
        "The paper is Chin, Bernstein and Hug, arXiv:1909.01215. Its figures come from "
        "other homes (drawn from the ECO data set), other schedules and another request. "
        "Compare the trends, not the levels."
    )
    if design.duration_s < FULL.duration_s or design.draws == 1:
        page.notice(
            "A short study, or a single draw: small effects are noise, and MI is biased upward.", "warn"
        )
    counts = Counter(finding.verdict for finding in findings)
    page.figures(
        {f"Trends {verdict}": counts[verdict] for verdict in ("reproduced", "mixed", "not reproduced")}
    )
    _trends(page, findings)
    _published_tables(page, study)
    _fleets(page, study)
    _dial(page, study)
    if study.contest.entries:
        add_contest(page, study.contest.entries, study.contest.label)
    else:
        page.notice(study.contest.label)
    _method(page, study)
    return page


def _percent(change: float | None) -> str:
    return "\u2013" if change is None else f"{change:+.1%}".replace("%", " %")


def _comparison(trend: Trend) -> str:
    (row, measure), (later_row, later_measure) = trend.before, trend.after
    if row == later_row:
        return f"{row}: {measure} \u2192 {later_measure}"
    return f"{measure}: {row} \u2192 {later_row}"


def _trends(page: Report, findings: list[Finding]) -> None:
    page.heading("Which trends reproduce")
    page.text(
        "A trend is reproduced if it holds in every draw of homes, and mixed if in some. "
        f"A change of under {LEAST_CHANGE * 100:g} % counts as none."
    )
    rows = [
        (
            (each.trend.claim, _comparison(each.trend)),
            _percent(each.change),
            _percent(each.trend.change(PUBLISHED)),
            f"mixed ({each.held} of {each.draws})" if each.verdict == "mixed" else each.verdict,
        )
        for each in sorted(findings, key=lambda each: each.held / max(each.draws, 1))
    ]
    page.table(("The paper finds", "Ours", "Theirs", "Verdict"), rows)


def _beside(ours: Figures, rows: Sequence[str], measures: Sequence[str]) -> list[list[object]]:
    return [[row, *((ours[row][name], f"{PUBLISHED[row][name]:g}") for name in measures)] for row in rows]


def _published_tables(page: Report, study: Study) -> None:
    ours = mean_figures(study.figures())
    page.heading("Tracking")
    page.text(
        f"The reference is the published step with N = {HOMES}, r = 0.012, sigma1 = 5, sigma2 = 0.0001, "
        "mu from 1 to 9 and K = 900. Each other row changes one thing."
    )
    page.table(("Setting", *TRACKING), _beside(ours, SWEEP_ROWS, TRACKING), f"In per cent. {_BESIDE}")
    with page.plot("The aggregate and its target after the warm-up, in the first draw") as (axes,):
        first = study.draws[0]
        axes.plot(first[REFERENCE].target_kw, color="black", linewidth=3, alpha=0.25, label="target")
        axes.plot(first[REFERENCE].aggregate_kw, label="published step")
        axes.plot(first[RELAXED].aggregate_kw, linewidth=1, label="centralised, relaxed")
        axes.set(xlabel="seconds", ylabel="kW")
    page.heading("Mutual information")
    page.table(("Setting", *INFORMATION), _beside(ours, SWEEP_ROWS, INFORMATION), f"In bits. {_BESIDE}")
    page.heading("With side information")
    page.text(
        "The reference run's grid load, less the service (GS), the day-ahead schedule (DA), or both (DAGS)."
    )
    page.table(("View", *INFORMATION), _beside(ours, VIEW_ROWS, INFORMATION), f"In bits. {_BESIDE}")
    page.heading("Privacy alone, by resolution")
    page.text(
        "One home with no schedule and no service, acting at one interval and metered at another. The paper "
        "does not say which solver it used here, so both are shown. Our homes 1 and 11 are not theirs."
    )
    header = ("Control", *BY_RESOLUTION)
    exact = {row: ours[row + EXACT] for row in PRIVACY_ONLY_ROWS}
    for figures, solver in ((ours, "The published step"), (exact, "The exact optimum with z binary")):
        page.table(
            header, _beside(figures, PRIVACY_ONLY_ROWS, BY_RESOLUTION), f"{solver}, in bits. {_BESIDE}"
        )


def _fleets(page: Report, study: Study) -> None:
    design = study.design
    page.heading("The two algorithms, by plant and fleet size")
    page.text(
        "True 1 Hz loads and flat schedules. The unlimited reference is a battery with no limits on the same "
        "plant, which answers the last reading."
    )
    with page.plot("Tracking error by fleet size", columns=len(PLANTS)) as grid:
        for axes, plant in zip(grid, PLANTS, strict=True):
            sizes = design.sizes_on(plant)
            lines = [(name, name, "NRMSE", "o-") for name in ALGORITHMS]
            for label, algorithm, name, style in (
                *lines,
                ("unlimited", ALGORITHMS[0], REFERENCE_NRMSE, "k:"),
            ):
                values = [
                    study.fleets[plant, homes, algorithm].figures[name] or float("nan") for homes in sizes
                ]
                axes.loglog(sizes, values, style, label=label if axes is grid[0] else None)
            axes.set(title=f"{plant} plant", xlabel="homes")
            axes.set_xticks(sizes, [f"{homes:,}" for homes in sizes])
            axes.set_xticks([], minor=True)
        limits = [limit for axes in grid for limit in axes.get_ylim()]
        for axes in grid:
            axes.set_ylim(min(limits), max(limits))
        grid[0].set_ylabel("NRMSE, %")
    names = ("NRMSE", REFERENCE_NRMSE, "IID MI, 1 s", "IID MI, 1 min", STEPS, THROUGHPUT)
    rows = [
        [plant, homes, algorithm, *(study.fleets[plant, homes, algorithm].figures[name] for name in names)]
        for plant in PLANTS
        for homes in design.sizes_on(plant)
        for algorithm in ALGORITHMS
    ]
    shortened = [
        f" The fleet of {homes:,} runs for {design.fleet_duration_s(homes) // 60} min, which biases its MI."
        for homes in design.fleet_sizes
        if design.fleet_duration_s(homes) < design.duration_s
    ]
    caption = "NRMSE and steps in per cent, MI in bits, throughput in kWh a home and day."
    page.table(("Plant", "Homes", "Algorithm", *names), rows, caption + "".join(shortened))


def _dial(page: Report, study: Study) -> None:
    weights = study.design.weights
    page.heading("Privacy against tracking")
    panels = ((STEPS, "steps recovered at 1 min, %"), ("IID MI, 1 s", "MI at 1 s, bit"))
    caption = f"{HOMES} homes at each privacy weight, which is written by its point. Lower left is better."
    with page.plot(caption, rows=len(DIAL_PLANTS), columns=len(panels)) as grid:
        cells = [(plant, *panel) for plant in DIAL_PLANTS for panel in panels]
        for axes, (plant, name, label) in zip(grid, cells, strict=True):
            marks: list[tuple[float, tuple[float, float]]] = []
            for algorithm in ALGORITHMS:
                rows = {weight: study.dial[plant, algorithm, weight].figures for weight in weights}
                points = {
                    weight: (x, y)
                    for weight, row in rows.items()
                    if (x := row["NRMSE"]) is not None and (y := row[name]) is not None
                }
                xs, ys = ([point[axis] for point in points.values()] for axis in (0, 1))
                axes.plot(xs, ys, "o-", markersize=4, label=algorithm if axes is grid[0] else None)
                marks += points.items()
            axes.set(title=f"{plant} plant", xlabel="NRMSE, %", ylabel=label)
            axes.margins(0.12)
            label_points(axes, [(f"{weight:g}", *point) for weight, point in marks])
    names = ("NRMSE", "IID MI, 1 s", "IID MI, 1 min", STEPS, THROUGHPUT)
    table = [
        [plant, algorithm, weight, *(study.dial[plant, algorithm, weight].figures[name] for name in names)]
        for plant in DIAL_PLANTS
        for algorithm in ALGORITHMS
        for weight in weights
    ]
    page.table(("Plant", "Algorithm", "Weight", *names), table, "Units as above.")


def _method(page: Report, study: Study) -> None:
    design = study.design
    hour, minute = divmod(design.start_s // 60, 60)
    schedules = {
        "planned": "the planner made for each home on a two-tier tariff, forecasting from other days. "
        f"They are kept to at least {LEAST_FLAT_SCHEDULE_KW} kW, "
        "recorded in one run and then fixed, so that every row has the same target",
        "flat": "are flat, at each home's mean load, so DA differs from the meter only by a constant",
    }
    page.heading("Method")
    page.bullets(
        [
            f"Runs last {design.duration_s // 60} min from {hour:02}:{minute:02}; the first "
            f"{warm_up_s(design.duration_s) // 60} min are not measured. Seed {design.seed}.",
            f"The paper's tables are means over {design.draws} draw{'s' * (design.draws > 1)} of homes, "
            f"on the ideal plant, with loads and request held for {HOLD_S} s. The comparisons use one draw.",
            f"In the paper's tables the homes follow schedules that {schedules[design.schedule]}.",
            f"The centralised benchmarks know the present loads and solve once every {HOLD_S} s, when "
            "those change: by OSQP with z relaxed, and by SCIP after a bounding step with z binary. They may "
            "reverse a battery without passing through zero.",
            *study.notes,
        ]
    )
