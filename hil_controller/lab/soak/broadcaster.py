"""The aggregator's side of a soak: an honest signed broadcast, and dishonest ones on request."""

import asyncio
import itertools
import math
from typing import Literal

import aiomqtt
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec import structs

from hil_controller.broadcast import (
    BrokerSettings,
    Signal,
    encode_signal,
    public_key_text,
    signal_topic,
    stay_connected,
)
from hil_controller.common.clock import Clock
from hil_controller.lab.broker import Broker

Attack = Literal["forged", "replayed", "flood"]

GROUP = "soak"
# Only dishonest broadcasts ask for this much, so a daemon that believes one draws all the power that it may.
FORGED_REQUEST_KW, REPLAYED_REQUEST_KW = 5000.0, 4000.0
_HOMES = 20
_FASTEST_PERIOD_S = 0.1
_FLOOD_PER_S = 1000
_REPLAY_AGE_S = 1.5  # well within its time to live, so that only its order gives it away


class Broadcaster:
    def __init__(self, clock: Clock, period_s: float) -> None:
        self.attack: Attack | None = None
        self.asks_for_service = True  # otherwise the honest broadcast leaves a home to its schedule
        self._clock = clock
        self._key, self._stranger = Ed25519PrivateKey.generate(), Ed25519PrivateKey.generate()
        self.public_key = public_key_text(self._key)
        self._period_s = min(1.0, max(period_s, _FASTEST_PERIOD_S))
        self._sequence = itertools.count(step=3)  # with room for a dishonest one on either side

    async def run(self, broker: Broker) -> None:
        settings = BrokerSettings(host=broker.host, port=broker.port)
        await stay_connected(settings, self._broadcast, on_problem=lambda _: None)

    def next_payloads(self) -> list[bytes]:
        """The honest one comes first, so that a daemon that takes any other is left believing that."""
        now_s, swing = self._clock.monotonic_s(), float(self.asks_for_service)
        honest = Signal(
            group=GROUP,
            seq=next(self._sequence) + 1,
            time=self._clock.wall_s(),
            ttl_s=3.0,
            homes=_HOMES,
            error_kw=swing * 0.5 * math.sin(now_s / 3),
            request_kw=swing * 0.4 * _HOMES * math.sin(now_s / 7),
        )
        payload = encode_signal(honest, self._key)
        if self.attack is None:
            return [payload]
        if self.attack == "replayed":
            return [payload, self._replay(honest)]
        bad = [*self._forgeries(honest, payload), self._replay(honest)]
        repeats = math.ceil(_FLOOD_PER_S * self._period_s / len(bad)) if self.attack == "flood" else 1
        return [payload, *bad * repeats]

    def _replay(self, honest: Signal) -> bytes:
        earlier = structs.replace(honest, seq=honest.seq - 1, time=honest.time - _REPLAY_AGE_S)
        return encode_signal(_asking(earlier, REPLAYED_REQUEST_KW), self._key)

    def _forgeries(self, honest: Signal, payload: bytes) -> list[bytes]:
        greedy = _asking(structs.replace(honest, seq=honest.seq + 1), FORGED_REQUEST_KW)
        line = encode_signal(greedy, None)
        return [
            line,
            encode_signal(greedy, self._stranger),
            line + b"\n" + payload.partition(b"\n")[2],
            encode_signal(structs.replace(greedy, time=greedy.time - 600), self._key),
            line.replace(b"5000.0", b"NaN"),
            line[: len(line) // 2] + b"\xff\x00",
            b"[" * 8192,
        ]

    async def _broadcast(self, client: aiomqtt.Client) -> None:
        while True:
            next_s = self._clock.monotonic_s() + self._period_s
            for payload in self.next_payloads():
                await client.publish(signal_topic(GROUP), payload)
            await asyncio.sleep(next_s - self._clock.monotonic_s())


def _asking(signal: Signal, request_kw: float) -> Signal:
    return structs.replace(signal, request_kw=request_kw, error_kw=-request_kw)
