"""One client of a server: the requests that it has sent, and the way back to it."""

import asyncio
from collections.abc import Callable
from typing import cast

from sim_devices.modbus import frames
from sim_devices.modbus.frames import Request

_CHUNK_BYTES = 4096
_MOST_UNREAD_BYTES = 1 << 16


class Peer:
    """`hear` takes its requests, and sets `is_waiting` while one is unanswered."""

    def __init__(self, is_tcp: bool, hear: Callable[["Peer"], None], send: Callable[[bytes], None]) -> None:
        self.is_waiting = False
        self._hear, self._send = hear, send
        self._take = frames.take_tcp_request if is_tcp else frames.take_rtu_request
        self._frame = frames.tcp_reply if is_tcp else frames.rtu_reply
        self._unread = bytearray()

    def receive(self, data: bytes | memoryview) -> None:
        self._unread += data
        self.go_on()

    def go_on(self) -> None:
        self._hear(self)

    def next_request(self) -> Request | None:
        return self._take(self._unread) if self._unread and not self.is_waiting else None

    def reply(self, request: Request, pdu: bytes) -> None:
        self._send(self._frame(request, pdu))


class Connection(Peer, asyncio.BufferedProtocol):
    """A peer on a socket. What it sent before it left is still carried out."""

    transport: asyncio.Transport

    def __init__(
        self,
        is_tcp: bool,
        hear: Callable[[Peer], None],
        opened: Callable[["Connection"], None],
        closed: Callable[["Connection"], None],
    ) -> None:
        super().__init__(is_tcp, hear, self._write)
        self._opened, self._closed = opened, closed
        self._chunk = memoryview(bytearray(_CHUNK_BYTES))
        self._has_ended = self._is_clogged = False

    @property
    def is_open(self) -> bool:
        return not (self._has_ended or self.transport.is_closing())

    def go_on(self) -> None:
        try:
            super().go_on()
        except frames.NotModbus:
            self.transport.close()
        if self._has_ended:
            if not self.is_waiting:
                self.transport.close()
        elif self._is_clogged or len(self._unread) > _MOST_UNREAD_BYTES:
            self.transport.pause_reading()
        else:
            self.transport.resume_reading()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._opened(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._closed(self)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._chunk

    def buffer_updated(self, nbytes: int) -> None:
        self.receive(self._chunk[:nbytes])

    def eof_received(self) -> bool:
        self._has_ended = True
        return self.is_waiting

    def pause_writing(self) -> None:
        self._is_clogged = True

    def resume_writing(self) -> None:
        self._is_clogged = False
        self.go_on()

    def _write(self, frame: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(frame)
