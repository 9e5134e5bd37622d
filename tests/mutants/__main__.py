"""`make mutants`: every small change to the trusted code must fail a test, or be listed as equivalent."""

import argparse
import json
import os
import sys
import tomllib
from pathlib import Path

from tests.mutants.changes import Change, mutants_of
from tests.mutants.trials import FailingTestsError, Trials

TRUSTED = ["safety/[a-z]*.py", "home/tick/actuator*.py", "broadcast/acceptance.py"]


def main():
    paths = {path.stem: path for pattern in TRUSTED for path in sorted(Path("hil_controller").glob(pattern))}
    parser = argparse.ArgumentParser(prog="python -m tests.mutants", description=__doc__)
    parser.add_argument("only", nargs="*", help="modules, by name or path; all by default")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    names = [Path(name).stem for name in arguments.only] or list(paths)
    if unknown := [name for name in names if name not in paths]:
        parser.error(f"{', '.join(unknown)}: not among {', '.join(paths)}")
    if arguments.workers < 1:
        parser.error("--workers must be at least 1")
    failed = [name for name in names if not check(paths[name], arguments.workers)]
    print(f"FAILED: {', '.join(failed)}" if failed else "PASSED")
    return bool(failed)


def check(path, workers):
    list_path = Path("tests/mutants/modules", f"{path.stem}.toml")
    table = tomllib.loads(list_path.read_text()) if list_path.exists() else {}
    # An entry without a reason does not count.
    listed = {Change(**entry) for entry in table.get("equivalent", []) if entry.pop("why", "").strip()}
    try:
        trials = Trials(path, table.get("tests", [f"tests/{path.parent.name}/test_{path.name}"]))
    except FailingTestsError as error:
        print(error)
        return False
    mutants = mutants_of(path.read_text())
    unreached = [mutant for mutant in mutants if mutant.statement_line in trials.unreached_lines]
    reached = [mutant for mutant in mutants if mutant not in unreached]
    passed = trials.survivors([mutant.source for mutant in reached], workers)
    survivors = [mutant for mutant in reached if mutant.source in passed]
    unlisted = [mutant for mutant in survivors if mutant.change not in listed]
    stale = sorted(listed - {mutant.change for mutant in survivors})

    for line in sorted({mutant.statement_line for mutant in unreached}):
        print(f"# {path}:{line}: no test reaches this line")
    for mutant in unlisted:
        print(f"# {path}:{mutant.statement_line}: survived\n{as_entry(mutant.change)}")
    for change in stale:
        print(f"# {list_path}: stale, since no such mutant survives\n{as_entry(change)}")
    print(
        f"{path}: {len(mutants)} mutants, {len(reached) - len(survivors)} killed, "
        f"{len(survivors) - len(unlisted)} equivalent, {len(unlisted)} survived, "
        f"{len(unreached)} not reached",
        flush=True,
    )
    return not (unreached or unlisted or stale)


def as_entry(change):
    fields = [f"{name} = {json.dumps(value)}\n" for name, value in change._asdict().items() if value != 1]
    return "[[equivalent]]\n" + "".join(fields)


sys.exit(main())
