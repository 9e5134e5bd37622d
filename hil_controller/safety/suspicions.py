"""What can bring on a sign check."""

from dataclasses import dataclass, field
from enum import StrEnum, auto

from hil_controller.safety.back_off import BackOff
from hil_controller.safety.meter_trust import MeterTrust
from hil_controller.safety.obedience import Conduct, Obedience


class Suspicion(StrEnum):
    """The gravest first. The journal stores these values."""

    ASTRAY = auto()
    SHORT = auto()
    RUNNING_AWAY = auto()
    METER = auto()
    BATTERY = auto()


# The first and the longest.
PAUSES_S = {
    Suspicion.ASTRAY: (0.0, 0.0),
    Suspicion.SHORT: (30.0, 1800.0),
    Suspicion.RUNNING_AWAY: (15.0, 240.0),
    Suspicion.METER: (30.0, 600.0),
    Suspicion.BATTERY: (30.0, 600.0),
}


@dataclass(slots=True, kw_only=True)
class Suspicions:
    """Each has a pause of its own after it was refuted, so that a frequent one does not hide a rare one."""

    pauses: dict[Suspicion, BackOff] = field(default_factory=lambda: {each: BackOff() for each in Suspicion})

    def gravest(
        self, now_s: float, obedience: Obedience, meter: MeterTrust, has_room: bool
    ) -> Suspicion | None:
        raised = {
            Suspicion.ASTRAY: obedience.shortcoming is Conduct.ASTRAY,
            Suspicion.SHORT: obedience.shortcoming is Conduct.SHORT,
            Suspicion.RUNNING_AWAY: meter.is_running_away,
            Suspicion.METER: has_room and meter.is_suspect,
            Suspicion.BATTERY: obedience.is_contrary or (has_room and obedience.is_unproven),
        }
        return next(
            (each for each in Suspicion if raised[each] and not self.pauses[each].is_running(now_s)), None
        )

    def refute(self, suspicion: Suspicion, now_s: float) -> None:
        self.pauses[suspicion].begin(now_s, *PAUSES_S[suspicion])
