"""Child processes that do not outlive their parent."""

import asyncio
import contextlib
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path


async def start_child(
    command: Sequence[str], log: Path, environment: Mapping[str, str] | None = None
) -> asyncio.subprocess.Process:
    """Its output is appended to `log`. It has its own session, so Ctrl-C reaches only the parent."""
    # Where util-linux is at hand, the kernel ends the child even after `kill -9` of the parent.
    setpriv = shutil.which("setpriv")
    with log.open("ab") as output:
        return await asyncio.create_subprocess_exec(
            *([setpriv, "--pdeathsig", "TERM"] if setpriv else []),
            *command,
            stdin=asyncio.subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=environment,
            start_new_session=True,
        )


async def stop_child(process: asyncio.subprocess.Process, grace_s: float) -> int:
    """SIGTERM, then SIGKILL after `grace_s`. Returns the exit status."""
    try:
        with contextlib.suppress(ProcessLookupError, TimeoutError):
            process.terminate()
            async with asyncio.timeout(grace_s):
                await process.wait()
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
    return await process.wait()
