"""MQTT brokers on loopback, for the demo, the soak and tests."""

import asyncio
import contextlib
import os
import shutil
import socket
import tempfile
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Self

from hil_controller.common.errors import RunError
from hil_controller.lab.processes import start_child, stop_child

LOOPBACK = "127.0.0.1"
_START_TIMEOUT_S = 30.0


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as probe:
        return int(probe.getsockname()[1])


def find_mosquitto() -> str | None:
    # Packages put it in sbin, which is not on every user's path.
    folders = [os.environ.get("PATH", os.defpath), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


class Broker(ABC):
    """Use it with `async with`. After `stop`, `start` brings it back on the same port, with no memory."""

    host = LOOPBACK

    def __init__(self) -> None:
        self.port = free_port()

    @abstractmethod
    async def start(self) -> None:
        """Returns once it accepts connections."""

    @abstractmethod
    async def stop(self) -> None:
        """Safe to repeat."""

    async def __aenter__(self) -> Self:
        try:
            await self.start()
        except RunError:
            self.port = free_port()  # another process may have taken the first in the meantime
            await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()


class EmbeddedBroker(Broker):
    """amqtt, on the caller's event loop. It admits anyone."""

    _broker: Any = None

    async def start(self) -> None:
        import amqtt.broker
        import amqtt.errors

        broker = amqtt.broker.Broker(
            {
                "listeners": {"default": {"type": "tcp", "bind": f"{self.host}:{self.port}"}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
            }
        )
        try:
            await broker.start()
        except amqtt.errors.BrokerError as error:
            raise RunError(f"the broker cannot listen on port {self.port}: {error.__cause__}") from None
        self._broker = broker

    async def stop(self) -> None:
        broker, self._broker = self._broker, None
        if broker is not None:
            await broker.shutdown()


class MosquittoBroker(Broker):
    """A mosquitto process. `settings` are lines of its config, which follow its one listener."""

    def __init__(self, settings: str = "allow_anonymous true") -> None:
        super().__init__()
        self._settings = settings
        self._process: asyncio.subprocess.Process | None = None

    async def start(self) -> None:
        program = find_mosquitto()
        if program is None:
            raise RunError("mosquitto is not installed (on Debian: apt install mosquitto)")
        with tempfile.TemporaryDirectory(prefix="hems-broker-") as folder:
            config, log = Path(folder, "mosquitto.conf"), Path(folder, "log")
            # Started by root, it would change user and lose the caller's files.
            user = "user root\n" if os.geteuid() == 0 else ""
            config.write_text(
                f"{user}set_tcp_nodelay true\nconnection_messages false\n"
                f"listener {self.port} {self.host}\n{self._settings}\n"
            )
            self._process = await start_child([program, "-c", str(config)], log)
            try:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_START_TIMEOUT_S):
                        while self._process.returncode is None:
                            if " running" in log.read_text():
                                return
                            await asyncio.sleep(0.01)
                raise RunError(f"mosquitto did not start: {log.read_text()[-500:]}")
            except BaseException:
                await self.stop()
                raise

    async def stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            await stop_child(process, grace_s=5.0)
