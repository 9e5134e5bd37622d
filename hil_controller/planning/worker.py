"""The child process: one problem as a line on standard input, one plan on standard output."""

import os
import sys
import threading

_NICENESS = 10


def main() -> None:
    os.nice(_NICENESS)
    request = sys.stdin.buffer.readline()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    # HiGHS prints stray lines of its own.
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)

        # Importing is most of the work, so it waits for the lower priority.
        import msgspec

        from hil_controller.planning.problem import Problem
        from hil_controller.planning.solver import make_plan

        answer.write(msgspec.json.encode(make_plan(msgspec.json.decode(request, type=Problem))))


def _exit_with_parent() -> None:
    """The parent holds the pipe open for as long as it lives and wants an answer."""
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    main()
