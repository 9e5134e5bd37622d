"""One Modbus connection with one request in flight. The only module that touches pymodbus.

It uses pymodbus's requests, framers and serial transport, but not its client, which hides why a connection
failed, accepts any reply with transaction id 0, and sends the next request while a cancelled one is
still unanswered.
"""

import asyncio
import contextlib
import errno
import os
import socket
import struct
import termios
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu import register_message as messages
from pymodbus.transport.serialtransport import SerialTransport, create_serial_connection

from device_drivers import outbox, rtu
from device_drivers.api import DeviceError
from device_drivers.settings import Transport

CONNECT_TIMEOUT_S = 3.0
_BITS_PER_BYTE = 11
_MAX_BUFFER_BYTES = 1024
# TCP repeats nothing sooner than this, and has confirmed what it got by the later time.
_BEFORE_RETRANSMISSION_S, _CONFIRMED_WITHIN_S = 0.1, 0.25
_OTHER_CLIENT = "another client may be connected, and many devices allow only one"
_NOT_MODBUS = "the reply is not Modbus: check port and transport"
_EXCEPTIONS = {
    1: "it does not support that function",
    2: "no such register, or not writable: check the profile, the unit, and that control is allowed",
    3: "it does not accept that value",
    4: "device failure, which some devices also say of a wrong unit",
    5: "it is busy",
    6: "it is busy",
    10: "the gateway has no such device: check the unit",
    11: "nothing answers behind the gateway: check the unit",
    0x80: "it wants the vendor's login for writes",
}


class LinkError(DeviceError):
    """The connection could not be made, or is gone."""


class SilenceError(LinkError):
    """No reply in time."""


