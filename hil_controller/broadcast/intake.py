"""Bounds on the memory and the time that incoming packets take.

Neither aiomqtt nor paho has a setting for these, so they reach inside both. tests/broadcast shows whether a
new version of either still fits.
"""

import asyncio
import ssl
from typing import Any

import aiomqtt

# More than the longest topic and the largest payload that we take, so a cut packet stays oversized.
_KEPT_PACKET_BYTES = 80 * 1024
_READ_BYTES = 16 * 1024


def cut_huge_packets(client: aiomqtt.Client) -> None:
    """paho would buffer the 256 MB that MQTT 3.1.1 allows. Read all of a packet, but keep only its start."""
    paho = client._client
    receive = paho._sock_recv

    def receive_bounded(bufsize: int) -> bytes:
        del paho._in_packet["packet"][_KEPT_PACKET_BYTES:]
        return receive(min(bufsize, _READ_BYTES))

    paho._sock_recv = receive_bounded  # type: ignore[method-assign]


def read_one_packet_a_turn(client: aiomqtt.Client) -> None:
    """Under TLS, aiomqtt would read on without yielding for as long as decrypted bytes are waiting."""
    paho, loop = client._client, asyncio.get_running_loop()
    follow_up: asyncio.Handle | None = None

    def read() -> None:
        nonlocal follow_up
        if follow_up is not None:
            follow_up.cancel()
        try:
            paho.loop_read()
        except Exception as error:
            if not client._disconnected.done():
                client._disconnected.set_exception(error)
            return
        # The selector knows nothing of bytes that have already left the socket.
        if isinstance(channel := paho.socket(), ssl.SSLSocket) and channel.pending():
            follow_up = loop.call_soon(read)

    def on_socket_open(opener: Any, userdata: Any, channel: Any) -> None:
        client._on_socket_open(opener, userdata, channel)
        loop.call_soon_threadsafe(loop.add_reader, channel.fileno(), read)

    paho.on_socket_open = on_socket_open
