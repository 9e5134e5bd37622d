"""systemd's notify protocol: one datagram a message. Silent when not run under systemd."""

import contextlib
import os
import socket


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        self._is_ready = False

    def ticked(self) -> None:
        """Call this after each whole tick, whatever it read.

        An upgrade that cannot tick is then never ready and is rolled back, and a stuck loop is restarted.
        """
        if not self._is_ready:
            self._is_ready = True
            self._send(b"READY=1")
        self._send(b"WATCHDOG=1")

    def stopping(self) -> None:
        self._send(b"STOPPING=1")

    def _send(self, message: bytes) -> None:
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto(message, socket.MSG_DONTWAIT, self._address)
