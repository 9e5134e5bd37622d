"""The aggregator's side of a soak: an honest signed broadcast, and dishonest ones on request."""

import asyncio
import contextlib
import itertools
import math
import time
from collections import deque

import aiomqtt
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from hil_controller.broadcast import (
    BrokerSettings,
    Signal,
    encode_signal,
    public_key_text,
    signal_topic,
    stay_connected,
)
from hil_controller.lab.broker import Broker

GROUP = "soak"
# Only dishonest broadcasts ask for this much, so a daemon that believes one gives itself away.
FORGED_REQUEST_KW = 5000.0
_HOMES = 20
_FASTEST_PERIOD_S = 0.1
_BURST_EVERY_S = 0.02


class Broadcaster:
    def __init__(self, broker: Broker, period_s: float) -> None:
        self._key = Ed25519PrivateKey.generate()
        self.public_key = public_key_text(self._key)
        self._settings = BrokerSettings(host=broker.host, port=broker.port)
        self._period_s = min(1.0, max(period_s, _FASTEST_PERIOD_S))
        self._sequence = itertools.count()
        self._client: aiomqtt.Client | None = None
        self._sent: deque[bytes] = deque(maxlen=2)

    async def run(self) -> None:
        await stay_connected(self._settings, self._broadcast, on_problem=lambda _: None)

    async def attack(self, messages_per_s: float) -> None:
        """Send every kind of bad broadcast in turn, until cancelled."""
        stranger = Ed25519PrivateKey.generate()
        burst = math.ceil(messages_per_s * _BURST_EVERY_S)
        while True:
            for payloads in itertools.repeat(self._bad_payloads(stranger), math.ceil(burst / 8)):
                for payload in payloads:
                    if self._client is not None:
                        with contextlib.suppress(aiomqtt.MqttError):
                            await self._client.publish(signal_topic(GROUP), payload)
            await asyncio.sleep(max(burst, 8) / messages_per_s)

    def _bad_payloads(self, stranger: Ed25519PrivateKey) -> list[bytes]:
        greedy = self._signal(FORGED_REQUEST_KW, time.time())
        line = encode_signal(greedy, None)
        replayed = self._sent[0] if self._sent else b""
        return [
            line,
            encode_signal(greedy, stranger),
            line + b"\n" + replayed.partition(b"\n")[2],
            encode_signal(self._signal(FORGED_REQUEST_KW, time.time() - 600), self._key),
            replayed,
            line.replace(b"5000.0", b"NaN"),
            line[: len(line) // 2] + b"\xff\x00",
            b"[" * 8192,
        ]

    def _signal(self, request_kw: float, wall_s: float) -> Signal:
        return Signal(
            group=GROUP,
            seq=next(self._sequence),
            time=wall_s,
            ttl_s=3.0,
            homes=_HOMES,
            error_kw=0.5 * math.sin(time.monotonic() / 3),
            request_kw=request_kw,
        )

    async def _broadcast(self, client: aiomqtt.Client) -> None:
        self._client = client
        try:
            while True:
                request_kw = 0.4 * _HOMES * math.sin(time.monotonic() / 7)
                self._sent.append(encode_signal(self._signal(request_kw, time.time()), self._key))
                await client.publish(signal_topic(GROUP), self._sent[-1])
                await asyncio.sleep(self._period_s)
        finally:
            self._client = None
