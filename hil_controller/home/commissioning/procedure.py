"""Moves the battery through the guard, and records how inverter and meter answer."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial

from msgspec import structs

from device_drivers import ProfileError, check_devices
from device_drivers.api import InverterStatus, SetpointMeaning
from device_drivers.hybrid import would_pin_solar
from hil_controller.common.clock import Clock, beats
from hil_controller.common.errors import RunError
from hil_controller.home.commissioning import sunlight
from hil_controller.home.commissioning.analysis import Findings, Point, Step, analyse, level
from hil_controller.home.commissioning.record import Facts
from hil_controller.home.commissioning.sunlight import Level, Sunlight
from hil_controller.home.config import HomeConfig
from hil_controller.home.operator.standing import standing_limits
from hil_controller.home.records import Snapshot
from hil_controller.home.site import Site, open_site
from hil_controller.home.tick.bounds import power_window
from hil_controller.home.tick.moving_limits import within_surplus
from hil_controller.home.tick.pilot_settings import pilot_settings
from hil_controller.home.tick.senses import readings
from hil_controller.safety.commands import Action, Reason, Window
from hil_controller.safety.curtailment import LOOK_S
from hil_controller.safety.guard import Guard, GuardState, Situation

_SAMPLE_S = 0.25
_REVERT_MARGIN_S = 3.0
_WORKING = (InverterStatus.READY, InverterStatus.UNKNOWN)
_WHEN_IT_HAS_ROOM = "try again later, when it has room"
_FULL_IN_THE_SUN = (
    f"the battery is full, and a test in the sun would hold the solar power back; {_WHEN_IT_HAS_ROOM}"
)


@dataclass(frozen=True)
class Outcome:
    findings: Findings
    directions: tuple[str, ...]  # those that the battery had room for
    reverted: bool | None  # None: not tested
    sun: Sunlight = field(default_factory=Sunlight)


def passed(outcome: Outcome) -> bool:
    return outcome.findings.battery == outcome.findings.meter == "right" and outcome.reverted is not False


def facts_of(outcome: Outcome) -> Facts:
    sun = outcome.sun
    return Facts(reverts=outcome.reverted, setpoint_means=sun.setpoint_means, curtails=sun.curtails)


class OtherMeaningError(RunError):
    """At rest, the battery was off zero by the solar power."""

    def __init__(self, meaning: SetpointMeaning) -> None:
        super().__init__(f"the setpoint seems to mean {sunlight.MEANINGS[meaning]}")
        self.meaning = meaning


class NotBegunError(RunError):
    """The test ended before its first command, so it says nothing against an earlier pass."""


async def commission(
    config: HomeConfig,
    clock: Clock,
    step_kw: float,
    hold_s: float,
    say: Callable[[str], None],
    *,
    to_store: Callable[[Outcome], Facts] = facts_of,
) -> Outcome:
    """The whole test, once more if the setpoint's meaning was wrong. It stores facts, but no pass."""
    _refuse_under_a_charging_limit(config, clock.wall_s(), step_kw)
    has_begun = False

    async def begin(site: Site) -> None:
        nonlocal has_begun
        if site.record.facts.passed_with and not await site.record.add(Facts(passed_with="")):
            raise RunError(f"what is found cannot be stored in {site.store.directory}")
        has_begun = True

    async def attempt(config: HomeConfig) -> Outcome:
        async with open_site(config, clock) as site:
            try:
                outcome = await Commissioning(site, step_kw, hold_s, say).run(partial(begin, site))
            except asyncio.CancelledError:
                state = (
                    "is still held: run hems release --config FILE"
                    if site.actuator.owes_hand_back
                    else "is handed back"
                )
                raise RunError(f"interrupted; the battery {state}") from None
            if not await site.record.add(to_store(outcome)):
                raise RunError(f"what was found cannot be stored in {site.store.directory}")
            return outcome

    try:
        return await attempt(config)
    except OtherMeaningError as first:
        if config.inverter.setpoint_means is not None:
            raise RunError(f"{first}; take setpoint_means out of [inverter], and commission again") from None
        inverter = structs.replace(config.inverter, setpoint_means=first.meaning)
        try:
            check_devices(config.meter, inverter)
        except ProfileError as error:
            raise RunError(
                f"{first}, or external control is not enabled. Do not run the daemon: {error}"
            ) from None
        say(f"At rest, {first}. Starting again with that meaning.")
    except RunError as error:
        if has_begun:
            raise
        raise NotBegunError(str(error)) from None
    try:
        outcome = await attempt(structs.replace(config, inverter=inverter))
    except OtherMeaningError:
        outcome = None
    if outcome is None or outcome.sun.setpoint_means is None:
        raise RunError(
            "the battery did not rest at zero, and the other meaning of the setpoint could not be confirmed. "
            "Do not run the daemon yet: see that external control is enabled, and try again in steady sun"
        )
    return outcome


