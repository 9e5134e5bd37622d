"""A battery behind an inverter: delay, first-order lag, losses and limits, solved in closed form."""

import math
from collections import Counter, deque
from dataclasses import dataclass
from typing import Literal, NamedTuple

from sim_devices.timeline import Timeline

HISTORY_LENGTH = 10_000
MAX_LOOK_BACK_S = 60.0
# A register's resolution can round a setpoint at the rating to just beyond it.
_ROUNDING_KW = 0.001

ViolationKind = Literal["direct_reversal", "power_limit"]


@dataclass(frozen=True, slots=True)
class BatterySpec:
    capacity_kwh: float = 6.4
    max_power_kw: float = 3.3
    efficiency: float = 0.96  # one way
    delay_s: float = 1.0  # from a command to the first movement
    lag_s: float = 1.0  # time constant of the movement
    soc_fraction: float = 0.5  # at the start
    own_power_kw: float = 0.0  # what the inverter does while nobody controls it

    def __post_init__(self) -> None:
        if not (self.capacity_kwh > 0 and self.max_power_kw > 0):
            raise ValueError("capacity_kwh and max_power_kw must be above 0")
        if not (0 < self.efficiency <= 1 and 0 <= self.soc_fraction <= 1):
            raise ValueError("efficiency and soc_fraction must be fractions")
        if not (self.delay_s >= 0 and self.lag_s >= 0):
            raise ValueError("delay_s and lag_s must not be negative")


class Command(NamedTuple):
    time_s: float
    setpoint_kw: float | None  # None: external control ended


class Violation(NamedTuple):
    time_s: float
    kind: ViolationKind
    detail: str


class _Stretch(NamedTuple):
    """From `start_s` on, power moves from `start_kw` toward `target_kw`."""

    start_s: float
    start_kw: float
    target_kw: float


