"""The trends that the paper reads from its tables, as tests on any set of figures."""

from dataclasses import dataclass
from statistics import fmean
from typing import Literal

from hil_controller.lab.study.published import BINARY, REFERENCE, RELAXED, Figures

Verdict = Literal["reproduced", "mixed", "not reproduced", "not measured"]
Cell = tuple[str, str]
"""A row and a measure."""

# A change below this is no evidence of a direction. The paper's own smallest is 0.4 %.
LEAST_CHANGE = 0.002


@dataclass(frozen=True)
class Trend:
    claim: str
    before: Cell
    after: Cell
    expected: Literal["rises", "falls", "stays"]
    tolerance: float = LEAST_CHANGE

    def change(self, figures: Figures) -> float | None:
        """As a share of the value before."""
        before, after = (figures[row][measure] for row, measure in (self.before, self.after))
        return None if not before or after is None else after / before - 1

    def holds(self, change: float) -> bool:
        seen = "rises" if change > self.tolerance else "falls" if change < -self.tolerance else "stays"
        return seen == self.expected


@dataclass(frozen=True)
class Finding:
    trend: Trend
    change: float | None
    """Of the means over the draws."""
    held: int
    draws: int

    @property
    def verdict(self) -> Verdict:
        if self.draws == 0:
            return "not measured"
        return "reproduced" if self.held == self.draws else "mixed" if self.held else "not reproduced"


def _trend(
    claim: str,
    measure: str,
    before: str,
    after: str,
    expected: Literal["rises", "falls", "stays"],
    tolerance: float = LEAST_CHANGE,
) -> Trend:
    return Trend(claim, (before, measure), (after, measure), expected, tolerance)


_IID, _MARKOV = "IID MI, 1 s", "Markov MI, 1 s"
TRENDS = (
    _trend("The centralised solution tracks better", "NRMSE", REFERENCE, RELAXED, "falls"),
    _trend("The centralised solution leaks less", _IID, REFERENCE, RELAXED, "falls"),
    _trend("Relaxing z improves tracking", "NRMSE", BINARY, RELAXED, "falls"),
    _trend("Relaxing z changes MI by under 10 %", _IID, BINARY, RELAXED, "stays", 0.1),
    _trend("More homes track better", "NRMSE", "N = 15", "N = 25", "falls"),
    _trend("More homes leak less", _IID, "N = 15", "N = 25", "falls"),
    _trend("A larger step tracks better", "NRMSE", "r = 0.008", "r = 0.016", "falls"),
    _trend("A larger step lowers MI", _IID, "r = 0.008", "r = 0.016", "falls"),
    _trend("A larger step raises time-correlated leakage", _MARKOV, "r = 0.008", "r = 0.016", "rises"),
    _trend("Regularisation changes tracking by under 1 %", "NRMSE", "sigma2 = 0", REFERENCE, "stays", 0.01),
    _trend("A larger privacy weight lowers MI", _IID, "mu = 0", "mu = 11 to 19", "falls"),
    _trend("A larger privacy weight costs tracking", "NRMSE", "mu = 0", "mu = 11 to 19", "rises"),
    _trend("A larger privacy weight strays from the schedule", "NMAE", "mu = 0", "mu = 11 to 19", "rises"),
    _trend("A shorter window lowers MI", _IID, "K = 1200", "K = 600", "falls"),
    _trend("A larger service gain tracks better", "NRMSE", "sigma1 = 3", "sigma1 = 7", "falls"),
    _trend("A larger service gain strays from the schedule", "NMAE", "sigma1 = 3", "sigma1 = 7", "rises"),
    _trend("Too large a service gain overshoots", "MAPE", REFERENCE, "sigma1 = 7", "rises"),
    Trend(
        "Minute readings leak more than second readings",
        (REFERENCE, _IID),
        (REFERENCE, "IID MI, 1 min"),
        "rises",
    ),
    _trend("Knowing the service raises time-correlated leakage", _MARKOV, REFERENCE, "GS", "rises"),
    _trend("Knowing the schedule does not add to MI", _IID, REFERENCE, "DA", "falls"),
    Trend(
        "Metering faster than the control acts leaks less",
        ("Home 1, every 5 min", "IID MI, 5 min"),
        ("Home 1, every 5 min", _IID),
        "falls",
    ),
)


def mean_figures(draws: list[Figures]) -> Figures:
    def mean(row: str, measure: str) -> float | None:
        values = [value for draw in draws if (value := draw[row][measure]) is not None]
        return fmean(values) if values else None

    return {row: {measure: mean(row, measure) for measure in measures} for row, measures in draws[0].items()}


def judge(draws: list[Figures]) -> list[Finding]:
    """A trend is reproduced only if it holds in every draw."""
    means, findings = mean_figures(draws), []
    for trend in TRENDS:
        changes = [change for draw in draws if (change := trend.change(draw)) is not None]
        findings.append(Finding(trend, trend.change(means), sum(map(trend.holds, changes)), len(changes)))
    return findings
