"""One home's tick loop, and the view of it that the page gets."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from typing import TYPE_CHECKING

import structlog

from hil_controller.broadcast import Subscriber
from hil_controller.common.clock import Beat, Clock, beats
from hil_controller.common.errors import InputError
from hil_controller.home.commissioning.record import DISPUTED, Facts
from hil_controller.home.config import HomeConfig
from hil_controller.home.journal.recorder import Recorder
from hil_controller.home.journal.replay import inherit_memory
from hil_controller.home.records import CONTROLS_STORE, Health, HistoryPoint, OwnerControls, TickRecord
from hil_controller.home.schedule.scheduler import Scheduler
from hil_controller.home.site import Site, open_site
from hil_controller.home.tick.explain import CURTAILS
from hil_controller.home.tick.monitor import Monitor
from hil_controller.home.tick.pilot import Pilot, PilotState
from hil_controller.home.tick.pilot_settings import pilot_settings
from hil_controller.home.tick.senses import Senses, energy_to_plan_with_kwh
from hil_controller.home.tick.solar import SolarMeter, open_solar_meter
from hil_controller.safety.commands import Action
from hil_controller.safety.curtailment import Curtailment
from hil_controller.safety.guard import GuardState

if TYPE_CHECKING:
    from hil_controller.home.operator.intake import OperatorIntake

_RECENT_TICKS = 900
# Reads may use this share of the deadline; the rest is kept for the write.
_READ_SHARE = 0.8
_WARM_UP_S = 1.0
_SAVE_EVERY_S = 55.0

log = structlog.get_logger()


class Home:
    """Implements HomeView. Get one from `open_home`."""

    def __init__(self, site: Site, watch_only: bool, solar_meter: SolarMeter | None = None) -> None:
        config = site.config
        self.config, self.clock, self.store, self.watch_only = config, site.clock, site.store, watch_only
        self.scheduler = Scheduler(config, site.store, site.clock)
        self.subscriber = None
        if config.aggregator is not None:
            self.subscriber = Subscriber(
                config.aggregator,
                monotonic=site.clock.monotonic_s,
                wall=site.clock.wall_s,
                schedule=self._shared_schedule,
                installation=str(config.state_directory.resolve()),
            )
        self.operator = _operator_intake(site, self.scheduler)
        curtails = site.record.facts.curtails
        self.pilot = Pilot(
            pilot_settings(config, site.inverter.traits, watch_only),
            PilotState(
                guard=GuardState(owes_hand_back=site.actuator.owes_hand_back and not watch_only),
                curtailment=Curtailment(
                    curtails=bool(curtails), cleared_s=site.clock.monotonic_s() if curtails is False else None
                ),
            ),
        )
        self._site = site
        self._solar_meter = solar_meter
        self._senses = Senses(site, self.scheduler, self.subscriber, solar_meter, self.operator)
        self._monitor = Monitor(site)
        self._recorder = Recorder(config.state_directory, config.storage) if config.storage.journal else None
        self._controls = site.store.load_or_assume(
            CONTROLS_STORE, OwnerControls(), OwnerControls(paused=True)
        )
        self._was_paused = False
        self._recent: deque[TickRecord] = deque(maxlen=_RECENT_TICKS)
        self._listeners: list[Callable[[TickRecord], None]] = []

    async def start(self) -> None:
        if self._site.actuator.owes_hand_back:
            advice = (
                "run hems release --config FILE"
                if self.watch_only
                else "the settings that it found will be restored"
            )
            log.warning("the previous run did not hand the battery back", advice=advice)
        if lost := self._lost_controls():
            log.warning(lost)
        if warning := self._commissioning_warning():
            log.warning("commissioning is needed", cause=warning)
        if self._recorder is not None:
            try:
                if inherit_memory(self.pilot, await self._recorder.last_batches()):
                    log.info("privacy window and lag estimates restored from the journal")
            except Exception:  # whatever is in the journal, it must not keep the daemon from starting
                log.exception("the journal's last ticks could not be replayed; starting afresh")
            self._recorder.begin(self.pilot)
        # Connecting and discovery are no part of the first tick's deadline.
        if self._solar_meter is not None:
            self._solar_meter.ask()
        await self._site.sampler.sample(_WARM_UP_S)

    async def stop(self) -> None:
        if self.pilot.state.guard.owes_hand_back or self._site.inverter.hand_back_in_doubt:
            if await self._site.actuator.let_go(self.pilot.guard):
                log.info("battery handed back")
            else:
                log.error(
                    "battery not handed back; run hems release --config FILE",
                    cause=self._site.actuator.failure,
                )
        if self._recorder is not None:
            await self._recorder.close()
        if self.operator is not None:
            await self.operator.keeper.close(self.operator.now())
        await self.scheduler.close()
        await self._save_curtailment()

    async def tick_until(self, stop: asyncio.Event) -> None:
        """A stop never cuts a tick short: a cancelled write would leave the direction unknown."""
        ticking = asyncio.Lock()

        async def tick_for_ever() -> None:
            async for beat in beats(self.clock, self.config.period_s):
                async with ticking:
                    await self.tick(beat)

        async with asyncio.TaskGroup() as group:
            loop = group.create_task(tick_for_ever())
            await stop.wait()
            async with ticking:
                loop.cancel()

    async def keep_budget_saved(self) -> None:
        """And with it, what has been found out about the inverter."""
        async for _ in beats(self.clock, _SAVE_EVERY_S):
            await self._site.save_budget()
            await self._save_curtailment()

    async def _save_curtailment(self) -> None:
        if self.pilot.state.curtailment.curtails:
            await self._site.record.add(Facts(curtails=True))

    async def tick(self, beat: Beat) -> TickRecord:
        site, clock = self._site, self.clock
        began_s = clock.monotonic_s()
        deadline_s = beat.due_s + self.config.deadline_s
        sample = await site.sampler.sample(self._read_allowance_s(beat, began_s))
        snapshot = self._senses.snapshot(sample, self._controls, self._was_paused, deadline_s, beat.skipped)
        self._was_paused = False
        command, load_kw, wanted_kw, service_weight = self.pilot.decide(snapshot)
        acknowledged = await site.actuator.carry_out(command, snapshot.grid_kw, deadline_s)
        done_s = round(clock.monotonic_s(), 4)
        self.pilot.confirm(command, acknowledged, done_s, site.inverter.connection_number)

        # Taking and handing back control are many transactions, and carry no setpoint that could be late.
        write_was_late = command.action is Action.SET_POWER and done_s > deadline_s
        record = TickRecord(
            snapshot=snapshot,
            load_kw=None if load_kw is None else round(load_kw, 4),
            wanted_kw=wanted_kw,
            service_weight=round(service_weight, 3),
            action=command.action,
            setpoint_kw=command.power_kw,
            reason=command.reason,
            acknowledged=acknowledged,
            learnt_charge_limit_kw=self.pilot.state.watches.charge_limit.power_kw,
            learnt_discharge_limit_kw=self.pilot.state.watches.discharge_limit.power_kw,
            controlling=self.pilot.state.guard.owes_hand_back,
            connection_number=site.inverter.connection_number,
            done_monotonic_s=done_s,
            jitter_s=round(began_s - beat.due_s, 5),
            latency_s=round(clock.monotonic_s() - began_s, 6),
            deadline_missed=snapshot.late or sample.overdue or write_was_late,
        )
        self._publish(record)
        return record

    def _read_allowance_s(self, beat: Beat, began_s: float) -> float:
        allowance_s = _READ_SHARE * self.config.deadline_s
        left_s = beat.due_s + allowance_s - began_s
        # A tick that starts too late still reads, so that it is recorded as late and no device is blamed.
        return left_s if left_s > allowance_s / 2 else allowance_s / 2

    def _publish(self, record: TickRecord) -> None:
        snapshot = record.snapshot
        self._recent.append(record)
        if self._recorder is not None:
            self._recorder.add(record, self.pilot)
        self.scheduler.observe(
            snapshot.wall_s,
            record.load_kw,
            energy_to_plan_with_kwh(self.config, snapshot),
            snapshot.privacy_weight,
            None if snapshot.meter_frozen else snapshot.grid_kw,
            snapshot.solar_kw,
        )
        self.scheduler.learnt_limits(*self.pilot.state.watches.limits_to_plan_with_kw)
        self._monitor.note(
            record, self.pilot.law.warning(), self._recorder.problem if self._recorder else None
        )
        if self.subscriber is not None:
            self._monitor.broadcast.set(self.subscriber.problem(), snapshot.monotonic_s)
        if self.operator is not None:
            self.operator.note(record)
        if self._solar_meter is not None:
            self._monitor.solar_meter.set(self._solar_meter.problem, snapshot.monotonic_s)
            self._solar_meter.ask()  # after the write, so that it takes nothing from a tick
        for listener in tuple(self._listeners):
            try:
                listener(record)
            except Exception:
                log.exception("a listener failed and was dropped; control goes on")
                self._listeners.remove(listener)

    def _shared_schedule(self) -> tuple[float, list[float]] | None:
        # A home that is not in control would spoil the baseline, and the fallback would betray its load.
        last = self._recent[-1] if self._recent else None
        if last is None or not last.controlling or last.snapshot.schedule_source == "fallback":
            return None
        return self.scheduler.half_hours(self.clock.wall_s())

    @property
    def recent(self) -> Sequence[TickRecord]:
        return self._recent

    @property
    def controls(self) -> OwnerControls:
        return self._controls

    async def set_controls(self, controls: OwnerControls) -> bool:
        self._controls = controls
        self._was_paused |= controls.paused
        return await self.store.save(CONTROLS_STORE, controls)

    def listen(self, listener: Callable[[TickRecord], None]) -> None:
        self._listeners.append(listener)

    async def history(self, start_wall_s: float, end_wall_s: float, max_points: int) -> list[HistoryPoint]:
        return await self._recorder.history(start_wall_s, end_wall_s, max_points) if self._recorder else []

    def _lost_controls(self) -> str | None:
        if CONTROLS_STORE not in self.store.assumed or not self._controls.paused:
            return None
        path = self.store.path(CONTROLS_STORE)
        return f"{path} is damaged or unreadable, so control is paused; resume, or delete it and restart"

    def _commissioning_warning(self) -> str | None:
        return None if self.watch_only else self._site.record.warning(self._site.inverter.traits)

    def health(self) -> Health:
        monitor, subscriber, operator = self._monitor, self.subscriber, self.operator
        unrecorded = operator.keeper.problem.text if operator else None
        unsaved = f"state cannot be written to {self.store.directory}" if self.store.failing else None
        return Health(
            meter_problem=monitor.meter.text,
            inverter_problem=monitor.inverter.text,
            broadcast_problem=monitor.broadcast.text,
            storage_problem=self._lost_controls() or monitor.journal.text or unrecorded or unsaved,
            control_problem=monitor.control.text,
            solar_meter_problem=monitor.solar_meter.text,
            operator_problem=operator.problem.text if operator else None,
            operator_warning=operator.warning if operator else None,
            commissioning_warning=self._commissioning_warning(),
            solar_warning=CURTAILS if self.pilot.state.curtailment.curtails else None,
            ticks=monitor.ticks,
            missed_deadlines=monitor.missed_deadlines,
            skipped_ticks=monitor.skipped_ticks,
            broadcasts_accepted=subscriber.accepted if subscriber else 0,
            broadcasts_dropped=dict(subscriber.dropped) if subscriber else {},
        )


def _operator_intake(site: Site, scheduler: Scheduler) -> "OperatorIntake | None":
    if (settings := site.config.operator) is None:
        return None
    from hil_controller.home.operator.intake import OperatorIntake  # only when used: it costs memory

    return OperatorIntake(
        settings, site.store, site.clock, site.config.period_s, scheduler.set_operator_limits
    )


@contextlib.asynccontextmanager
async def open_home(config: HomeConfig, clock: Clock, watch_only: bool = False) -> AsyncIterator[Home]:
    """However the block ends, the battery is handed back."""
    async with (
        open_site(config, clock, read_only=watch_only) as site,
        open_solar_meter(config, clock) as solar_meter,
    ):
        if not watch_only and site.record.is_disputed(config):
            raise InputError(DISPUTED)
        home = Home(site, watch_only, solar_meter)
        try:
            await home.start()
            yield home
        finally:
            await home.stop()