def _refuse_under_a_charging_limit(config: HomeConfig, wall_s: float, step_kw: float) -> None:
    limit_kw = standing_limits(config, wall_s).charging.at(wall_s)
    if limit_kw is not None and limit_kw < step_kw:
        raise NotBegunError(
            f"the network operator's charging limit of {limit_kw:g} kW stands, and the test would charge at "
            f"{step_kw:g} kW; try again once it has lapsed"
        )


class Commissioning:
    def __init__(self, site: Site, step_kw: float, hold_s: float, say: Callable[[str], None]) -> None:
        self._site, self._step_kw, self._say = site, step_kw, say
        self._traits = site.inverter.traits
        self._hold_s = max(hold_s, 3 * self._traits.min_period_s)
        self._brief_hold_s = max(hold_s, 1.5 * self._traits.min_period_s)
        self._settings = pilot_settings(site.config, self._traits)
        self._guard = Guard(self._settings.guard, GuardState(owes_hand_back=site.actuator.owes_hand_back))
        self._is_full_in_the_sun = False

    async def run(self, before_commanding: Callable[[], Awaitable[None]] | None = None) -> Outcome:
        """However it ends, the battery is handed back."""
        try:
            first, window = await self._read()
            targets_kw = self._targets_kw(window)
            if before_commanding:
                await before_commanding()
            return await self._test(first.inverter_solar_kw, window, targets_kw)
        finally:
            await self._let_go()

    async def _let_go(self) -> None:
        if not await self._site.actuator.let_go(self._guard):
            raise RunError(
                f"the battery was not handed back ({self._site.actuator.failure}); "
                "run hems release --config FILE"
            )

    def _targets_kw(self, window: Window) -> dict[str, float]:
        """The steps that the battery has room for, by name."""
        if self._is_full_in_the_sun:
            raise RunError(_FULL_IN_THE_SUN)
        both = {"charge": self._step_kw, "discharge": -self._step_kw}
        targets_kw = {name: kw for name, kw in both.items() if window.min_kw <= kw <= window.max_kw}
        if targets_kw:
            return targets_kw
        no_room = f"no room for {self._step_kw:g} kW either way"
        if window.max_reason is Reason.BATTERY_FULL:
            raise RunError(f"the battery is full, with {no_room}; {_WHEN_IT_HAS_ROOM}")
        raise RunError(f"the battery has {no_room}; try again later, or with a smaller --step-kw")

    async def _test(self, free_kw: float | None, window: Window, targets_kw: dict[str, float]) -> Outcome:
        assumed = self._site.inverter.traits.setpoint_means
        self._say("Resting at zero.")
        before, steps = await self._hold(0.0), []
        levels = [Level(0.0, *level(before))]
        if (meaning := sunlight.meaning(levels, assumed, window)[0]) not in (None, assumed):
            raise OtherMeaningError(meaning)
        for name, target_kw in targets_kw.items():
            self._say(f"Stepping to {name} at {self._step_kw:g} kW, and back to zero.")
            during, after = await self._hold(target_kw), await self._hold(0.0)
            steps += [Step(target_kw, before, during), Step(-target_kw, during, after)]
            levels += [Level(target_kw, *level(during)), Level(0.0, *level(after))]
            before = after
        findings, reverted = analyse(steps), None
        sun = await self._in_sunlight(free_kw, levels, findings, window)
        if self._traits.watchdog_s is not None and findings.battery == findings.meter == "right":
            target_kw = next(iter(targets_kw.values()))
            reverted = await self._reverts(target_kw, self._traits.watchdog_s, sun)
        return Outcome(findings, tuple(targets_kw), reverted, sun)

    async def _in_sunlight(
        self, free_kw: float | None, levels: list[Level], findings: Findings, window: Window
    ) -> Sunlight:
        cause = sunlight.lack_of_sun(free_kw) or (findings.battery != "right" and sunlight.NOT_FOLLOWING)
        if cause or free_kw is None:
            return Sunlight(None, None, str(cause), str(cause))
        after_kw = None
        if sunlight.pinned_kw(levels) is not None:
            self._say("The solar power fell. Handing back, to see whether it returns.")
            await self._let_go()
            await self._site.clock.sleep(LOOK_S)
            if (await self._read())[0].in_control is not False:  # it may be left to the watchdog
                await self._site.clock.sleep(self._traits.watchdog_s or 0.0)
            after_kw = (await self._read())[0].inverter_solar_kw
        assumed = self._site.inverter.traits.setpoint_means
        meaning, cause = sunlight.meaning(levels, assumed, window)
        return Sunlight(meaning, sunlight.curtailing(free_kw, levels, after_kw), cause, sunlight.CLOUDS)

    async def _reverts(self, target_kw: float, watchdog_s: float, sun: Sunlight) -> bool:
        self._say(f"Leaving a setpoint standing and falling silent for {watchdog_s:g} s, as after a crash.")
        # No step is measured here, so two readings will do, unless the solar's level is needed below.
        holds_ac = self._site.inverter.traits.setpoint_means == "ac"
        hold_s = self._hold_s if holds_ac else self._brief_hold_s
        held_kw, held_solar_kw = level(await self._hold(target_kw, hold_s))
        # In sun too weak to show the setpoint's meaning, the battery may stand off by up to the solar power.
        doubt_kw = 0.0 if sun.setpoint_means else abs(held_solar_kw or 0.0)
        held_kw = max(target_kw - doubt_kw, min(target_kw + doubt_kw, held_kw))
        # Not even reads: on some inverters they restart the timer.
        await self._site.clock.sleep(watchdog_s + _REVERT_MARGIN_S)
        for _ in range(math.ceil(self._hold_s)):
            reading = (await self._site.sampler.sample_patiently()).inverter
            # The power decides, since a status register can claim a revert that never happened.
            if reading and reading.battery_kw is not None:
                standing_kw = [target_kw, held_kw]
                # Under an AC setpoint that still stands, each cloud moves the battery.
                if holds_ac and held_solar_kw is not None:
                    rise_kw = (reading.solar_kw or 0.0) - held_solar_kw
                    # Solar that is held back under control returns only with own mode.
                    standing_kw.append(target_kw + (min(rise_kw, 0.0) if sun.curtails else rise_kw))
                margin_kw = 0.35 * abs(target_kw)
                if not min(standing_kw) - margin_kw <= reading.battery_kw <= max(standing_kw) + margin_kw:
                    return True
            await self._site.clock.sleep(1.0)
        return False

    async def _hold(self, target_kw: float, hold_s: float | None = None) -> list[Point]:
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
                points.append(
                    Point(now_s - began_s, snapshot.battery_kw, snapshot.grid_kw, snapshot.inverter_solar_kw)
                )
                if now_s - began_s >= (hold_s or self._hold_s):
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
            if not acknowledged and command.action is Action.TAKE_CONTROL and self._is_full_in_the_sun:
                raise RunError(_FULL_IN_THE_SUN)
            if not acknowledged:
                raise RunError(f"the inverter did not take a command: {site.actuator.failure or 'too late'}")
            takes_at_rest = command.action is Action.TAKE_CONTROL and target_kw == 0 and began_s is None
            if takes_at_rest or (command.action is Action.SET_POWER and command.power_kw == target_kw):
                began_s = clock.monotonic_s() if began_s is None else began_s
            elif began_s is not None or now_s > give_up_s:
                raise RunError(f"the guard did not let the step stand: {command.reason.replace('_', ' ')}")
        return points

    async def _read(self) -> tuple[Snapshot, Window]:
        sampler = self._site.sampler
        sample = await sampler.sample_patiently()
        snapshot = readings(self._site, sample)
        # The driver then refuses to take control.
        holds_ac = self._site.inverter.traits.setpoint_means == "ac"
        self._is_full_in_the_sun = bool(holds_ac and sample.inverter and would_pin_solar(sample.inverter))
        window = power_window(self._settings, snapshot)
        if snapshot.inverter_status not in (None, *_WORKING):
            raise RunError(f"the inverter is not ready: it reports {snapshot.inverter_status}")
        if window is None or snapshot.battery_kw is None:
            raise RunError(f"no reading from the inverter: {sampler.inverter_failure or 'it has no value'}")
        if snapshot.grid_kw is None:
            raise RunError(f"no reading from the meter: {sampler.meter_failure or 'it has no value'}")
        return snapshot, within_surplus(self._settings, snapshot, window)