class Battery:
    """Power is at the AC side, + for charge. Times are seconds since the simulation began."""

    def __init__(self, spec: BatterySpec, timeline: Timeline) -> None:
        self.spec = spec
        self.violations: list[Violation] = []  # the first HISTORY_LENGTH
        self.violation_counts: Counter[ViolationKind] = Counter()
        self._timeline = timeline
        self._commands: deque[Command] = deque(maxlen=HISTORY_LENGTH)
        self._setpoint_kw: float | None = None
        self._response = 1.0
        self._running = True
        self._time_s = 0.0
        self._energy_kwh = spec.soc_fraction * spec.capacity_kwh
        self._target_kw = spec.own_power_kw
        self._delayed: deque[tuple[float, float]] = deque()
        self._stretches = deque([_Stretch(0.0, spec.own_power_kw, spec.own_power_kw)])

    @property
    def setpoint_kw(self) -> float | None:
        """None while not under external control."""
        self._timeline.now_s()
        return self._setpoint_kw

    @property
    def history(self) -> deque[Command]:
        """The latest changes of setpoint."""
        self._timeline.now_s()
        return self._commands

    @property
    def power_kw(self) -> float:
        return self.past_power_kw(0.0)

    @property
    def soc_fraction(self) -> float:
        self._advance()
        return self._energy_kwh / self.spec.capacity_kwh

    @soc_fraction.setter
    def soc_fraction(self, fraction: float) -> None:
        self._advance()
        self._energy_kwh = fraction * self.spec.capacity_kwh
        self._aim(self._target_kw)

    def past_power_kw(self, age_s: float) -> float:
        """The power `age_s` ago, for at most MAX_LOOK_BACK_S."""
        time_s = max(0.0, self._advance() - age_s)
        stretch = next((s for s in reversed(self._stretches) if s.start_s <= time_s), self._stretches[0])
        return self._power_kw(stretch, time_s)

    def command(self, setpoint_kw: float | None) -> None:
        now_s = self._advance()
        previous_kw, self._setpoint_kw = self._setpoint_kw, setpoint_kw
        if setpoint_kw == previous_kw:
            return
        self._commands.append(Command(now_s, setpoint_kw))
        if setpoint_kw and previous_kw and setpoint_kw * previous_kw < 0:
            self._record("direct_reversal", f"from {previous_kw:+.3f} kW to {setpoint_kw:+.3f} kW")
        if setpoint_kw and abs(setpoint_kw) > self.spec.max_power_kw + _ROUNDING_KW:
            self._record("power_limit", f"{setpoint_kw:+.3f} kW on a rating of {self.spec.max_power_kw:g} kW")
        self._follow()

    def set_response(self, response: float, running: bool) -> None:
        """`response` is 1 to obey setpoints, -1 to do the opposite and 0 to do nothing."""
        self._advance()
        if (response, running) != (self._response, self._running):
            self._response, self._running = response, running
            self._follow()

    def _record(self, kind: ViolationKind, detail: str) -> None:
        self.violation_counts[kind] += 1
        if len(self.violations) < HISTORY_LENGTH:
            self.violations.append(Violation(self._time_s, kind, detail))

    def _follow(self) -> None:
        spec = self.spec
        wanted_kw = spec.own_power_kw if self._setpoint_kw is None else self._setpoint_kw * self._response
        target_kw = max(-spec.max_power_kw, min(spec.max_power_kw, wanted_kw)) if self._running else 0.0
        self._delayed.append((self._time_s + spec.delay_s, target_kw))

    def _advance(self) -> float:
        now_s = self._timeline.now_s()
        while self._delayed and self._delayed[0][0] <= now_s:
            due_s, target_kw = self._delayed.popleft()
            self._run_until(due_s)
            self._aim(target_kw)
        self._run_until(now_s)
        while len(self._stretches) > 1 and self._stretches[1].start_s < now_s - MAX_LOOK_BACK_S:
            self._stretches.popleft()
        return now_s

    def _aim(self, target_kw: float) -> None:
        self._target_kw = target_kw
        power_kw = self._power_kw(self._stretches[-1], self._time_s)
        self._stretches.append(_Stretch(self._time_s, power_kw, target_kw))

    def _power_kw(self, stretch: _Stretch, time_s: float) -> float:
        lag_s = self.spec.lag_s
        remainder = math.exp(min(0.0, stretch.start_s - time_s) / lag_s) if lag_s else 0.0
        return stretch.target_kw + (stretch.start_kw - stretch.target_kw) * remainder

    def _run_until(self, end_s: float) -> None:
        while self._time_s < end_s:
            stretch = self._stretches[-1]
            until_s = end_s
            # Losses differ by direction, so each side of a zero crossing is summed by itself.
            if stretch.start_kw * stretch.target_kw < 0:
                ratio = stretch.start_kw / stretch.target_kw
                crossing_s = stretch.start_s + self.spec.lag_s * math.log1p(-ratio)
                if self._time_s < crossing_s < end_s:
                    until_s = crossing_s
            energy_kwh = self._energy_at_kwh(until_s)
            if 0 <= energy_kwh <= self.spec.capacity_kwh:
                self._time_s, self._energy_kwh = until_s, energy_kwh
            else:
                self._cut_off(until_s, full=energy_kwh > 0)

    def _energy_at_kwh(self, time_s: float) -> float:
        stretch = self._stretches[-1]
        change_kw = self._power_kw(stretch, time_s) - self._power_kw(stretch, self._time_s)
        flow_kwh = (stretch.target_kw * (time_s - self._time_s) - self.spec.lag_s * change_kw) / 3600
        efficiency = self.spec.efficiency
        return self._energy_kwh + (flow_kwh * efficiency if flow_kwh > 0 else flow_kwh / efficiency)

    def _cut_off(self, before_s: float, full: bool) -> None:
        """Find the moment at which the battery became full or empty, and stop it there."""
        low_s, high_s = self._time_s, before_s
        while high_s - low_s > 1e-6:
            middle_s = (low_s + high_s) / 2
            if 0 <= self._energy_at_kwh(middle_s) <= self.spec.capacity_kwh:
                low_s = middle_s
            else:
                high_s = middle_s
        self._time_s, self._energy_kwh = high_s, self.spec.capacity_kwh if full else 0.0
        target_kw = min(self._target_kw, 0.0) if full else max(self._target_kw, 0.0)
        self._stretches.append(_Stretch(high_s, 0.0, target_kw))
