"""Broadcasts as an outside publisher makes them, with json and cryptography, and a home to hear them."""

import base64
import json

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from hil_controller.broadcast import Subscriber, SubscriptionSettings
from tests.support.clock import eventually

KEY = Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
OTHER_KEY = Ed25519PrivateKey.from_private_bytes(bytes(range(1, 33)))
PUBLIC_KEY = base64.b64encode(KEY.public_key().public_bytes_raw()).decode()
GROUP = "feeder-1"
TOPIC = f"hems/v1/{GROUP}/signal"


def sign(line, key=KEY):
    return line if key is None else line + b"\n" + base64.b64encode(key.sign(line))


def broadcast(time, seq=0, key=KEY, **changes):
    fields = {"group": GROUP, "seq": seq, "time": time, "ttl_s": 3.0, "homes": 20}
    return sign(json.dumps({**fields, "error_kw": -0.42, "request_kw": 1.5, **changes}).encode(), key)


def subscriber(broker, clock, schedule=None, installation="", **changes):
    """Our subscriber, for the broadcasts above."""
    table = {"host": broker.host, "port": broker.port, "group": GROUP, "public_key": PUBLIC_KEY, **changes}
    return Subscriber(
        SubscriptionSettings(**table),
        monotonic=clock.monotonic_s,
        wall=clock.wall_s,
        schedule=schedule,
        installation=installation,
    )


async def until_subscribed(home):
    await eventually(lambda: "broker" not in (home.problem() or ""))
