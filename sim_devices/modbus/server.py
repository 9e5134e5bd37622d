"""One device on a TCP port or a pseudo-terminal, with the faults that belong to its link."""

import asyncio
import contextlib
import os
import socket
import tty
from collections.abc import Callable
from typing import Literal

from sim_devices.faults import Fault, Faults, Role
from sim_devices.modbus import frames
from sim_devices.modbus.frames import Refusal, Registers, Request
from sim_devices.modbus.loss import lose_packets

Transport = Literal["tcp", "rtu-over-tcp", "serial"]

DEFAULT_MAX_CONNECTIONS = 64
_LOOK_EVERY_S = 0.02
_WRITES = (frames.WRITE_ONE, frames.WRITE_MANY)


class Server:
    """Answers one request at a time, in order of arrival, whichever connection it came on."""

    def __init__(
        self,
        registers: Registers,
        role: Role,
        faults: Faults,
        transport: Transport,
        max_connections: int,
        silent_when_unmapped: bool = False,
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
        self._silent_when_unmapped = silent_when_unmapped
        self._max_connections = max_connections
        self._links: dict[asyncio.StreamReader, asyncio.StreamWriter] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._turn = asyncio.Lock()
        self._requests_waiting = 0
        self._cleanup = contextlib.ExitStack()
        self._listening: tuple[socket.socket, ...] = ()
        self._losing = False
        # Their clients may have gone unheard, so they do not count towards the limit.
        self._cut_off: set[asyncio.StreamReader] = set()
        self._last_pdu = self._pdu_before_write = b""
        self._writes_held = 0
        self._next_look: asyncio.TimerHandle | None = None
        faults.listeners.append(self._fault_changed)

    @property
    def open_connections(self) -> int:
        return sum(not (reader.at_eof() or writer.is_closing()) for reader, writer in self._links.items())

    async def start(self, host: str, port: int) -> None:
        if self.transport == "serial":
            self._open_terminal()
        else:
            listener = await asyncio.start_server(self._accept, host, port)
            self._cleanup.callback(listener.close)
            self._listening = listener.sockets
            self.port = listener.sockets[0].getsockname()[1]
            self._set_losing(self._losing)
        self._faults.on_inject.append(self._keep_time)
        self._cleanup.callback(self._faults.on_inject.remove, self._keep_time)
        self._keep_time()

    async def stop(self) -> None:
        if self._next_look:
            self._next_look.cancel()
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
        cut_off = sum(not (one.at_eof() or self._links[one].is_closing()) for one in self._cut_off)
        if self._is_down() or self.open_connections - cut_off >= self._max_connections:
            self.refused_connection_count += 1
            writer.transport.abort()
            return
        self._links[reader] = writer
        self.connection_count += 1
        if self._losing:
            self._set_losing(True)

        def send(frame: bytes) -> None:
            if not writer.is_closing():
                writer.write(frame)

        def finish(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            self._cut_off.discard(reader)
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
        if self._losing and self.transport == "serial":
            return None
        if request.pdu[0] in _WRITES and (holding := self._faults.find(self._role, "held_write")):
            self._faults.use_up(holding)
            self._hold(request, holding.delay_s)
            return None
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
        self._lose_what_follows_the_reads(request.pdu)
        return pdu

    def _hold(self, request: Request, delay_s: float) -> None:
        def deliver() -> None:
            self._writes_held -= 1
            self._execute(request)

        timeline = self._faults.timeline
        self._writes_held += 1
        timeline.set_timer(object(), timeline.now_s() + delay_s, deliver)
        self._keep_time()

    def _lose_what_follows_the_reads(self, pdu: bytes) -> None:
        """A client's last read is taken to be the one that came before its previous write."""
        if pdu[0] in _WRITES and self._last_pdu and self._last_pdu[0] not in _WRITES:
            self._pdu_before_write = self._last_pdu
        self._last_pdu = pdu
        if pdu == self._pdu_before_write and self._faults.find(self._role, "packet_loss"):
            self._set_losing(True)

    def _set_losing(self, losing: bool) -> None:
        self._losing = losing
        if losing:
            self._cut_off.update(self._links)
        for endpoint in (*self._listening, *(one.get_extra_info("socket") for one in self._links.values())):
            lose_packets(endpoint, losing)

    def _keep_time(self) -> None:
        """Timers fire only when someone asks the time, and no request may come to do that."""
        if self._next_look:
            self._next_look.cancel()
        if self._faults.expects(self._role, "packet_loss") or self._writes_held:
            self._next_look = asyncio.get_running_loop().call_later(_LOOK_EVERY_S, self._keep_time)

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
            if refusal.code <= frames.ILLEGAL_ADDRESS and self._silent_when_unmapped:
                return None
            return frames.exception_pdu(request, refusal.code)

    def _is_down(self) -> bool:
        return self._faults.find(self._role, "drop", "reboot") is not None

    def _fault_changed(self, fault: Fault, began: bool) -> None:
        if began and fault.device == self._role and fault.kind in ("drop", "reboot"):
            self._drop_links()
        if (fault.device, fault.kind) == (self._role, "packet_loss"):
            if began and not fault.before_write:
                self._set_losing(True)
            elif not self._faults.find(self._role, "packet_loss"):
                self._set_losing(False)

    def _drop_links(self) -> None:
        for writer in self._links.values():
            writer.transport.abort()
