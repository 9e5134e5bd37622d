"""Moves the battery through the guard, and records how inverter and meter answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from device_drivers.api import InverterStatus
from hil_controller.common.clock import beats
from hil_controller.common.errors import RunError
from hil_controller.home.commissioning.analysis import Findings, Point, Step, analyse
from hil_controller.home.records import Snapshot
from hil_controller.home.site import Site
from hil_controller.home.tick.pilot import power_window
from hil_controller.home.tick.pilot_settings import pilot_settings
from hil_controller.home.tick.senses import readings
from hil_controller.safety.commands import Action, Window
from hil_controller.safety.guard import Guard, GuardState, Situation

_SAMPLE_S = 0.25
_REVERT_MARGIN_S = 3.0
_WORKING = (InverterStatus.READY, InverterStatus.UNKNOWN)


@dataclass(frozen=True)
class Outcome:
    findings: Findings
    directions: tuple[str, ...]  # those that the battery had room for
    reverted: bool | None  # None: not tested


class Commissioning:
    def __init__(self, site: Site, step_kw: float, hold_s: float, say: Callable[[str], None]) -> None:
        self._site, self._step_kw, self._say = site, step_kw, say
        self._traits = site.inverter.traits
        self._hold_s = max(hold_s, 3 * self._traits.min_period_s)
        self._settings = pilot_settings(site.config, self._traits)
        self._guard = Guard(self._settings.guard, GuardState(owes_hand_back=site.actuator.owes_hand_back))

    async def run(self) -> Outcome:
        """However it ends, the battery is handed back."""
        try:
            return await self._test()
        finally:
            if not await self._site.actuator.let_go(self._guard):
                raise RunError(
                    f"the battery was not handed back ({self._site.actuator.failure}); run hems release"
                )

    async def _test(self) -> Outcome:
        window = (await self._read())[1]
        both = {"charge": self._step_kw, "discharge": -self._step_kw}
        targets_kw = {name: kw for name, kw in both.items() if window.min_kw <= kw <= window.max_kw}
        if not targets_kw:
            raise RunError(
                f"the battery has no room for {self._step_kw:g} kW either way; try a smaller --step-kw"
            )
        self._say("Resting at zero.")
        before, steps = await self._hold(0.0), []
        for name, target_kw in targets_kw.items():
            self._say(f"Stepping to {name} at {self._step_kw:g} kW, and back to zero.")
            during, after = await self._hold(target_kw), await self._hold(0.0)
            steps += [Step(target_kw, before, during), Step(-target_kw, during, after)]
            before = after
        findings, reverted = analyse(steps), None
        if self._traits.watchdog_s is not None and findings.battery == findings.meter == "right":
            reverted = await self._reverts(next(iter(targets_kw.values())), self._traits.watchdog_s)
        return Outcome(findings, tuple(targets_kw), reverted)

    async def _reverts(self, target_kw: float, watchdog_s: float) -> bool:
        self._say(f"Leaving a setpoint standing and falling silent for {watchdog_s:g} s, as after a crash.")
        await self._hold(target_kw)
        # Not even reads: on some inverters they restart the timer.
        await self._site.clock.sleep(watchdog_s + _REVERT_MARGIN_S)
        for _ in range(math.ceil(self._hold_s)):
            reading = (await self._site.sampler.sample_patiently()).inverter
            # The power decides, since a status register can claim a revert that never happened.
            if reading and reading.battery_kw is not None and abs(reading.battery_kw / target_kw - 1) > 0.35:
                return True
            await self._site.clock.sleep(1.0)
        return False

    async def _hold(self, target_kw: float) -> list[Point]:
        """Readings from the moment at which `target_kw` came into force."""
        site, guard, clock = self._site, self._guard, self._site.clock
        patience_s = 15 + self._traits.min_write_interval_s * 2 + site.config.control.zero_dwell_s
        give_up_s, next_write_s = clock.monotonic_s() + patience_s, -math.inf
        points: list[Point] = []
        began_s = None
        async for beat in beats(clock, max(_SAMPLE_S, self._traits.min_period_s)):
            snapshot, window = await self._read()
            now_s = snapshot.monotonic_s
            if began_s is not None and snapshot.battery_kw is not None and snapshot.grid_kw is not None:
                points.append(Point(now_s - began_s, snapshot.battery_kw, snapshot.grid_kw))
                if now_s - began_s >= self._hold_s:
                    break
            if beat.due_s < next_write_s:
                continue
            next_write_s = beat.due_s + site.config.period_s - _SAMPLE_S / 2
            situation = Situation(
                now_s=now_s,
                window=window,
                battery_kw=snapshot.battery_kw,
                connection_number=snapshot.connection_number,
                in_control=snapshot.in_control,
                may_change=snapshot.may_change,
                directions_in_doubt=snapshot.directions_in_doubt,
            )
            command = guard.decide(situation, target_kw)
            acknowledged = await site.actuator.carry_out(
                command, snapshot.grid_kw, now_s + site.config.deadline_s
            )
            guard.confirm(command, acknowledged, clock.monotonic_s(), site.inverter.connection_number)
            if not acknowledged:
                raise RunError(f"the inverter did not take a command: {site.actuator.failure or 'too late'}")
            if command.action is Action.SET_POWER and command.power_kw == target_kw:
                began_s = clock.monotonic_s() if began_s is None else began_s
            elif began_s is not None or now_s > give_up_s:
                raise RunError(f"the guard did not let the step stand: {command.reason.replace('_', ' ')}")
        return points

    async def _read(self) -> tuple[Snapshot, Window]:
        sampler = self._site.sampler
        snapshot = readings(self._site, await sampler.sample_patiently())
        window = power_window(self._settings, snapshot)
        if snapshot.inverter_status not in (None, *_WORKING):
            raise RunError(f"the inverter is not ready: it reports {snapshot.inverter_status}")
        if window is None or snapshot.battery_kw is None:
            raise RunError(f"no reading from the inverter: {sampler.inverter_failure or 'it has no value'}")
        if snapshot.grid_kw is None:
            raise RunError(f"no reading from the meter: {sampler.meter_failure or 'it has no value'}")
        return snapshot, window
