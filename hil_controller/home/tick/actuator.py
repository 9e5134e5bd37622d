"""Carries the guard's commands to the inverter. No other code writes to one."""

import asyncio
import contextlib
import math

import structlog

from device_drivers.api import DOUBT_S, DeviceError, FoundSettings, StoredDoubt, TrackedInverter
from hil_controller.common.clock import Clock
from hil_controller.common.store import StateStore
from hil_controller.safety.commands import Action, Command, Reason
from hil_controller.safety.guard import QUICK_HAND_BACK_TRIES, Guard, Situation

_FOUND_SETTINGS, _DOUBTS = "found-settings", "writes-in-doubt"
_DISK_PATIENCE_S = 2.0
_SAVE_AGAIN_AFTER_S = 30.0
_HANDOVER_S = 5.0
_RECHECK_EVERY_S = 1.0
STOP_WITHIN_S = 12.0
# However slow the config says that the inverter is, since systemd's patience is fixed.
LONGEST_COMMAND_S = 30.0
LONGEST_LET_GO_S = LONGEST_COMMAND_S + DOUBT_S + LONGEST_COMMAND_S

log = structlog.get_logger()


def stored_doubts(store: StateStore, profile: str) -> list[StoredDoubt]:
    return (store.load(_DOUBTS, dict[str, list[StoredDoubt]]) or {}).get(profile, [])


