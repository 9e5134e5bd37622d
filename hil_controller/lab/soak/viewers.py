"""People who keep a home's page open."""

import asyncio
import contextlib

import aiohttp


class Viewers:
    def __init__(self, count: int) -> None:
        self.updates = 0
        self._count = count

    async def run(self, address: str) -> None:
        async with aiohttp.ClientSession(
            f"http://{address}",
            connector=aiohttp.TCPConnector(limit=0),
            timeout=aiohttp.ClientTimeout(total=None),
            read_bufsize=2**20,
        ) as session:
            await asyncio.gather(*(self._visit(session) for _ in range(self._count)))

    async def _visit(self, session: aiohttp.ClientSession) -> None:
        """As a browser does: load the page, then follow its stream of updates."""
        while True:
            with contextlib.suppress(aiohttp.ClientError, OSError):
                for path in ("/", "/api/v1/state", "/api/v1/history"):
                    async with session.get(path) as response:
                        await response.read()
                async with session.get("/api/v1/events") as response:
                    async for line in response.content:
                        self.updates += line.startswith(b"data:")
            await asyncio.sleep(1.0)
