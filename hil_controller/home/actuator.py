"""Carries the guard's commands to the inverter. No other code writes to one."""

import asyncio
import contextlib

from device_drivers.api import DeviceError, FoundSettings, Inverter
from hil_controller.common.clock import Clock
from hil_controller.common.store import StateStore
from hil_controller.safety.commands import Action, Command, Reason
from hil_controller.safety.guard import QUICK_HAND_BACK_TRIES, Guard, Situation

_FOUND_SETTINGS = "found-settings"
_DISK_PATIENCE_S = 2.0
_HANDOVER_S = 5.0
STOP_WITHIN_S = 12.0


class Actuator:
    def __init__(
        self, inverter: Inverter, profile: str, store: StateStore, clock: Clock, timeout_s: float
    ) -> None:
        self.inverter = inverter
        self.failure: str | None = None
        self._profile = profile
        self._store = store
        self._clock = clock
        self._write_timeout_s = timeout_s
        # By profile and not by address, which may change while a hand-back is owed.
        self._found = store.load(_FOUND_SETTINGS, dict[str, FoundSettings]) or {}

    @property
    def owes_hand_back(self) -> bool:
        """True from just before control is taken until it is handed back, across any crash."""
        return self._profile in self._found

    async def carry_out(self, command: Command, grid_kw: float | None, deadline_s: float) -> bool:
        """True once the inverter has acknowledged. `deadline_s` is on the monotonic clock."""
        if command.action is Action.NONE:
            return False
        # The process can be frozen between the snapshot and here. Zero is right at any time.
        if command.power_kw and self._clock.monotonic_s() > deadline_s:
            return False
        handover_s = max(_HANDOVER_S, 3 * self._write_timeout_s)
        try:
            if command.action is Action.SET_POWER and command.power_kw is not None:
                async with asyncio.timeout(self._write_timeout_s):
                    await self.inverter.write_power(command.power_kw, grid_kw)
            elif command.action is Action.TAKE_CONTROL:
                await self._take_control(handover_s)
            else:
                await self._hand_back(handover_s)
        except (DeviceError, TimeoutError) as error:
            self.failure = str(error) or "a write was not acknowledged in time"
            return False
        self.failure = None
        return True

    async def let_go(self, guard: Guard) -> bool:
        """Zero, then hand back, with a few tries. False if the hand-back is still owed."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(max(STOP_WITHIN_S, 3 * self._write_timeout_s)):
                guard.state.failed_hand_backs = 0
                while guard.state.owes_hand_back and guard.state.failed_hand_backs < QUICK_HAND_BACK_TRIES:
                    await asyncio.sleep(guard.state.failed_hand_backs)
                    now_s, connection = self._clock.monotonic_s(), self.inverter.connection_number
                    situation = Situation(now_s=now_s, let_go=Reason.STOPPING, connection_number=connection)
                    command = guard.decide(situation, None)
                    acknowledged = await self.carry_out(command, None, now_s)
                    guard.confirm(command, acknowledged, now_s, connection)
        return not guard.state.owes_hand_back

    async def _take_control(self, timeout_s: float) -> None:
        if not self.owes_hand_back:
            async with asyncio.timeout(timeout_s):
                self._found[self._profile] = await self.inverter.read_settings()
            await self._save_found()
        async with asyncio.timeout(timeout_s):
            await self.inverter.take_control()

    async def _hand_back(self, timeout_s: float) -> None:
        async with asyncio.timeout(timeout_s):
            await self.inverter.hand_back(self._found.get(self._profile))
        self._found.pop(self._profile, None)
        await self._save_found()

    async def _save_found(self) -> None:
        # The disk is asked first, but a full or hung one never stops control.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_DISK_PATIENCE_S):
                await self._store.save(_FOUND_SETTINGS, self._found)
