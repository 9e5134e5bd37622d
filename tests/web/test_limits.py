import asyncio
import contextlib
import select
import socket

import pytest
from structlog.testing import capture_logs

from hil_controller.common.clock import Beat
from hil_controller.web import documents, serve_home, server
from tests.support.brokers import running
from tests.support.clock import eventually
from tests.support.rig import open_rig
from tests.support.web import served_home

EVENTS = b"GET /api/v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n"


@contextlib.asynccontextmanager
async def raw_client(visitor, request):
    reader, writer = await asyncio.open_connection("127.0.0.1", visitor.port)
    writer.write(request)
    try:
        yield reader
    finally:
        writer.transport.abort()


async def until_closed(reader):
    received = b""
    with contextlib.suppress(ConnectionError):
        async with asyncio.timeout(30):
            while part := await reader.read(65536):
                received += part
    return received


async def stream_status(visitor):
    async with visitor.session.get(f"{visitor.url}api/v1/events") as response:
        return response.status


async def test_a_busy_port_is_reported_once_and_taken_when_free(tmp_path):
    occupant = socket.create_server(("127.0.0.1", 0))
    port = occupant.getsockname()[1]
    urls = []
    async with open_rig(tmp_path) as rig:
        await rig.start(web={"enabled": True, "listen": f"127.0.0.1:{port}"})
        with capture_logs() as logs:
            async with running(serve_home(rig.home, on_listening=urls.append)):
                await eventually(lambda: any("cannot listen" in log["event"] for log in logs))
                assert (await rig.tick(3 * int(server.BIND_RETRY_S))).acknowledged
                occupant.close()
                await rig.tick_until(lambda: urls, within_s=60)
    assert urls == [f"http://127.0.0.1:{port}/"]
    assert [log["cause"] for log in logs if "cannot listen" in log["event"]] == ["Address already in use"]


async def test_stalled_clients_make_way_for_the_owner(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 5)
    monkeypatch.setattr(server, "REQUEST_TIME_LIMIT_S", 600)
    async with served_home(tmp_path) as (rig, visitor), contextlib.AsyncExitStack() as clients:
        page = await clients.enter_async_context(raw_client(visitor, EVENTS))
        await page.readuntil(b"event: state")
        stalled = [await clients.enter_async_context(raw_client(visitor, b"GET / HT")) for _ in range(12)]
        assert (await visitor.command(paused=True)).status == 200
        assert [await until_closed(reader) for reader in stalled[:8]] == [b""] * 8
        await rig.tick()
        await page.readuntil(b'"paused":true')


@pytest.mark.parametrize(
    "start",
    [
        b"GET / HTTP/1.1\r\nHost: loc",
        b"POST /api/v1/controls HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
        b"Content-Length: 20\r\n\r\n{",
    ],
    ids=["headers", "body"],
)
async def test_a_request_that_never_ends_is_dropped(tmp_path, monkeypatch, start):
    monkeypatch.setattr(server, "REQUEST_TIME_LIMIT_S", 0.05)
    async with served_home(tmp_path) as (_, visitor), raw_client(visitor, start) as reader:
        assert await until_closed(reader) == b""


async def test_a_connection_carries_one_request_and_rubbish_is_not_logged(tmp_path, caplog):
    async with served_home(tmp_path) as (_, visitor):
        async with raw_client(visitor, b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n" * 20) as reader:
            assert (await until_closed(reader)).count(b"HTTP/1.1") == 1
        async with raw_client(visitor, b"\x16\x03\x01 not HTTP\r\n\r\n") as reader:
            assert b" 400 " in await until_closed(reader)
    assert not [record for record in caplog.records if record.name.startswith(("aiohttp", "hems.http"))]


@pytest.mark.parametrize("is_disk_stalled", [False, True])
async def test_open_pages_are_limited_and_a_closed_one_frees_its_place(
    tmp_path, monkeypatch, is_disk_stalled
):
    monkeypatch.setattr(documents, "MAX_STREAMS", 1)
    async with served_home(tmp_path) as (rig, visitor):
        if is_disk_stalled:
            monkeypatch.setattr(rig.home, "history", lambda *_: asyncio.Event().wait())
        async with raw_client(visitor, EVENTS) as reader:
            await reader.readuntil(b"event: state")
            assert await stream_status(visitor) == 503
            assert (await visitor.command(paused=True)).status == 200
        async with asyncio.timeout(30):
            while await stream_status(visitor) != 200:
                pass


async def test_a_page_that_stops_reading_is_dropped_and_others_go_on(tmp_path, monkeypatch):
    monkeypatch.setattr(documents, "MIN_EVENT_INTERVAL_S", 0)
    monkeypatch.setattr(documents, "MAX_STREAMS", 2)
    monkeypatch.setattr("hil_controller.web.home_state.explain", lambda _: "long " * 2000)
    async with served_home(tmp_path) as (rig, visitor), raw_client(visitor, EVENTS) as reader:
        with socket.socket() as deaf:
            deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
            deaf.connect(("127.0.0.1", visitor.port))
            deaf.sendall(EVENTS)
            await eventually(lambda: select.select([deaf], [], [], 0)[0])
            assert await stream_status(visitor) == 503
            for ticks in range(1, 60):
                await rig.tick()
                await reader.readuntil(b'"ticks":%d,' % ticks)
            assert await stream_status(visitor) == 200


async def test_a_state_is_built_once_a_tick_however_many_ask(tmp_path, monkeypatch):
    explained = []
    monkeypatch.setattr(
        "hil_controller.web.home_state.explain", lambda record: explained.append(record) or ""
    )
    async with served_home(tmp_path) as (rig, visitor), contextlib.AsyncExitStack() as clients:
        pages = [await clients.enter_async_context(raw_client(visitor, EVENTS)) for _ in range(10)]
        await asyncio.gather(*(page.readuntil(b"event: state") for page in pages))
        record = await rig.home.tick(Beat(rig.clock.now_s, 0))
        await asyncio.gather(*(page.readuntil(b'"ticks":1,') for page in pages))
        await asyncio.gather(*(visitor.get("state") for _ in range(10)))
    assert explained == [record]
