"""`hems sim --dump`: a probe's dump, from its file to its ports."""

import asyncio
import contextlib
from collections.abc import Callable
from pathlib import Path

from hil_controller.common.errors import InputError, RunError
from hil_controller.common.tasks import stop_on_signals
from hil_controller.files.options import Unreadable
from hil_controller.files.text import read_bytes, to_text
from sim_devices.dump import Dump, SimulatedDump, parse_dump

__all__ = ["SimulatedDump", "read_dump", "serve_dump"]

MAX_DUMP_BYTES = 1 << 20


def read_dump(path: Path) -> Dump:
    try:
        return parse_dump(to_text(read_bytes(path, MAX_DUMP_BYTES), MAX_DUMP_BYTES))
    except Unreadable as problem:
        raise InputError(f"{path}: {problem.cause.removesuffix('; save it as CSV')}") from None
    except ValueError as error:
        cause = "".join(letter if letter.isprintable() else "?" for letter in str(error))
        raise InputError(f"{path}: {cause}") from None


async def serve_dump(served: SimulatedDump, duration_s: float | None, say: Callable[[str], None]) -> None:
    """Until the time is up or a signal comes."""
    stop = stop_on_signals()
    async with contextlib.AsyncExitStack() as serving:
        try:
            await serving.enter_async_context(served)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or "not a name or an address"
            raise RunError(f"cannot listen on {served.host!r}: {cause}; check --host and --port") from None
        for server, units in zip(served.servers, served.units, strict=True):
            place = server.serial_path or f"{served.host}:{server.port}"
            say(f"# Dumped registers on {place}, units: {', '.join(map(str, units)) or 'none'}")
        say("# Nothing moves, and writes are refused. Point hems probe at it. Ctrl-C stops it.")
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), duration_s)
    say(f"# Served {sum(server.request_count for server in served.servers)} requests")
