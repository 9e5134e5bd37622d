"""What TCP has yet to deliver of a request, and how to keep it from trying later."""

import asyncio
import contextlib
import fcntl
import socket
import struct
import termios

# The link's own timer should come first, since it can say more.
_KERNEL_MARGIN_S = 0.05


def discard_on_close(transport: asyncio.Transport) -> None:
    """After a plain close, or a kill, TCP would go on sending for minutes."""
    if connection := transport.get_extra_info("socket"):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def give_up_after(transport: asyncio.Transport, timeout_s: float) -> None:
    """Has the kernel stop retransmitting even while this process is frozen."""
    connection = transport.get_extra_info("socket")
    if connection and hasattr(socket, "TCP_USER_TIMEOUT"):
        timeout_ms = round(1000 * (timeout_s + _KERNEL_MARGIN_S))
        with contextlib.suppress(OSError):  # already closed, which the link is about to hear
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, timeout_ms)


def unreceived_bytes(transport: asyncio.Transport) -> int | None:
    """Those that the other end's TCP has not confirmed. None if that cannot be told, as on a serial line."""
    if connection := transport.get_extra_info("socket"):
        with contextlib.suppress(OSError, ValueError):
            queued: int = struct.unpack("i", fcntl.ioctl(connection, termios.TIOCOUTQ, bytes(4)))[0]
            return queued + transport.get_write_buffer_size()
    return None
