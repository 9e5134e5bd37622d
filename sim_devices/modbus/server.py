"""One device on a TCP port or a pseudo-terminal, with the faults that belong to its link."""

import asyncio
import contextlib
import os
import tty
from collections.abc import Callable
from typing import Literal

from sim_devices.faults import Fault, Faults, Role
from sim_devices.modbus import frames
from sim_devices.modbus.frames import Refusal, Registers, Request

Transport = Literal["tcp", "rtu-over-tcp", "serial"]

DEFAULT_MAX_CONNECTIONS = 64


class Server:
    """Answers one request at a time, in order of arrival, whichever connection it came on."""

    def __init__(
        self, registers: Registers, role: Role, faults: Faults, transport: Transport, max_connections: int
    ) -> None:
        self.transport = transport
        self.port = 0
        self.serial_path: str | None = None
        self.request_count = 0
        self.connection_count = 0
        self.refused_connection_count = 0
        self.peak_requests_waiting = 0
        self._registers = registers
        self._role: Role = role
        self._faults = faults
        self._max_connections = max_connections
        self._links: dict[asyncio.StreamReader, asyncio.StreamWriter] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._turn = asyncio.Lock()
        self._requests_waiting = 0
        self._cleanup = contextlib.ExitStack()
        faults.listeners.append(self._fault_changed)

    @property
    def open_connections(self) -> int:
        return sum(not (reader.at_eof() or writer.is_closing()) for reader, writer in self._links.items())

    async def start(self, host: str, port: int) -> None:
        if self.transport == "serial":
            self._open_terminal()
            return
        listener = await asyncio.start_server(self._accept, host, port)
        self._cleanup.callback(listener.close)
        self.port = listener.sockets[0].getsockname()[1]

    async def stop(self) -> None:
        self._cleanup.close()
        self._drop_links()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _open_terminal(self) -> None:
        # The client's end stays open here too, so that a client may come and go.
        ours, theirs = os.openpty()
        self._cleanup.callback(os.close, ours)
        self._cleanup.callback(os.close, theirs)
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        self.serial_path = os.ttyname(theirs)
        reader, loop = asyncio.StreamReader(), asyncio.get_running_loop()

        def receive() -> None:
            with contextlib.suppress(BlockingIOError):
                reader.feed_data(os.read(ours, 4096))

        def send(frame: bytes) -> None:
            with contextlib.suppress(BlockingIOError):  # nobody is listening on the line
                os.write(ours, frame)

        loop.add_reader(ours, receive)
        self._cleanup.callback(loop.remove_reader, ours)
        self._tasks.add(asyncio.create_task(self._converse(reader, send, None)))

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._is_down() or self.open_connections >= self._max_connections:
            self.refused_connection_count += 1
            writer.transport.abort()
            return
        self._links[reader] = writer
        self.connection_count += 1

        def send(frame: bytes) -> None:
            if not writer.is_closing():
                writer.write(frame)

        def finish(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            self._links.pop(reader).close()

        task = asyncio.create_task(self._converse(reader, send, writer))
        task.add_done_callback(finish)
        self._tasks.add(task)

    async def _converse(
        self, reader: asyncio.StreamReader, send: Callable[[bytes], None], writer: asyncio.StreamWriter | None
    ) -> None:
        is_tcp = self.transport == "tcp"
        take_request = frames.take_tcp_request if is_tcp else frames.take_rtu_request
        frame_reply = frames.tcp_reply if is_tcp else frames.rtu_reply
        buffer = bytearray()
        with contextlib.suppress(OSError, frames.NotModbus):
            while received := await reader.read(4096):
                buffer += received
                while request := take_request(buffer):
                    if pdu := await self._answer(request):
                        send(frame_reply(request, pdu))
                if writer:
                    await writer.drain()

    async def _answer(self, request: Request) -> bytes | None:
        self.request_count += 1
        self._requests_waiting += 1
        self.peak_requests_waiting = max(self.peak_requests_waiting, self._requests_waiting)
        try:
            async with self._turn:
                if slow := self._faults.find(self._role, "delay"):
                    await asyncio.sleep(slow.delay_s)
                pdu = self._execute(request)
        finally:
            self._requests_waiting -= 1
        if pdu and (late := self._faults.find(self._role, "late_reply")):
            self._faults.use_up(late)
            await asyncio.sleep(late.delay_s)
        return pdu

    def _execute(self, request: Request) -> bytes | None:
        if self._is_down() or self._faults.find(self._role, "silence"):
            return None
        if failing := self._faults.find(self._role, "exception"):
            return frames.exception_pdu(request, failing.code)
        try:
            return frames.execute(request, self._registers)
        except Refusal as refusal:
            if refusal.code == frames.NO_SUCH_UNIT and self.transport != "tcp":
                return None  # on a bus, nobody answers for an absent device
            return frames.exception_pdu(request, refusal.code)

    def _is_down(self) -> bool:
        return self._faults.find(self._role, "drop", "reboot") is not None

    def _fault_changed(self, fault: Fault, began: bool) -> None:
        if began and fault.device == self._role and fault.kind in ("drop", "reboot"):
            self._drop_links()

    def _drop_links(self) -> None:
        for writer in self._links.values():
            writer.transport.abort()