class RefusedError(DeviceError):
    """The device answered with a Modbus exception."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code

    @property
    def lasting(self) -> bool:
        """Whether this says something of the registers, rather than of the moment or the route."""
        return self.code <= 4

    @property
    def may_act(self) -> bool:
        """5 accepts a request for later, and with 11 a gateway has passed it on."""
        return self.code in (5, 11)


class Fate(Enum):
    """What becomes known of a write. SENDING may be all."""

    SENDING = auto()
    ACKNOWLEDGED = auto()
    REFUSED = auto()
    UNRECEIVED = auto()  # the other end's TCP never confirmed it, and it will not be sent again


# Told also after the caller was cancelled. At SENDING it may raise, and nothing is sent.
Tracker = Callable[[Fate], None]


@dataclass(frozen=True, slots=True)
class Endpoint:
    transport: Transport
    host: str  # or the path of the serial port
    port: int = 0
    baud: int = 0
    parity: str = "none"
    stop_bits: int = 1

    def __str__(self) -> str:
        return self.host if self.transport == "serial" else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class Caller:
    timeout_s: float
    # Told of a failure that came after the caller was cancelled.
    on_late_failure: Callable[[DeviceError], None]


@dataclass(slots=True)
class _Pending:
    request: ModbusPDU
    frame: bytes
    caller: Caller
    reply: asyncio.Future[Sequence[int]]
    timer: asyncio.TimerHandle
    track: Tracker | None
    sent_s: float


class _Receiver(asyncio.Protocol):
    """One for each connection, so that an old connection cannot speak for a new one."""

    def __init__(self, link: "Link") -> None:
        self.link: Link | None = link

    def data_received(self, data: bytes) -> None:
        if self.link:
            self.link.received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self.link:
            self.link.lost()


class Link:
    def __init__(self, endpoint: Endpoint, *, read_only: bool, settle_s: float, gap_s: float) -> None:
        self.endpoint = endpoint
        self.connection_number = 0
        self._read_only = read_only
        self._settle_s = settle_s
        self._byte_s = _BITS_PER_BYTE / endpoint.baud if endpoint.transport == "serial" else 0.0
        self._gap_s = max(gap_s, 3.5 * self._byte_s)
        self._is_rtu = endpoint.transport != "tcp"
        self._framer = (FramerRTU if self._is_rtu else FramerSocket)(DecodePDU(is_server=False))
        # Held from a request until its reply or its time-out, even if the caller has gone by then.
        self._turn = asyncio.Lock()
        self._transport: asyncio.Transport | None = None
        self._receiver = _Receiver(self)
        self._connecting: asyncio.Task[LinkError | None] | None = None
        self._pending: _Pending | None = None
        self._buffer = b""
        self._echoes = False  # on this connection, a request has come back as some RS-485 adapters send it
        self._transaction_id = 0
        self._kernel_timeout = 0, 0.0  # on which connection it was last set, and to how many seconds
        self._quiet_until_s = 0.0
        self._last_used_s = 0.0
        self._closed = False

    @property
    def is_connected(self) -> bool:
        return self._transport is not None

    async def connect(self) -> None:
        """Goes on in the background if the caller is cancelled."""
        if self._closed:
            raise LinkError(f"{self.endpoint}: closed")
        if self._transport is None:
            if self._connecting is None or self._connecting.done():
                self._connecting = asyncio.create_task(self._open())
            if error := await asyncio.shield(self._connecting):
                raise error

    async def close(self) -> None:
        self._closed = True
        if self._connecting:
            self._connecting.cancel()
            await asyncio.wait([self._connecting])
        self._drop(LinkError(f"{self.endpoint}: closed"))
        await asyncio.sleep(0)  # asyncio closes the socket on its next pass

    async def idle_for(self, duration_s: float, at_most_s: float) -> None:
        """Wait until others have left the link alone for a while."""
        loop = asyncio.get_running_loop()
        give_up_s = loop.time() + at_most_s
        await asyncio.sleep(duration_s)
        while loop.time() < give_up_s and (self._pending or loop.time() - self._last_used_s < duration_s):
            await asyncio.sleep(duration_s)

    async def read(self, caller: Caller, unit: int, inputs: bool, address: int, count: int) -> Sequence[int]:
        kind = messages.ReadInputRegistersRequest if inputs else messages.ReadHoldingRegistersRequest
        return await self._exchange(caller, kind(dev_id=unit, address=address, count=count), None)

    async def write(
        self,
        caller: Caller,
        unit: int,
        address: int,
        words: list[int],
        *,
        single: bool,
        connection: int,
        track: Tracker,
    ) -> None:
        """Only on the connection of that number: on another, the device may have restarted."""
        if self._read_only:
            raise DeviceError(f"{self.endpoint}: opened read-only, so nothing is written")
        one = single and len(words) == 1
        kind = messages.WriteSingleRegisterRequest if one else messages.WriteMultipleRegistersRequest
        await self._exchange(caller, kind(dev_id=unit, address=address, registers=words), connection, track)

    async def _exchange(
        self, caller: Caller, request: ModbusPDU, connection: int | None, track: Tracker | None = None
    ) -> Sequence[int]:
        loop = asyncio.get_running_loop()
        timeout_s = caller.timeout_s + (17 + 2 * request.count) * self._byte_s
        await self._turn.acquire()
        try:
            if connection is None:
                await self.connect()
            while self._transport and (wait_s := self._quiet_until_s - loop.time()) > 0:
                await asyncio.sleep(wait_s)
            if self._transport is None or connection not in (None, self.connection_number):
                raise LinkError(f"{self.endpoint}: the connection was lost; {_OTHER_CLIENT}")
            if self._is_rtu:
                self._buffer = b""
            else:
                request.transaction_id = self._transaction_id = self._transaction_id % 0xFFFF + 1
            frame = self._framer.buildFrame(request)
            if self._kernel_timeout != (self.connection_number, timeout_s):
                outbox.give_up_after(self._transport, timeout_s)
                self._kernel_timeout = self.connection_number, timeout_s
            if track:
                track(Fate.SENDING)
            self._transport.write(frame)
        except BaseException:
            self._turn.release()
            raise
        sent_s, timer = loop.time(), loop.call_later(timeout_s, self._expire)
        pending = self._pending = _Pending(request, frame, caller, loop.create_future(), timer, track, sent_s)
        try:
            return await pending.reply
        except asyncio.CancelledError:
            if track:
                self._withdraw(pending)
            raise

    def _withdraw(self, pending: _Pending) -> None:
        """A cancelled write must not go out later. If it has arrived, its reply is still worth having."""
        if pending is not self._pending or self._transport is None:
            return
        unreceived, loop = outbox.unreceived_bytes(self._transport), asyncio.get_running_loop()
        if unreceived and (wait_s := pending.sent_s + _BEFORE_RETRANSMISSION_S - loop.time()) > 0:
            loop.call_later(wait_s, self._withdraw, pending)
        elif unreceived != 0:
            self._give_up(LinkError(f"{self.endpoint}: a write was not acknowledged in time"))

    async def _open(self) -> LinkError | None:
        loop, endpoint, receiver = asyncio.get_running_loop(), self.endpoint, _Receiver(self)
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                if endpoint.transport == "serial":
                    parity = endpoint.parity[0].upper()
                    transport, _ = await create_serial_connection(
                        loop, lambda: receiver, endpoint.host, endpoint.baud, 8, parity, endpoint.stop_bits
                    )
                else:
                    self._receiver = receiver
                    transport, _ = await loop.create_connection(
                        lambda: receiver, endpoint.host, endpoint.port
                    )
                    if receiver.link:
                        outbox.discard_on_close(transport)
        except (OSError, ValueError, termios.error) as error:
            return LinkError(f"{endpoint}: {_why_not_connected(error, endpoint)}")
        if receiver.link is None:
            transport.close()
            return LinkError(f"{endpoint}: the device closed the connection; {_OTHER_CLIENT}")
        self._transport, self._receiver, self._echoes = transport, receiver, False
        self.connection_number += 1
        self._quiet_until_s = max(self._quiet_until_s, loop.time() + self._settle_s)
        return None

    def lost(self) -> None:
        serial = self.endpoint.transport == "serial"
        cause = "the adapter is gone" if serial else f"the device closed the connection; {_OTHER_CLIENT}"
        self._drop(LinkError(f"{self.endpoint}: {cause}"))

    def received(self, data: bytes) -> None:
        self._buffer += data
        if self._is_rtu:
            self._take_rtu_reply()
        else:
            self._take_tcp_replies()

    def _take_rtu_reply(self) -> None:
        if self._pending is None:
            self._buffer = b""
            return
        request, frame, received = self._pending.request, self._pending.frame, self._buffer
        if request.function_code in (3, 4):
            self._echoes |= frame in received
        elif self._echoes:  # a write's reply can be a copy of it, so only a read can tell of an echo
            received = received.partition(frame)[2]
        if body := rtu.find_reply(received, frame, FramerRTU.compute_CRC):
            self._answer(request, body)
        elif len(self._buffer) > _MAX_BUFFER_BYTES:
            self._drop(LinkError(f"{self.endpoint}: {_NOT_MODBUS}"))

    def _take_tcp_replies(self) -> None:
        while self._buffer:
            if any(self._buffer[2:5]) or len(self._buffer) > _MAX_BUFFER_BYTES:
                self._drop(LinkError(f"{self.endpoint}: {_NOT_MODBUS}"))
                return
            used, unit, transaction_id, body = self._framer.decode(self._buffer)
            if not used:
                return
            self._buffer = self._buffer[used:]
            request = self._pending.request if self._pending else None
            if request and body and (unit, transaction_id) == (request.dev_id, request.transaction_id):
                self._answer(request, body)

    def _answer(self, request: ModbusPDU, body: bytes) -> None:
        function, reading = request.function_code, request.function_code in (3, 4)
        if body[0] == function | 0x80 and len(body) == 2:
            what = f"{'reading' if reading else 'writing'} register {request.address}"
            cause = f"exception {body[1]}: {_EXCEPTIONS.get(body[1], 'no standard meaning')}"
            self._finish(RefusedError(f"{self.endpoint} unit {request.dev_id}: {what} got {cause}", body[1]))
        elif reading and body[:2] == bytes((function, 2 * request.count)) and len(body) == 2 + body[1]:
            self._finish(struct.unpack_from(f">{request.count}H", body, 2))
        elif not reading and body == bytes((function,)) + request.encode()[:4]:
            self._finish(())
        else:
            self._drop(LinkError(f"{self.endpoint}: the reply does not fit the request"))

    def _expire(self) -> None:
        assert self._pending
        serial = self.endpoint.transport == "serial"
        hint = "wiring, baud and parity" if serial else "the transport, and that no other client is connected"
        cause = "no reply; it may be asleep, or else"
        if self._is_rtu and self._buffer not in (b"", self._pending.frame):
            cause = "what came was garbled, or was no reply to this request;"
        name = f"{self.endpoint} unit {self._pending.request.dev_id}"
        self._give_up(SilenceError(f"{name}: {cause} check the unit, {hint}"))

    def _give_up(self, error: LinkError) -> None:
        pending, now_s = self._pending, asyncio.get_running_loop().time()
        assert pending and self._transport
        had_time = now_s - pending.sent_s >= _CONFIRMED_WITHIN_S
        if pending.track and had_time and outbox.unreceived_bytes(self._transport):
            pending.track(Fate.UNRECEIVED)
        if self._is_rtu:
            # A new connection does not clear a serial line, so let a late reply pass before asking again.
            self._quiet_until_s = now_s + pending.caller.timeout_s
        # Some servers put the newest request's id on a late reply, so ids alone do not make it safe.
        self._drop(error)

    def _drop(self, error: LinkError) -> None:
        self._receiver.link = None
        transport, self._transport, self._buffer = self._transport, None, b""
        if isinstance(transport, SerialTransport) and transport.sync_serial:
            # Or closing would first send what is queued, however long that took.
            with contextlib.suppress(OSError, termios.error):  # the adapter is gone
                transport.sync_serial.reset_output_buffer()
        if transport:
            transport.abort()
        if self._pending:
            self._finish(error)

    def _finish(self, outcome: Sequence[int] | DeviceError) -> None:
        assert self._pending
        pending, self._pending = self._pending, None
        pending.timer.cancel()
        self._last_used_s = pending.reply.get_loop().time()
        self._quiet_until_s = max(self._quiet_until_s, self._last_used_s + self._gap_s)
        self._turn.release()
        if pending.track and not isinstance(outcome, DeviceError):
            pending.track(Fate.ACKNOWLEDGED)
        elif pending.track and isinstance(outcome, RefusedError) and not outcome.may_act:
            pending.track(Fate.REFUSED)
        if not pending.reply.cancelled():
            if isinstance(outcome, DeviceError):
                pending.reply.set_exception(outcome)
                pending.reply.exception()  # or asyncio logs it, should the caller be cancelled just now
            else:
                pending.reply.set_result(outcome)
        elif isinstance(outcome, LinkError):
            pending.caller.on_late_failure(outcome)


def _why_not_connected(error: Exception, endpoint: Endpoint) -> str:
    code = getattr(error, "errno", None)
    if endpoint.transport == "serial":
        return {
            errno.ENOENT: "no such serial port: is the adapter plugged in?",
            errno.EACCES: "permission denied: add this user to the group dialout",
            errno.EAGAIN: "another program has the serial port open",
        }.get(code or 0, "cannot be opened as a serial port with these settings")
    if isinstance(error, socket.gaierror | ValueError):
        return "the host name is not known"
    if isinstance(error, TimeoutError):
        return "no answer: check the address, and that the device is on and awake"
    # A name with several addresses fails with one summary that has no errno.
    if code in (errno.ECONNREFUSED, None):
        return f"connection refused: Modbus may be switched off or on another port, or {_OTHER_CLIENT}"
    return f"{os.strerror(code or 0).lower()}: check the address and the network"
