"""The contest as a part of a report."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from hil_controller.lab.attacks.readings import Scores
from hil_controller.lab.contest.scoring import NO_BATTERY, OURS, OURS_OFTEN, STEPS_S, Entry, matching_weight
from hil_controller.lab.report import Report, label_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def verdicts(entries: Sequence[Entry]) -> list[str]:
    lines = []
    for rival in entries:
        if rival.defence not in (OURS, OURS_OFTEN, NO_BATTERY):
            weight = matching_weight(entries, rival)
            ours = "no weight of ours" if weight is None else f"weight {weight:g}"
            lines.append(f"Against {rival.name}: {ours} is no dearer and reveals less at 15 and 30 minutes.")
    return lines


def draw(grid: Sequence["Axes"], entries: Sequence[Entry]) -> None:
    ours = [entry for entry in entries if entry.defence == OURS]
    for axes, step_s in zip(grid, STEPS_S, strict=True):
        marks = [(f"{entry.weight:g}", 100 * entry.revealed[step_s].strongest, entry.cost) for entry in ours]
        axes.plot(*zip(*(mark[1:] for mark in marks), strict=True), marker="o", label=OURS)
        for entry, marker in zip((entry for entry in entries if entry not in ours), "s*D^vPX", strict=False):
            axes.plot(100 * entry.revealed[step_s].strongest, entry.cost, marker, label=entry.defence)
        axes.set(title=f"Read every {step_s // 60} min", xlabel="consumption revealed, %", xlim=(0, 104))
        label_points(axes, marks)
    grid[0].set_ylabel("cost a day")
    grid[-1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    for axes in grid[:-1]:
        axes.legend().set_visible(False)


def add_contest(page: Report, entries: Sequence[Entry], label: str) -> None:
    page.heading("Cost against what attacks reveal")
    page.text(
        f"One home, on {label}, with two tiers of prices. Every defence has the same battery, which "
        "answers about two seconds late. The attackers know the time and the sunshine, "
        "and learn from half of the days. Best effort, NILL and lazy stepping know nothing of prices or of "
        "exports, so being cheaper than they are proves little."
    )
    page.bullets(verdicts(entries))
    with page.plot(
        "By the strongest attack. Lower left is better; our points bear their weights.", columns=3
    ) as grid:
        draw(grid, entries)
    page.table(
        [
            "Defence",
            "Cost a day",
            *(f"Revealed at {step_s // 60} min" for step_s in STEPS_S),
            "Steps at 1 min",
            "Presence",
        ],
        [
            [
                entry.name,
                f"{entry.cost:.3f}",
                *map(_cell, (*entry.revealed.values(), entry.steps_recovered, entry.presence)),
            ]
            for entry in entries
        ],
        "In %: the strongest attack, and the standard one in grey. Presence is a Matthews correlation.",
    )


def _cell(scores: Scores) -> tuple[str, str]:
    return f"{100 * scores.strongest:z.0f}", f"{100 * scores.standard:z.0f}"
