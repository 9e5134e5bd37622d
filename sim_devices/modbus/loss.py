"""Real packet loss on a socket, with no privilege. Linux only."""

import contextlib
import ctypes
import socket
import struct

_SO_ATTACH_FILTER, _SO_DETACH_FILTER = 26, 27
_KEEP_NO_BYTES = struct.pack("HBBI", 0x06, 0, 0, 0)  # classic BPF: return 0


def lose_packets(endpoint: socket.socket, losing: bool) -> None:
    """The kernel drops whatever arrives, before TCP sees it, so the sender retransmits."""
    if endpoint.fileno() < 0:
        return
    if losing:
        program = ctypes.create_string_buffer(_KEEP_NO_BYTES)
        endpoint.setsockopt(
            socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", 1, ctypes.addressof(program))
        )
        # A client's reset is lost too, so only a probe shows that it has gone.
        endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        endpoint.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60)
    else:
        with contextlib.suppress(FileNotFoundError):  # it had no filter
            endpoint.setsockopt(socket.SOL_SOCKET, _SO_DETACH_FILTER, 0)
