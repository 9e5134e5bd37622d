import asyncio
import sys

# As a terminal does on Ctrl-C, it signals its whole process group.
PARENT = """
import asyncio, os, signal
from hil_controller.common.worker import worker

async def main():
    signal.signal(signal.SIGINT, lambda *_: None)
    async with worker(["cat"], stderr=asyncio.subprocess.DEVNULL) as child:
        os.killpg(0, signal.SIGINT)
        await child.communicate(b"x")
    print(child.returncode)

asyncio.run(main())
"""


async def test_ctrl_c_is_left_to_the_daemon_and_is_no_failure_of_its_child():
    parent = await asyncio.create_subprocess_exec(
        sys.executable, "-c", PARENT, stdout=asyncio.subprocess.PIPE, start_new_session=True
    )
    assert (await parent.communicate())[0] == b"0\n"
