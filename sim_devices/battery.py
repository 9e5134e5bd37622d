"""A battery behind an inverter: delay, lag, losses, limits and habits, solved in closed form."""

import math
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from sim_devices.habits import Habits
from sim_devices.movement import Movement
from sim_devices.solar import Solar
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
    habits: Habits = field(default_factory=Habits)  # at the start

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
    movement: Movement
    standby_kw: float
    solar_cap_kw: float


class _Order(NamedTuple):
    power_kw: float
    is_external: bool = False
    at_ac_side: bool = False  # the solar power adds to it


class Battery:
    """Power is at the AC side, + for charge. Times are seconds since the simulation began."""

    def __init__(self, spec: BatterySpec, timeline: Timeline, solar: Solar | None = None) -> None:
        self.spec = spec
        self._solar = solar
        self.violations: list[Violation] = []  # the first HISTORY_LENGTH
        self.violation_counts: Counter[ViolationKind] = Counter()
        self.own_power_listeners: list[Callable[[], None]] = []
        self._timeline = timeline
        self._commands: deque[Command] = deque(maxlen=HISTORY_LENGTH)
        self._setpoint_kw: float | None = None
        self._allowed_solar_kw: float | None = None
        self._own_range_kw = (-math.inf, math.inf)
        self._resting = False
        self._response = 1.0
        self._running = True
        self._time_s = 0.0
        self._energy_kwh = spec.soc_fraction * spec.capacity_kwh
        self._habits = spec.habits
        self._own_power_kw = spec.own_power_kw
        self._order: _Order | None = _Order(spec.own_power_kw)  # once the delay has passed; None: stopped
        self._delayed: deque[tuple[float, _Order | None]] = deque()
        self._stretches: deque[_Stretch] = deque()
        self._move_from(self._target_kw())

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
        self._aim()

    @property
    def habits(self) -> Habits:
        self._timeline.now_s()
        return self._habits

    @habits.setter
    def habits(self, habits: Habits) -> None:
        """They act at once, as they do not come by way of a command."""
        self._advance()
        self._habits = habits
        self._aim()

    @property
    def own_power_kw(self) -> float:
        return self._own_power_kw

    def set_own_power(self, power_kw: float) -> None:
        """What it does from now on while nobody controls it."""
        self._advance()
        previous_kw, self._own_power_kw = self._own_power_kw, power_kw
        if self._setpoint_kw is None and power_kw != previous_kw:
            self._follow()
        for listener in self.own_power_listeners:
            listener()

    def limit_own_power(self, least_kw: float, most_kw: float) -> None:
        """For an inverter whose settings still bind it when nobody controls it."""
        self._advance()
        previous_kw, self._own_range_kw = self._own_range_kw, (least_kw, most_kw)
        if self._setpoint_kw is None and previous_kw != self._own_range_kw:
            self._follow()

    def follow_sun(self) -> None:
        """Under an AC setpoint the battery takes up each change of solar power, with no command or delay."""
        self._advance()
        if self._order and self._order.at_ac_side:
            self._aim()

    def past_solar_kw(self, age_s: float) -> float:
        if self._solar is None:
            return 0.0
        time_s, stretch = self._stretch_at(age_s)
        return self._solar.produced_kw(time_s, stretch.movement.power_kw(time_s), stretch.solar_cap_kw)

    def past_power_kw(self, age_s: float) -> float:
        """The power `age_s` ago, for at most MAX_LOOK_BACK_S."""
        time_s, stretch = self._stretch_at(age_s)
        return stretch.movement.power_kw(time_s) + stretch.standby_kw

    @property
    def is_resting(self) -> bool:
        """Whether its inverter, which takes no exact zero, has been told the nearest thing."""
        self._advance()
        return self._resting

    def command(
        self, setpoint_kw: float | None, *, resting: bool = False, allowed_solar_kw: float | None = None
    ) -> None:
        """`resting`: this inverter can be told nothing nearer to zero, so no reversal begins or ends here.

        With `allowed_solar_kw` the inverter holds its AC power, and the setpoint is what that leaves for the
        battery at this solar power.
        """
        now_s = self._advance()
        through_zero, self._resting = resting or self._resting, resting
        previous_kw, self._setpoint_kw = self._setpoint_kw, setpoint_kw
        previous_solar_kw, self._allowed_solar_kw = self._allowed_solar_kw, allowed_solar_kw
        if setpoint_kw == previous_kw:
            if allowed_solar_kw != previous_solar_kw:
                self._follow()
            return
        self._commands.append(Command(now_s, setpoint_kw))
        if setpoint_kw and previous_kw and setpoint_kw * previous_kw < 0 and not through_zero:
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
        if self._setpoint_kw is None:
            order = _Order(max(self._own_range_kw[0], min(self._own_range_kw[1], self._own_power_kw)))
        elif self._allowed_solar_kw is None or not self._response:
            order = _Order(self._setpoint_kw * self._response, True)
        else:
            order = _Order((self._setpoint_kw - self._allowed_solar_kw) * self._response, True, True)
        self._delayed.append((self._time_s + self.spec.delay_s, order if self._running else None))

    def _stretch_at(self, age_s: float) -> tuple[float, _Stretch]:
        time_s = max(0.0, self._advance() - age_s)
        for stretch in reversed(self._stretches):
            if stretch.movement.start_s <= time_s:
                break
        return time_s, stretch

    def _advance(self) -> float:
        now_s = self._timeline.now_s()
        while self._delayed and self._delayed[0][0] <= now_s:
            due_s, order = self._delayed.popleft()
            self._run_until(due_s)
            self._order = order
            self._aim()
        self._run_until(now_s)
        stretches = self._stretches
        while len(stretches) > 1 and stretches[1].movement.start_s < now_s - MAX_LOOK_BACK_S:
            stretches.popleft()
        return now_s

    def _target_kw(self) -> float:
        order, solar = self._order, self._solar
        if order is None:
            return 0.0
        if not (solar and order.at_ac_side):
            return self._settles_at_kw(order.power_kw)
        sun_kw = 0.0 if solar.curtails else solar.sun_kw(self._time_s)
        return self._settles_at_kw(round(max(order.power_kw, -solar.ac_rating_kw) + sun_kw, 9))

    def _solar_cap_kw(self, target_kw: float) -> float:
        order, solar = self._order, self._solar
        if order is None or solar is None:
            return 0.0
        if solar.curtails and order.is_external:
            return 0.0 if order.at_ac_side else target_kw
        # What neither the AC side nor the battery will take is not produced.
        return self._settles_at_kw(math.inf) - order.power_kw if order.at_ac_side else math.inf

    def _settles_at_kw(self, asked_kw: float) -> float:
        most_kw = self.spec.max_power_kw if self._energy_kwh < self.spec.capacity_kwh else 0.0
        least_kw = -self.spec.max_power_kw if self._energy_kwh > 0 else 0.0
        return max(least_kw, min(most_kw, self._habits.target_kw(asked_kw)))

    def _aim(self) -> None:
        self._move_from(self._stretches[-1].movement.power_kw(self._time_s))

    def _move_from(self, power_kw: float) -> None:
        target_kw, habits = self._target_kw(), self._habits
        movement = Movement(self._time_s, power_kw, target_kw, self.spec.lag_s, habits.ramp_kw_per_s)
        standby_kw = 0.0 if target_kw else habits.standby_kw
        self._stretches.append(_Stretch(movement, standby_kw, self._solar_cap_kw(target_kw)))

    def _run_until(self, end_s: float) -> None:
        while self._time_s < end_s:
            # Losses differ by direction, so each side of a zero crossing is summed by itself.
            zero_s = self._stretches[-1].movement.zero_s
            until_s = zero_s if self._time_s < zero_s < end_s else end_s
            energy_kwh = self._energy_at_kwh(until_s)
            if 0 <= energy_kwh <= self.spec.capacity_kwh:
                self._time_s, self._energy_kwh = until_s, energy_kwh
            else:
                self._cut_off(until_s, full=energy_kwh > 0)

    def _energy_at_kwh(self, time_s: float) -> float:
        flow_kwh = self._stretches[-1].movement.flow_kwh(self._time_s, time_s)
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
        self._move_from(0.0)
