"""Readings over a few fixed spans, so that any number of clients cause a bounded number of queries."""

from functools import partial

from aiohttp import web
from msgspec import structs

from hil_controller.home.records import HistoryPoint
from hil_controller.home.view import HomeView
from hil_controller.web.access import Refusal
from hil_controller.web.documents import Document, columns

MINUTE_S = 60.0

_SPANS_H = {"6h": 6, "24h": 24, "7d": 7 * 24, "30d": 30 * 24}
_MAX_POINTS = 720
_COLUMNS = ("time_s", *HistoryPoint.__struct_fields__[1:])


class History:
    def __init__(self, home: HomeView) -> None:
        self._home = home
        self._documents = {"live": Document(self._live, lambda: home.recent[-1] if home.recent else None)}
        for name, span_h in _SPANS_H.items():
            step_s = max(MINUTE_S, span_h * 3600 / _MAX_POINTS)
            refresh_s = min(step_s, 10 * MINUTE_S)
            self._documents[name] = Document(
                partial(self._journalled, span_h * 3600, step_s),
                partial(lambda every_s: home.clock.monotonic_s() // every_s, refresh_s),
            )

    async def get(self, request: web.Request) -> web.Response:
        document = self._documents.get(request.query.get("span", "live"))
        if document is None:
            raise Refusal(400, f"span must be one of {', '.join(self._documents)}")
        return await document.get(request)

    def _live(self) -> object:
        ticks = ((tick, tick.snapshot) for tick in self._home.recent)
        rows = [
            (
                seen.wall_s,
                tick.load_kw,
                seen.grid_kw,
                seen.battery_kw,
                tick.scheduled_grid_kw,
                seen.soc_fraction,
                seen.solar_kw,
            )
            for tick, seen in ticks
        ]
        return {"step_s": self._home.config.period_s, **columns(_COLUMNS, rows)}

    async def _journalled(self, span_s: float, step_s: float) -> object:
        end_s = self._home.clock.wall_s()
        points = await self._home.history(end_s - span_s, end_s, round(span_s / step_s))
        return {"step_s": step_s, **columns(_COLUMNS, [structs.astuple(point) for point in points])}
