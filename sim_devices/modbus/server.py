"""One device on a TCP port or a pseudo-terminal, with the faults that belong to its link."""

import asyncio
import contextlib
import os
import socket
import tty
from functools import partial
from typing import Literal

from sim_devices.faults import Fault, FaultKind, Faults, Role
from sim_devices.modbus import frames
from sim_devices.modbus.frames import Refusal, Registers, Request
from sim_devices.modbus.loss import lose_packets
from sim_devices.modbus.peer import Connection, Peer

Transport = Literal["tcp", "rtu-over-tcp", "serial"]

DEFAULT_MAX_CONNECTIONS = 64
_LOOK_EVERY_S = 0.02
_WRITES = (frames.WRITE_ONE, frames.WRITE_MANY)
_DOWN: tuple[FaultKind, ...] = ("drop", "reboot")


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
        self._connections: set[Connection] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._turn = asyncio.Lock()
        self._requests_waiting = 0
        self._cleanup = contextlib.ExitStack()
        self._listening: tuple[socket.socket, ...] = ()
        self._losing = False
        # Their clients may have gone unheard, so they do not count towards the limit.
        self._cut_off: set[Connection] = set()
        self._last_pdu = self._pdu_before_write = b""
        self._writes_held = 0
        self._next_look: asyncio.TimerHandle | None = None
        faults.listeners.append(self._fault_changed)

    @property
    def open_connections(self) -> int:
        return sum(one.is_open for one in self._connections)

    async def start(self, host: str, port: int) -> None:
        if self.transport == "serial":
            self._open_terminal()
        else:
            connect = partial(Connection, self.transport == "tcp", self._hear, self._accept, self._forget)
            listener = await asyncio.get_running_loop().create_server(connect, host, port)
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
        await asyncio.sleep(0)  # asyncio closes the sockets on its next pass

    def _open_terminal(self) -> None:
        # The client's end stays open here too, so that a client may come and go.
        ours, theirs = os.openpty()
        self._cleanup.callback(os.close, ours)
        self._cleanup.callback(os.close, theirs)
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        self.serial_path = os.ttyname(theirs)

        def receive() -> None:
            with contextlib.suppress(BlockingIOError):
                peer.receive(os.read(ours, 4096))

        def send(frame: bytes) -> None:
            with contextlib.suppress(BlockingIOError):  # nobody is listening on the line
                os.write(ours, frame)

        peer, loop = Peer(False, self._hear, send), asyncio.get_running_loop()
        loop.add_reader(ours, receive)
        self._cleanup.callback(loop.remove_reader, ours)

    def _accept(self, connection: Connection) -> None:
        counted = sum(one.is_open for one in self._connections - self._cut_off)
        if self._is_down() or counted >= self._max_connections:
            self.refused_connection_count += 1
            connection.transport.abort()
            return
        self._connections.add(connection)
        self.connection_count += 1
        if self._losing:
            self._set_losing(True)

    def _forget(self, connection: Connection) -> None:
        self._connections.discard(connection)
        self._cut_off.discard(connection)

    def _hear(self, peer: Peer) -> None:
        while request := peer.next_request():
            self.request_count += 1
            if self._losing and self.transport == "serial":
                continue
            if request.pdu[0] in _WRITES and (holding := self._faults.find(self._role, "held_write")):
                self._faults.use_up(holding)
                self._hold(request, holding.delay_s)
                continue
            self.peak_requests_waiting = max(self.peak_requests_waiting, self._requests_waiting + 1)
            if self._requests_waiting or self._faults.find(self._role, "delay", "late_reply"):
                self._requests_waiting += 1
                peer.is_waiting = True
                task = asyncio.create_task(self._answer_in_turn(peer, request))
                task.add_done_callback(self._tasks.discard)
                self._tasks.add(task)
            else:
                self._reply(peer, request, self._execute(request))

    async def _answer_in_turn(self, peer: Peer, request: Request) -> None:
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
        self._reply(peer, request, pdu)
        peer.is_waiting = False
        peer.go_on()

    def _reply(self, peer: Peer, request: Request, pdu: bytes | None) -> None:
        self._lose_what_follows_the_reads(request.pdu)
        if pdu:
            peer.reply(request, pdu)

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
            self._cut_off.update(self._connections)
        connected = (one.transport.get_extra_info("socket") for one in self._connections)
        for endpoint in (*self._listening, *connected):
            lose_packets(endpoint, losing)

    def _keep_time(self) -> None:
        """Timers fire only when someone asks the time, and no request may come to do that."""
        if self._next_look:
            self._next_look.cancel()
        if self._faults.expects(self._role, "packet_loss") or self._writes_held:
            self._next_look = asyncio.get_running_loop().call_later(_LOOK_EVERY_S, self._keep_time)

    def _execute(self, request: Request) -> bytes | None:
        if self._faults.find(self._role, *_DOWN, "silence"):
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
        return self._faults.find(self._role, *_DOWN) is not None

    def _fault_changed(self, fault: Fault, began: bool) -> None:
        if began and fault.device == self._role and fault.kind in _DOWN:
            self._drop_links()
        if (fault.device, fault.kind) == (self._role, "packet_loss"):
            if began and not fault.before_write:
                self._set_losing(True)
            elif not self._faults.find(self._role, "packet_loss"):
                self._set_losing(False)

    def _drop_links(self) -> None:
        for connection in self._connections:
            connection.transport.abort()
