import asyncio
import json
import ssl
import tracemalloc
from types import SimpleNamespace

from hil_controller.lab.broker import EmbeddedBroker, MosquittoBroker
from tests.support.broadcasts import OTHER_KEY, TOPIC, broadcast, subscriber, until_subscribed
from tests.support.brokers import connected, each_broker, make_certificate, needs_mosquitto, running
from tests.support.clock import eventually


async def most_dropped_in_one_turn(home, cause, until):
    most = 0
    async with asyncio.timeout(60):
        while (before := home.dropped[cause]) < until:
            await asyncio.sleep(0)
            most = max(most, home.dropped[cause] - before)
    return most


@each_broker
async def test_it_starts_without_the_broker_and_outlives_its_restart(make_broker, clock):
    async with make_broker() as broker:
        await broker.stop()
        home = subscriber(broker, clock)
        async with running(home.run()):
            for round_ in (1, 2):
                await eventually(lambda: "No connection to the broker" in home.problem())
                await broker.start()
                await until_subscribed(home)
                assert home.problem() == "No broadcast is arriving for group feeder-1."
                async with connected(broker) as publisher:
                    await publisher.publish(TOPIC, broadcast(clock.wall_s()))
                    await eventually(lambda count=round_: home.accepted == count)
                assert home.problem() is None
                await broker.stop()
                clock.advance(4)


@needs_mosquitto
async def test_a_flood_holds_up_neither_the_loop_nor_the_real_broadcast(clock):
    async with MosquittoBroker("allow_anonymous true\nmax_queued_messages 10000") as broker:
        home = subscriber(broker, clock)
        async with running(home.run()), connected(broker) as publisher:
            await until_subscribed(home)
            forged = broadcast(clock.wall_s() + 1, 10**9, key=OTHER_KEY)
            payloads = [*[forged] * 500, broadcast(clock.wall_s()), *[forged] * 500]
            publisher.pending_calls_threshold = len(payloads)
            sending = asyncio.gather(*(publisher.publish(TOPIC, payload) for payload in payloads))
            assert await most_dropped_in_one_turn(home, "forged", until=1000) == 1
            await sending
    assert home.accepted == 1


async def test_a_flood_packed_into_few_tls_records_does_not_hold_up_the_loop(clock, tmp_path):
    async def serve(reader, writer):
        await reader.read(999)
        writer.write(b"\x20\x02\x00\x00" + b"\x30\x05\x00\x01tno" * 3000)
        while (packet := await reader.read(999)) and not packet.endswith(b"\xe0\x00"):
            writer.write(b"\x90\x03" + packet[2:4] + b"\x00")
        writer.close()

    make_certificate(tmp_path, "broker")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "broker.pem", tmp_path / "broker.key")
    async with await asyncio.start_server(serve, "127.0.0.1", 0, ssl=context) as server:
        broker = SimpleNamespace(host="127.0.0.1", port=server.sockets[0].getsockname()[1])
        home = subscriber(broker, clock, tls=True, ca_file=tmp_path / "broker.pem")
        async with running(home.run()):
            assert await most_dropped_in_one_turn(home, "malformed", until=3000) <= 2


@needs_mosquitto
async def test_a_huge_message_is_never_held_and_the_connection_survives_it(clock):
    async with MosquittoBroker() as broker:
        home = subscriber(broker, clock)
        async with running(home.run()), connected(broker) as publisher:
            await until_subscribed(home)
            # By hand, so that the only large allocation left to see would be the subscriber's.
            _, writer = await asyncio.open_connection(broker.host, broker.port)
            writer.write(b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x3c\x00\x01x")
            topic = len(TOPIC).to_bytes(2) + TOPIC.encode()
            tracemalloc.start()
            try:
                writer.write(b"\x30\x80\x80\x80\x10" + topic + bytes(2**16 - len(topic)))  # 32 MiB
                for _ in range(2**9 - 1):
                    writer.write(bytes(2**16))
                    await writer.drain()
                await eventually(lambda: home.dropped["oversized"] == 1)
                peak_bytes = tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()
                writer.close()
            await publisher.publish(TOPIC, broadcast(clock.wall_s()))
            await eventually(lambda: home.accepted)
    assert peak_bytes < 2**22


async def test_by_default_a_home_sends_no_will_and_publishes_nothing(clock):
    packets, done = [], asyncio.Event()

    async def serve(reader, writer):
        while header := await reader.read(1):
            body = await reader.readexactly((await reader.readexactly(1))[0])
            packets.append((header[0] >> 4, body))
            writer.write(
                {1: b"\x20\x02\x00\x00", 8: b"\x90\x03" + body[:2] + b"\x00"}.get(header[0] >> 4, b"")
            )
        writer.close()
        done.set()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        broker = SimpleNamespace(host="127.0.0.1", port=server.sockets[0].getsockname()[1])
        home = subscriber(broker, clock, schedule=lambda: (clock.wall_s(), [1.0]))
        async with running(home.run()):
            await until_subscribed(home)
        await done.wait()
    connect, subscribe, disconnect = 1, 8, 14
    assert [kind for kind, _ in packets] == [connect, subscribe, disconnect]
    assert not packets[0][1][7] & 0x04


async def test_a_schedule_is_shared_repeated_and_withdrawn(clock):
    plan = [(clock.wall_s(), [0.12345] * 60)]
    async with EmbeddedBroker() as broker, connected(broker, "#") as listener:
        home = subscriber(broker, clock, lambda: plan[0], share_schedule=True, home_id="h1")
        async with running(home.run()):
            await eventually(lambda: listener.heard)
            clock.advance(60)
            await eventually(lambda: len(listener.heard) == 2)
            plan[0] = None
            clock.advance(10)
            await eventually(lambda: len(listener.heard) == 3)
    start_s = clock.wall_s() - 70
    assert {message.topic.value for message in listener.heard} == {"hems/v1/feeder-1/schedule/h1"}
    assert [json.loads(message.payload or "null") for message in listener.heard] == [
        {"time": start_s, "start": start_s, "grid_kw": [0.123] * 48},
        {"time": start_s + 60, "start": start_s, "grid_kw": [0.123] * 48},
        None,
    ]


async def test_a_home_with_no_id_keeps_one_topic_across_restarts(clock):
    async with EmbeddedBroker() as broker, connected(broker, "#") as listener:
        for count, folder in enumerate(["a", "a", "b"], 1):
            home = subscriber(broker, clock, lambda: (0.0, [1.0]), folder, share_schedule=True)
            async with running(home.run()):
                await eventually(lambda count=count: len(listener.heard) == count)
    first, again, other = (message.topic.value for message in listener.heard)
    assert first == again != other
