"""The control law. No I/O and no clock."""

from hil_controller.control.compensated import CompensatedLaw
from hil_controller.control.law import Law, LawSettings, Observation
from hil_controller.control.paper import PaperLaw

__all__ = ["Law", "LawSettings", "Observation", "make_law"]


def make_law(settings: LawSettings, homes: int) -> Law:
    """One law for `homes` independent homes: the daemon asks for one, a study for thousands."""
    return PaperLaw(settings, homes) if settings.algorithm == "paper" else CompensatedLaw(settings, homes)
