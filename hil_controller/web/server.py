"""The listening socket, and the limits that keep clients from costing a tick."""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import Callable

import structlog
from aiohttp import web

from hil_controller.common.clock import Clock

MAX_CONNECTIONS = 200
MAX_REQUEST_BYTES = 32 * 1024
REQUEST_TIME_LIMIT_S = 15.0
# Each connection carries one request, so this also spaces the requests. The rest wait in the kernel.
ACCEPT_INTERVAL_S = 0.005
BIND_RETRY_S = 5.0

log = structlog.get_logger()


class _OnlyWhenDebugging(logging.Filter):
    """aiohttp logs a traceback for each malformed request, which would let a client fill the disk."""

    def filter(self, record: logging.LogRecord) -> bool:
        return logging.getLogger("hems").isEnabledFor(logging.DEBUG)


_http_log = logging.getLogger("hems.http")
_http_log.addFilter(_OnlyWhenDebugging())


class Connection(web.RequestHandler):
    """Takes a bounded request for a bounded time, unless it becomes a stream."""

    def __init__(self, server: web.Server, open_connections: dict["Connection", None]) -> None:
        loop = asyncio.get_running_loop()
        super().__init__(
            server,
            loop=loop,
            logger=_http_log,
            access_log=None,  # type: ignore[arg-type]
            lingering_time=0,
            auto_decompress=False,
        )
        self.is_stream = False
        self.lost = asyncio.Event()
        self._received_bytes = 0
        self._socket_transport: asyncio.Transport | None = None
        self._open_connections = open_connections
        self._time_limit = loop.call_later(REQUEST_TIME_LIMIT_S, self.abort)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._socket_transport = self.transport  # aiohttp forgets it while unsent bytes still hold it open
        self._open_connections[self] = None

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self._time_limit.cancel()
        self._open_connections.pop(self, None)
        self._socket_transport = None
        self.lost.set()

    def data_received(self, data: bytes) -> None:
        if self._received_bytes < MAX_REQUEST_BYTES:
            self._received_bytes += len(data)
            super().data_received(data)
        elif self.transport is not None:
            self.transport.pause_reading()

    def become_stream(self) -> None:
        self.is_stream = True
        self._time_limit.cancel()

    def abort(self) -> None:
        if self._socket_transport is not None:
            self._socket_transport.abort()


async def serve(
    app: web.Application, address: tuple[str, int], clock: Clock, on_listening: Callable[[str], None] | None
) -> None:
    """Serve `app` until cancelled. A port that cannot be had is reported once and tried again."""
    with await _bind(address, clock) as listener:
        url = page_url(*listener.getsockname()[:2])
        runner = web.AppRunner(app, shutdown_timeout=0.1)
        await runner.setup()
        assert runner.server is not None
        connections: dict[Connection, None] = {}  # oldest first
        log.info("page is up", url=url)
        if on_listening is not None:
            on_listening(url)
        try:
            while True:
                with contextlib.suppress(OSError):  # the client has gone, or descriptors have run out
                    await _admit(listener, runner.server, connections)
                await asyncio.sleep(ACCEPT_INTERVAL_S)
        finally:
            for connection in list(connections):
                connection.abort()
            await runner.cleanup()


def page_url(host: str, port: int) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


async def _admit(listener: socket.socket, server: web.Server, connections: dict[Connection, None]) -> None:
    loop = asyncio.get_running_loop()
    client, _ = await loop.sock_accept(listener)
    if len(connections) >= MAX_CONNECTIONS:
        # The oldest goes, not the newest: stalled clients must not keep the owner from pausing.
        next(connection for connection in connections if not connection.is_stream).abort()
    await loop.connect_accepted_socket(lambda: Connection(server, connections), client)


async def _bind(address: tuple[str, int], clock: Clock) -> socket.socket:
    reported = None
    host, port = address
    while True:
        try:
            listener = socket.create_server(
                address,
                family=socket.AF_INET6 if ":" in host else socket.AF_INET,
                backlog=1024,
                dualstack_ipv6=host == "::" and socket.has_dualstack_ipv6(),
            )
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else str(error)
            if cause != reported:
                log.warning("page cannot listen; check web.listen", host=host, port=port, cause=cause)
            reported = cause
            await clock.sleep(BIND_RETRY_S)
        else:
            listener.setblocking(False)
            # Accepted sockets inherit these. They bound one read, and what a stalled reader can hold.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 * 1024)
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 96 * 1024)
            return listener
