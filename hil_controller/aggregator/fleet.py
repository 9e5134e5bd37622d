"""The schedules that homes share, and their sum. No I/O and no clock."""

from typing import NamedTuple

from hil_controller.aggregator.config import BaselineSettings
from hil_controller.broadcast.schedules import REPEAT_S, SharedSchedule, parse_schedule

CURRENT_S = 3 * REPEAT_S
_MAX_HOME_ID_LENGTH = 64


class _Claim(NamedTuple):
    schedule: SharedSchedule
    until_monotonic_s: float


class SharedSchedules:
    """One claim a home, each held within `max_home_kw`, from at most `max_shared_homes` homes."""

    def __init__(self, settings: BaselineSettings) -> None:
        self.dropped = {"malformed": 0, "expired": 0, "too_many_homes": 0}
        self._settings = settings
        self._claims: dict[str, _Claim] = {}

    def offer(self, home_id: str, payload: bytes, monotonic_s: float, wall_s: float) -> None:
        """An empty payload withdraws the home's schedule."""
        if not payload:
            self._claims.pop(home_id, None)
            return
        schedule = parse_schedule(payload)
        if schedule is None or not 0 < len(home_id) <= _MAX_HOME_ID_LENGTH:
            self.dropped["malformed"] += 1
        elif abs(wall_s - schedule.time) > CURRENT_S:
            self.dropped["expired"] += 1
        elif home_id not in self._claims and len(self._claims) >= self._settings.max_shared_homes:
            self.dropped["too_many_homes"] += 1
        else:
            # The broker may have retained it for a while.
            self._claims[home_id] = _Claim(
                schedule, monotonic_s + CURRENT_S - max(0.0, wall_s - schedule.time)
            )

    def total(self, monotonic_s: float, wall_s: float) -> tuple[float, int]:
        """The sum in kW, and the number of homes, of the schedules that are current."""
        self._claims = {
            home_id: claim
            for home_id, claim in self._claims.items()
            if claim.until_monotonic_s >= monotonic_s
        }
        limit_kw = self._settings.max_home_kw
        claims_kw = [kw for claim in self._claims.values() if (kw := claim.schedule.at(wall_s)) is not None]
        return sum(max(-limit_kw, min(limit_kw, kw)) for kw in claims_kw), len(claims_kw)
