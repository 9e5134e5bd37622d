"""Answers that are built once and shared by every client, on request or as server-sent events."""

import asyncio
import contextlib
import inspect
from collections.abc import Callable, Mapping, Sequence

import msgspec
import numpy as np
import structlog
from aiohttp import web

from hil_controller.web.access import Refusal, json_response
from hil_controller.web.server import Connection

MAX_STREAMS = 100  # below the limit on connections, so that a command always finds room
MIN_EVENT_INTERVAL_S = 0.2
RECHECK_INTERVAL_S = 2.0

log = structlog.get_logger()


class Document:
    """The JSON of `build()`, which may be a coroutine, made again only when `version()` has changed."""

    def __init__(self, build: Callable[[], object], version: Callable[[], object]) -> None:
        self.changed = asyncio.Event()  # set it to have streams look now, not at the next recheck
        self._build = build
        self._version = version
        self._built_version: object = object()
        self._encoded = b""
        self._building = asyncio.Lock()

    async def encoded(self) -> bytes:
        async with self._building:
            if (version := self._version()) != self._built_version:
                value = self._build()
                self._encoded = msgspec.json.encode(await value if inspect.isawaitable(value) else value)
                self._built_version = version
            return self._encoded

    async def get(self, _: web.Request) -> web.Response:
        return json_response(await self.encoded())


class Feed:
    """Sends each named document to every open stream when it changes."""

    def __init__(self, documents: Mapping[str, Document]) -> None:
        self._documents = documents
        self._streams: dict[Connection, web.StreamResponse] = {}

    def add_routes(self, app: web.Application) -> None:
        app.router.add_get("/api/v1/events", self._open_stream, allow_head=False)
        for name, document in self._documents.items():
            app.router.add_get(f"/api/v1/{name}", document.get)

    async def run(self) -> None:
        # One task each, so that a document that waits for the disk does not hold up the readings.
        await asyncio.gather(*(self._follow(name, document) for name, document in self._documents.items()))

    async def _follow(self, name: str, document: Document) -> None:
        sent = b""
        failing = False
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(RECHECK_INTERVAL_S):
                    await document.changed.wait()
            document.changed.clear()
            if not self._streams:
                sent = b""
                continue
            try:
                encoded = await document.encoded()
            except Exception:  # a fault in a figure for the page must not end the daemon
                if not failing:
                    log.exception("page update failed", document=name)
                failing = True
                continue
            if encoded != sent:
                sent = encoded
                event = _event(name, encoded)
                for connection, response in list(self._streams.items()):
                    await _send(connection, response, event)
                await asyncio.sleep(MIN_EVENT_INTERVAL_S)

    async def _open_stream(self, request: web.Request) -> web.StreamResponse:
        if len(self._streams) >= MAX_STREAMS:
            raise Refusal(503, f"the limit of {MAX_STREAMS} open pages has been reached")
        connection = request.protocol
        assert isinstance(connection, Connection)
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        )
        await response.prepare(request)
        connection.become_stream()
        self._streams[connection] = response
        try:
            # A document may wait for the disk, and a page that has gone must not keep its place meanwhile.
            async with asyncio.TaskGroup() as tasks:
                first_events = tasks.create_task(self._send_all(connection, response))
                await connection.lost.wait()
                first_events.cancel()
        finally:
            del self._streams[connection]
            connection.abort()
        return response

    async def _send_all(self, connection: Connection, response: web.StreamResponse) -> None:
        for name, document in self._documents.items():
            await _send(connection, response, _event(name, await document.encoded()))


def columns(names: Sequence[str], rows: Sequence[Sequence[float | None]]) -> dict[str, list[float]]:
    """A table as one list a column, to three decimals. Unknown values encode as null."""
    table = np.array(rows, dtype=np.float64).reshape(-1, len(names)).round(3)
    return dict(zip(names, table.T.tolist(), strict=True))


def rounded(value: float | None, digits: int = 3) -> float | None:
    return None if value is None else round(float(value), digits) + 0.0  # adding zero drops the sign of -0


def _event(name: str, encoded: bytes) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name.encode(), encoded)


async def _send(connection: Connection, response: web.StreamResponse, event: bytes) -> None:
    """Never waits: a client that has let the kernel's buffer fill is dropped."""
    transport = connection.transport
    if transport is None or transport.is_closing() or transport.get_write_buffer_size():
        connection.abort()
    else:
        with contextlib.suppress(ConnectionError):
            await response.write(event)
