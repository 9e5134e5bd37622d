"""A short-lived child that does one heavy job for the daemon."""

import asyncio
import contextlib
import os
import sys
from collections.abc import AsyncIterator, Sequence


@contextlib.asynccontextmanager
async def worker(command: Sequence[str], *, stderr: int) -> AsyncIterator[asyncio.subprocess.Process]:
    """It imports from where we do, and is gone when the block ends. Raises OSError if it cannot start."""
    child = await asyncio.create_subprocess_exec(
        *command,
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        stderr=stderr,
        # Ctrl-C is the daemon's to handle. A session of its own would also undo the child's low priority.
        process_group=0,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)},
    )
    assert child.stdin
    try:
        yield child
    finally:
        with contextlib.suppress(ProcessLookupError):
            child.kill()
        child.stdin.close()
        await child.wait()
