"""Fuzz the parsers of the broadcast and the shared schedule.

python -m tests.support.broadcast_fuzz ROUNDS [SEED]
"""

import json
import math
import random
import sys
from collections import Counter

from hil_controller.aggregator.config import BaselineSettings, RequestSettings
from hil_controller.aggregator.fleet import SharedSchedules
from hil_controller.aggregator.sources import Request
from hil_controller.broadcast import SubscriptionSettings
from hil_controller.broadcast.acceptance import Acceptor
from tests.support.broadcasts import GROUP, PUBLIC_KEY, broadcast

NOW_S = 1_797_545_000.0
SCHEDULE = json.dumps({"time": NOW_S, "start": NOW_S - 200, "grid_kw": [1.5, -2, 0.25]}).encode()
TOKENS = [
    *b'NaN -Infinity 1e999 -1e308 1e-999 -0 0 -1 null true [] {} "" "\\ud800" \\ " , : . e \x00 \xff'.split(),
    *(b"\n", b"\r\n", b"\xef\xbb\xbf", b"9" * 400, b"9" * 20, b"[" * 2000, b'"x":' + b'{"a":' * 700),
]


def mutate(payload, dice):
    for _ in range(dice.choice([1, 1, 1, 2, 4])):
        start = dice.randrange(len(payload) + 1)
        end = start + dice.choice([0, 1, 1, 3, 20])
        if dice.random() < 0.4 and (colon := payload.find(b": ", start)) > 0:
            start = colon + 2
            end = max(payload.find(b",", start), start)
        elsewhere = payload[dice.randrange(len(payload) + 1) :][:30]
        piece = dice.choice([dice.choice(TOKENS), dice.choice(TOKENS), dice.randbytes(1), elsewhere, b""])
        payload = payload[:start] + piece + payload[end:]
    return payload


def fuzz(rounds, seed):
    """Raises on a crash or a bad value let through. Returns how the broadcasts fared."""
    dice, outcomes = random.Random(seed), Counter()
    signed = SubscriptionSettings(host="127.0.0.1", group=GROUP, public_key=PUBLIC_KEY)
    unsigned = SubscriptionSettings(host="127.0.0.1", group=GROUP, allow_unsigned=True)
    schedules = SharedSchedules(BaselineSettings(shared_schedules=True, max_home_kw=10))
    request = Request(RequestSettings(capacity_kw=3, topic="request"))
    original = broadcast(NOW_S)
    for _ in range(rounds):
        payload = mutate(original, dice)
        for settings in (signed, unsigned):
            acceptor = Acceptor(settings)
            cause = acceptor.offer(payload, 0.0, NOW_S)
            outcomes[str(cause or "accepted")] += 1
            assert acceptor.accepted + sum(acceptor.dropped.values()) == 1, payload
            assert acceptor.explain_silence(0.0), payload
            if cause is None:
                line, signal = payload.partition(b"\n")[0], acceptor.latest.signal
                assert settings is unsigned or line == original.partition(b"\n")[0], payload
                assert math.isfinite(signal.error_kw**2 + signal.request_kw**2), payload
                assert signal.homes >= 1 and 0 <= signal.ttl_s <= 10, payload
                assert abs(signal.time - NOW_S) <= 12, payload
        schedules.offer("home", payload := mutate(SCHEDULE, dice), 0.0, NOW_S)
        assert abs(schedules.total(0.0, NOW_S)[0]) <= 10, payload
        request.offer(payload := mutate(b'{"request_kw": 1.5, "by": 1}', dice), False, 0.0)
        assert abs(request.at(0.0, NOW_S)[0]) <= 3, payload
    return outcomes


if __name__ == "__main__":
    print(dict(fuzz(int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0)))
