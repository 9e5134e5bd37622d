"""Real brokers for tests: `@each_broker` on the test, then `async with make_broker() as broker`."""

import asyncio
import contextlib
import shutil
import subprocess

import pytest

from hil_controller.broadcast import BrokerSettings, make_client
from hil_controller.lab.broker import EmbeddedBroker, MosquittoBroker, find_mosquitto

needs_mosquitto = pytest.mark.skipif(find_mosquitto() is None, reason="needs mosquitto")

each_broker = pytest.mark.parametrize(
    "make_broker",
    [
        pytest.param(EmbeddedBroker, id="amqtt"),
        pytest.param(MosquittoBroker, id="mosquitto", marks=needs_mosquitto),
    ],
)


def make_certificate(folder, name):
    """A self-signed one for 127.0.0.1, as NAME.pem and NAME.key."""
    if shutil.which("openssl") is None:
        pytest.skip("needs openssl")
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost "
        f"-addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.pem"
    )
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)


@contextlib.asynccontextmanager
async def connected(broker, topic=None, **settings):
    """A client of `broker`. What it hears on `topic` collects in its list `heard`."""
    heard = []
    settings = BrokerSettings(**{"host": broker.host, "port": broker.port, **settings})
    client = await make_client(settings, on_message=heard.append)
    client.heard = heard
    client.timeout = 30
    async with client:
        if topic:
            await client.subscribe(topic)
        yield client


@contextlib.asynccontextmanager
async def running(coroutine):
    """Run `coroutine` beside the block. If it fails, so does the test."""
    task = asyncio.create_task(coroutine)
    try:
        yield task
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
