"""Runs the planner in a short-lived child, so that its memory and its time are never the caller's."""

import asyncio
import sys

import msgspec

from hil_controller.common.errors import RunError
from hil_controller.common.worker import worker
from hil_controller.planning.plans import Plan, Request

WORKER = (sys.executable, "-P", "-m", "hil_controller.planning.worker")


async def plan_in_child(request: Request, time_limit_s: float) -> Plan:
    """Raises RunError, whose message holds no readings. The child is gone by the time this returns."""
    try:
        async with worker(WORKER, stderr=asyncio.subprocess.PIPE) as child, asyncio.timeout(time_limit_s):
            assert child.stdin and child.stdout and child.stderr
            child.stdin.write(request.encode() + b"\n")
            answer, complaint, status = await asyncio.gather(
                child.stdout.read(), child.stderr.read(), child.wait()
            )
    except TimeoutError:
        raise RunError(f"the planner took longer than planner.time_limit_s ({time_limit_s:g} s)") from None
    except OSError as error:
        raise RunError(f"the planner could not be started: {error.strerror}") from None
    try:
        return msgspec.json.decode(answer, type=Plan)
    except msgspec.DecodeError:
        # Only the exception's name: its text could quote the load.
        name = complaint.decode(errors="replace").strip().rpartition("\n")[2].partition(":")[0]
        raise RunError(f"the planner failed: {name or f'exit status {status}'}") from None
