"""An MQTT connection that comes back by itself and holds a bounded amount of what it is sent."""

import asyncio
import random
import secrets
import socket
import time
from collections.abc import Awaitable, Callable
from typing import NoReturn

import aiomqtt

from hil_controller.broadcast.intake import cut_huge_packets, read_one_packet_a_turn
from hil_controller.broadcast.settings import BrokerSettings, make_tls_context, read_password

MessageHandler = Callable[[aiomqtt.Message], None]

_KEEPALIVE_S = 10
_TIMEOUT_S = 4.0
_FIRST_RETRY_S = 0.25
_LONGEST_RETRY_S = 4.0
_MAX_QUEUED_MESSAGES = 32
_REFUSED_CREDENTIALS = (4, 5, 134, 135)


async def make_client(
    settings: BrokerSettings, *, will: aiomqtt.Will | None = None, on_message: MessageHandler | None = None
) -> aiomqtt.Client:
    """A client, not yet connected. Raises ValueError if a certificate or password file does not load.

    `on_message` sees each message as it leaves the socket, and `client.messages` then yields none.
    Without it, up to 32 messages wait there. A payload beyond 80 KiB arrives cut short.
    """

    class Unqueued(asyncio.Queue[aiomqtt.Message]):
        # The socket fills a queue faster than a task empties it, so a flood would push out real messages.
        def put_nowait(self, item: aiomqtt.Message) -> None:
            (on_message or super().put_nowait)(item)

    # Read at each connection, off the loop: renewed files take effect, and a slow disk costs no tick.
    password, tls_context = await asyncio.to_thread(
        lambda: (read_password(settings), make_tls_context(settings))
    )
    client = aiomqtt.Client(
        settings.host,
        settings.port,
        username=settings.username,
        password=password,
        identifier=f"hems{secrets.token_hex(8)}",
        tls_context=tls_context,
        will=will,
        timeout=_TIMEOUT_S,
        keepalive=_KEEPALIVE_S,
        queue_type=Unqueued,
        max_queued_incoming_messages=_MAX_QUEUED_MESSAGES,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    cut_huge_packets(client)
    read_one_packet_a_turn(client)
    return client


async def stay_connected(
    settings: BrokerSettings,
    session: Callable[[aiomqtt.Client], Awaitable[None]],
    *,
    on_problem: Callable[[str | None], None],
    will: aiomqtt.Will | None = None,
    on_message: MessageHandler | None = None,
) -> NoReturn:
    """Run `session` on one connection after another, until cancelled.

    `session` is cancelled when its connection drops; if it returns, the connection stays open.
    `on_problem` gets None on each connection, and a stable sentence on each failure.
    """
    retry_s = _FIRST_RETRY_S
    while True:
        started_s = time.monotonic()
        try:
            client = await make_client(settings, will=will, on_message=on_message)
        except ValueError as error:
            on_problem(f"Cannot connect to the broker: {error}.")
        else:
            try:
                async with client:
                    on_problem(None)
                    await _serve(client, session)
            except (aiomqtt.MqttError, OSError) as error:
                _raise_if_cancelled()
                on_problem(_explain(settings, error))
            finally:
                # aiomqtt leaves the socket open when the handshake or the farewell times out.
                client._client._sock_close()
        if time.monotonic() - started_s > 2 * _LONGEST_RETRY_S:
            retry_s = _FIRST_RETRY_S
        # Jitter, so that a fleet does not return to a restarted broker all at once.
        await asyncio.sleep(retry_s * random.uniform(0.5, 1.0))
        retry_s = min(2 * retry_s, _LONGEST_RETRY_S)


async def subscribe(client: aiomqtt.Client, topic: str) -> None:
    """Subscribe at QoS 0. Unlike aiomqtt's own, it fails when the broker refuses."""
    (answer,) = await client.subscribe(topic)
    if getattr(answer, "value", answer) >= 0x80:
        raise _SubscriptionRefusedError(topic)


class _SubscriptionRefusedError(aiomqtt.MqttError):
    pass


async def _serve(client: aiomqtt.Client, session: Callable[[aiomqtt.Client], Awaitable[None]]) -> None:
    _raise_if_cancelled()
    work = asyncio.ensure_future(session(client))
    dropped = client._disconnected
    for future in (work, dropped):
        # Or asyncio logs an error that a stop has left unread.
        future.add_done_callback(lambda done: done.cancelled() or done.exception())
    try:
        await asyncio.wait([work, dropped], return_when=asyncio.FIRST_COMPLETED)
        if work.done():
            work.result()
            await asyncio.wait([dropped])
        raise aiomqtt.MqttError("connection lost")
    finally:
        # Before Python 3.12, asyncio.wait_for inside aiomqtt can swallow a cancellation.
        while work.cancel():
            await asyncio.wait([work], timeout=_TIMEOUT_S / 4)


def _raise_if_cancelled() -> None:
    """aiomqtt can swallow a cancellation, or replace it with an error of its own."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def _explain(settings: BrokerSettings, error: Exception) -> str:
    broker = f"broker at {settings.host}:{settings.port}"
    if isinstance(error, _SubscriptionRefusedError):
        return f"The {broker} does not let this user read {error}."
    if isinstance(error, aiomqtt.MqttCodeError) and error.rc in _REFUSED_CREDENTIALS:
        return f"The {broker} refused the username or password."
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return (
            f"The certificate of the {broker} is not trusted: check ca_file, host and this machine's clock."
        )
    return f"No connection to the {broker}: check that it is up, and the host, port and tls settings."
