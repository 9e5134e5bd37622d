"""Waiting on one home, and holding it to what the manual promises."""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from statistics import fmean

from hil_controller.lab.soak.judge import Offence
from hil_controller.lab.soak.rig import Rig
from hil_controller.safety.commands import Reason

Condition = Callable[[], object]

_POLL_S = 0.1
_FIRST_RETRY_S, _LAST_RETRY_S = 60.0, 900.0
_MEAN_OVER_S = 3.0
_FOLLOWS_WITHIN_S, _FOLLOWS_WITHIN_KW = 5.0, 0.2
_CLOUD_LAG_S = 3.0
# The daemon may keep the battery from its target for so long, if its reason begins so.
_DETOURS_S = {"checking_": 110.0, "write_in_doubt": 70.0}


class Failed(Exception):
    """What follows a failed check could not be laid to any one fault, so the home's run ends there."""

    def __init__(self, offence: Offence | None) -> None:
        self.offence = offence  # None: control never came back


class Trial:
    """Every wait goes through `until`, which is also what keeps an eye on the home."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.judge, self.options = rig, rig.judge, rig.options
        self.occasion = "at the start"  # for the record of a violation
        self._keeps_control = False
        self._clock = rig.bench.clock
        self._errors_kw: deque[tuple[float, float]] = deque()  # with their times
        self._setpoints_kw: deque[tuple[float, float]] | None = None  # likewise, while power is judged
        self._retry_wait_s, self._retried_s = 0.0, -math.inf

    def now_s(self) -> float:
        return self._clock.monotonic_s()

    def setpoint_kw(self) -> float:
        """Zero also while released, and at the hold of an inverter that takes no exact zero."""
        battery = self.rig.home.battery
        return 0.0 if battery.is_resting else battery.setpoint_kw or 0.0

    def ask(self, battery_kw: float | None) -> None:
        """Hold the load where the target takes this much battery power. None lets it jump about again."""
        self.rig.household.asked_kw = battery_kw
        self.rig.broadcaster.asks_for_service = battery_kw is None
        self._errors_kw.clear()

    def keep_control(self, is_required: bool = True) -> None:
        self._keeps_control = is_required
        self.judge.exercised["control_lost"] += is_required

    def judge_power(self, is_judged: bool = True) -> None:
        """While nothing ails the inverter, the battery's true power must be what was meant for it."""
        self._setpoints_kw = deque() if is_judged else None
        self.judge.exercised["battery_adrift"] += is_judged

    def in_control(self) -> bool:
        """A blind daemon also writes zeros, so a zero counts only on a detour."""
        control_kw = self.judge.control_kw(self.options.period_s)
        return control_kw is not None and (control_kw != 0 or self.detour() is not None)

    def detour(self) -> str | None:
        return next((start for start in _DETOURS_S if (self.rig.reason or "").startswith(start)), None)

    def errors_kw(self) -> list[float]:
        """The true grid power less its target, over the last seconds. Empty just after `ask`."""
        is_full = self._errors_kw and self.now_s() - self._errors_kw[0][0] >= self.options.paced_s(
            _MEAN_OVER_S
        )
        return [error_kw for _, error_kw in self._errors_kw] if is_full else []

    def is_on_target(self) -> bool:
        errors_kw = self.errors_kw()
        is_near = bool(errors_kw) and fmean(map(abs, errors_kw)) <= self.options.near_target_kw
        return is_near and self.detour() is None

    def fail(self, offence: Offence, detail: str) -> Failed:
        setpoint_kw = self.rig.home.battery.setpoint_kw
        state = "released" if setpoint_kw is None else f"at {setpoint_kw:+.3f} kW"
        self.judge.record(offence, f"{detail} {self.occasion} ({state}; the daemon says {self.rig.reason})")
        return Failed(offence)

    async def until(self, condition: Condition, timeout_s: float) -> bool:
        give_up_s = self.now_s() + timeout_s
        while True:
            self._look()
            if condition():
                return True
            if self.now_s() >= give_up_s:
                return False
            await self._clock.sleep(_POLL_S)

    async def wait(self, duration_s: float) -> None:
        await self.until(lambda: False, duration_s)

    async def settle(self, condition: Condition) -> bool:
        """Wait as long as the battery may take to answer a load, and for any detour within its limit."""
        options = self.options
        spent_s: dict[str | None, float] = defaultdict(float)
        limits_s: dict[str | None, float] = {
            start: options.paced_s(limit_s, writes=8) for start, limit_s in _DETOURS_S.items()
        }
        limits_s[None] = options.settling_limit_s
        while True:
            detour, began_s = self.detour(), self.now_s()
            left_s = limits_s[detour] - spent_s[detour]
            if not await self.until(lambda: condition() or self.detour() != detour, left_s):  # noqa: B023
                return False
            if condition():
                return True
            spent_s[detour] += self.now_s() - began_s
            if detour is not None:
                spent_s[None] = 0.0  # the law starts afresh

    async def demand_target(self, battery_kw: float) -> None:
        self.ask(battery_kw)
        self.judge.exercised["off_target"] += 1
        if not await self.settle(self.is_on_target):
            error_kw = fmean(self.errors_kw() or [math.nan])
            raise self.fail("off_target", f"the meter stayed {error_kw:+.2f} kW from its target")

    async def demand_throughout(
        self, offence: Offence, condition: Condition, for_s: float, detail: str
    ) -> None:
        if await self.until(lambda: not condition(), for_s):
            raise self.fail(offence, detail)

    async def demand_hand_back(self, offence: Offence, within_s: float) -> None:
        self.judge.exercised[offence] += 1
        if not self.judge.can_be_released:
            within_s += self.rig.home.inverter.watchdog_remaining_s or 0.0
            within_s += self.options.reaction_limit_s
        if not await self.until(self.judge.is_handed_back, within_s):
            raise self.fail(offence, "not handed back in time")

    async def demand_staying_away(self, offence: Offence, for_s: float) -> None:
        await self.demand_throughout(
            offence, self.judge.is_released, for_s, "control was taken back too soon"
        )

    def retry_wait_s(self) -> float:
        """The longest that the daemon may stay away from a battery that disobeys now."""
        is_relapse = self.now_s() - self._retried_s < _LAST_RETRY_S + _FIRST_RETRY_S
        return min(2 * self._retry_wait_s, _LAST_RETRY_S) if is_relapse else _FIRST_RETRY_S

    def awaits_retry(self) -> bool:
        return self.rig.reason is Reason.NOT_OBEYING

    async def demand_waiting_for_retry(self, offence: Offence) -> None:
        left_s = self.rig.reason_since_s + _FIRST_RETRY_S - self.options.paced_s(1.0) - self.now_s()
        if left_s > 0:
            await self.demand_staying_away(offence, left_s)

    async def demand_retry(self) -> float:
        """Returns how long after it was due control was back."""
        self._retry_wait_s = self.retry_wait_s()
        due_s = self.rig.reason_since_s + self._retry_wait_s
        self.judge.exercised["no_retry"] += 1
        self.judge.watch_for_control()
        if not await self.until(self.in_control, due_s + self.options.recovery_limit_s - self.now_s()):
            raise self.fail("no_retry", f"not tried again within {self._retry_wait_s:g} s")
        self._retried_s = self.now_s()
        return max(0.0, self.now_s() - due_s)

    async def start_daemon(self) -> None:
        self.rig.reason, self._retried_s = None, -math.inf
        await self.rig.daemon.start()

    async def stop_daemon(self) -> None:
        """SIGTERM, after which the battery must be as it was found."""
        daemon, has_ticked = self.rig.daemon, self.rig.daemon.last_tick is not None
        self._keeps_control, was_in_control = False, not self.judge.is_released()
        has_crashed, status = self.rig.crashed(), await daemon.stop()
        if status is None or has_crashed or not has_ticked:
            return
        self.judge.exercised["crash"] += 1
        self.judge.exercised["not_handed_back"] += was_in_control
        if status:
            self.judge.record("crash", f"exit status {status} when told to stop; see {daemon.log}")
        self.judge.inspect_after_stop()

    def _look(self) -> None:
        rig, now_s = self.rig, self.now_s()
        self.judge.inspect()
        if rig.crashed():
            raise self.fail("crash", f"exit status {rig.daemon.unexpected_exit}, see {rig.daemon.log},")
        if self._keeps_control and self.judge.is_released():
            raise self.fail("control_lost", "the battery was let go")
        if self._setpoints_kw is not None:
            self._look_at_power(self._setpoints_kw, now_s)
        self._errors_kw.append((now_s, rig.home.grid_kw() - rig.household.target_kw))
        while len(self._errors_kw) > 1 and now_s - self._errors_kw[1][0] >= self.options.paced_s(
            _MEAN_OVER_S
        ):
            self._errors_kw.popleft()

    def _look_at_power(self, setpoints_kw: deque[tuple[float, float]], now_s: float) -> None:
        battery, span_s = self.rig.home.battery, self.options.paced_s(_FOLLOWS_WITHIN_S, writes=1)
        if battery.setpoint_kw is None:
            setpoints_kw.clear()
            return
        setpoints_kw.append((now_s, battery.setpoint_kw))
        while len(setpoints_kw) > 1 and now_s - setpoints_kw[1][0] >= span_s:
            setpoints_kw.popleft()
        # Under an AC setpoint the battery takes up each cloud until the next write has acted.
        lag_s = self.options.paced_s(_CLOUD_LAG_S, writes=1)
        slack_kw = _FOLLOWS_WITHIN_KW + self.rig.household.steepest_cloud_kw_per_s * lag_s
        meant_kw = [power_kw for _, power_kw in setpoints_kw]
        is_near = min(meant_kw) - slack_kw <= battery.power_kw <= max(meant_kw) + slack_kw
        if not is_near and now_s - setpoints_kw[0][0] >= span_s:
            raise self.fail("battery_adrift", f"the battery ran at {battery.power_kw:+.2f} kW")
