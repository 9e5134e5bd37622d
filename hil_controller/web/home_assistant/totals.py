"""Energy totals that Home Assistant never sees go backwards."""

import asyncio

from msgspec import structs

from hil_controller.home.records import TickRecord
from hil_controller.home.view import HomeView
from hil_controller.web.energy import SAVE_INTERVAL_S, Energy, Stopwatch

_STORE_NAME = "energy-totals"
_FIRST_SAVE_S = 5.0
_BEFORE_THE_HOUR_S = 20.0  # Home Assistant books a rise to the hour in which it hears of it


class Totals:
    """Home Assistant takes a fall for a new meter, so only what is already on the disk is published."""

    def __init__(self, home: HomeView, stored: Energy) -> None:
        self.stored = stored
        self._home = home
        self._counted = structs.replace(stored)
        self._stopwatch = Stopwatch(home.config.period_s)
        home.listen(self._count)

    @classmethod
    async def load(cls, home: HomeView) -> "Totals":
        return cls(home, await asyncio.to_thread(lambda: home.store.load(_STORE_NAME, Energy) or Energy()))

    async def keep_saved(self) -> None:
        clock = self._home.clock
        wait_s = _FIRST_SAVE_S  # soon at first, so that a new owner sees the totals move
        try:
            while True:
                until_mark_s = SAVE_INTERVAL_S - (clock.wall_s() + _BEFORE_THE_HOUR_S) % SAVE_INTERVAL_S
                await clock.sleep(max(1.0, min(wait_s, until_mark_s)))
                wait_s = min(8 * wait_s, SAVE_INTERVAL_S)
                await self._save()
        finally:
            await self._save()

    def _count(self, record: TickRecord) -> None:
        self._counted.count(record, self._stopwatch.lap_h(record))

    async def _save(self) -> None:
        counted = structs.replace(self._counted)
        if counted != self.stored and await self._home.store.save(_STORE_NAME, counted):
            self.stored = counted