class Actuator:
    def __init__(
        self, inverter: TrackedInverter, profile: str, store: StateStore, clock: Clock, timeout_s: float
    ) -> None:
        self.inverter = inverter
        self.failure: str | None = None
        self._profile = profile
        self._store = store
        self._clock = clock
        self._write_timeout_s = min(timeout_s, LONGEST_COMMAND_S)
        # By profile and not by address, which may change while a hand-back is owed.
        self._found = store.load(_FOUND_SETTINGS, dict[str, FoundSettings]) or {}
        self._saved: dict[str, object] = {_FOUND_SETTINGS: dict(self._found), _DOUBTS: self._doubts()}
        self._failed_at_s: dict[str, float] = {}
        self._saving: set[asyncio.Task[None]] = set()  # the loop keeps only weak references

    @property
    def owes_hand_back(self) -> bool:
        """True from the first write until a hand-back that nothing can undo, across any crash."""
        return self._profile in self._found

    def owe_hand_back(self) -> None:
        """Even with no record of one. The profile's defaults then stand in for what was found."""
        self._found.setdefault(self._profile, {})

    async def carry_out(self, command: Command, grid_kw: float | None, deadline_s: float) -> bool:
        """True once the inverter has acknowledged. `deadline_s` is on the monotonic clock."""
        acknowledged = command.action is not Action.NONE and await self._attempt(command, grid_kw, deadline_s)
        await self._save(_DOUBTS, self._doubts())
        # A take-over that wrote nothing is tried again each tick, which must not wear the disk.
        if command.action is not Action.TAKE_CONTROL:
            await self._save(_FOUND_SETTINGS, dict(self._found))
        return acknowledged

    async def let_go(self, guard: Guard) -> bool:
        """Zero, hand back, and see that no write in doubt undoes it. False if the hand-back is still owed."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(LONGEST_LET_GO_S):
                await self._try_to_hand_back(guard)
                if not guard.state.owes_hand_back and self.inverter.hand_back_in_doubt:
                    log.warning("a write got no answer and may still arrive; staying", at_most_s=DOUBT_S)
                    await self._outlast_doubts(guard)
        guard.state.owes_hand_back = self.owes_hand_back
        if self.owes_hand_back:
            self.failure = self.failure or "the inverter did not confirm in time"
        return not self.owes_hand_back

    async def save(self) -> None:
        """Whatever has changed since it was last stored, or could not be stored."""
        for name in self._failed_at_s:
            self._saved[name] = None
        await self._save(_DOUBTS, self._doubts())
        await self._save(_FOUND_SETTINGS, dict(self._found))

    async def _try_to_hand_back(self, guard: Guard) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self._allowance_s(STOP_WITHIN_S)):
                if guard.state.armed:  # the grid may have gone since the last tick, and then no zero may go
                    with contextlib.suppress(DeviceError, TimeoutError):
                        async with asyncio.timeout(self._write_timeout_s):
                            await self.inverter.read()
                guard.state.failed_hand_backs = 0
                while guard.state.owes_hand_back and guard.state.failed_hand_backs < QUICK_HAND_BACK_TRIES:
                    await asyncio.sleep(guard.state.failed_hand_backs)
                    await self._step_towards_stop(guard)

    async def _outlast_doubts(self, guard: Guard) -> None:
        give_up_s = self._clock.monotonic_s() + DOUBT_S + STOP_WITHIN_S
        while self.owes_hand_back and self._clock.monotonic_s() < give_up_s:
            await self._clock.sleep(_RECHECK_EVERY_S)
            await self._step_towards_stop(guard)

    async def _step_towards_stop(self, guard: Guard) -> None:
        now_s, connection = self._clock.monotonic_s(), self.inverter.connection_number
        situation = Situation(
            now_s=now_s,
            let_go=Reason.STOPPING,
            connection_number=connection,
            untouched=not self.owes_hand_back,
            hand_back_in_doubt=self.inverter.hand_back_in_doubt,
        )
        command = guard.decide(situation, None)
        guard.confirm(command, await self.carry_out(command, None, now_s), now_s, connection)

    async def _attempt(self, command: Command, grid_kw: float | None, deadline_s: float) -> bool:
        # The process can be frozen between the snapshot and here. Zero is right at any time.
        if command.power_kw and self._clock.monotonic_s() > deadline_s:
            return False
        try:
            if command.action is Action.TAKE_CONTROL:
                await self._take_control()
            elif command.power_kw is not None:
                async with asyncio.timeout(self._write_timeout_s):
                    await self.inverter.write_power(command.power_kw, grid_kw, deadline_s)
            else:
                await self._hand_back()
        except (DeviceError, TimeoutError) as error:
            self.failure = str(error) or "a write was not acknowledged in time"
            return False
        self.failure = None
        return True

    async def _take_control(self) -> None:
        was_owed, write_count = self.owes_hand_back, self.inverter.write_count
        try:
            async with asyncio.timeout(self._allowance_s(2 * _HANDOVER_S)):
                if not was_owed:
                    self._found[self._profile] = await self.inverter.read_settings()
                    await self._save(_FOUND_SETTINGS, dict(self._found))
                await self.inverter.take_control()
        except BaseException:
            if not was_owed and self.inverter.write_count == write_count:
                self._found.pop(self._profile, None)
            raise

    async def _hand_back(self) -> None:
        async with asyncio.timeout(self._allowance_s(_HANDOVER_S)):
            await self.inverter.hand_back(self._found.get(self._profile))
        if not self.inverter.hand_back_in_doubt:
            self._found.pop(self._profile, None)

    def _allowance_s(self, least_s: float) -> float:
        return min(max(least_s, 3 * self._write_timeout_s), LONGEST_COMMAND_S)

    def _doubts(self) -> dict[str, list[StoredDoubt]]:
        doubts = self.inverter.stored_doubts()
        return {self._profile: doubts} if doubts else {}

    async def _save(self, name: str, value: object) -> None:
        if value != self._saved[name]:
            # The disk is asked first, but a full or hung one never stops control.
            await asyncio.wait([self._begin_saving(name, value)], timeout=_DISK_PATIENCE_S)
        elif self._clock.monotonic_s() - self._failed_at_s.get(name, math.inf) >= _SAVE_AGAIN_AFTER_S:
            self._begin_saving(name, value)  # no tick waits for a disk that has failed

    def _begin_saving(self, name: str, value: object) -> asyncio.Task[None]:
        async def save() -> None:
            if not await self._store.save(name, value):
                self._failed_at_s[name] = self._clock.monotonic_s()

        self._saved[name] = value
        self._failed_at_s.pop(name, None)
        task = asyncio.create_task(save())
        self._saving.add(task)
        task.add_done_callback(self._saving.discard)
        return task
