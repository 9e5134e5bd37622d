"""`make mutants` on a small project of its own, to see that it can fail."""

import os
import subprocess
import sys
from pathlib import Path

SOURCE = "def is_high(power_kw):\n    return power_kw > 0\n"
WEAK_TEST = "def test_it():\n    assert is_high(1) and not is_high(-1)\n"
STRONG_TEST = "def test_it():\n    assert is_high(1) and not is_high(0)\n"
ENTRY = '[[equivalent]]\nscope = "is_high"\nwas = "return power_kw > 0"\nnow = "return power_kw >= 0"\n'
REASON = 'why = "Never zero."\n'
MODULES = {
    "killed": (SOURCE, STRONG_TEST, ""),
    "listed": (SOURCE, WEAK_TEST, ENTRY + REASON),
    "no_reason": (SOURCE, WEAK_TEST, ENTRY),
    "stale": (SOURCE, STRONG_TEST, ENTRY + REASON),
    "survivor": (SOURCE, WEAK_TEST, ""),
    "unreached": (SOURCE, "def test_it():\n    assert is_high\n", ""),
    "wrong_test": (SOURCE, "def test_it():\n    assert is_high(0)\n", ""),
}


def test_only_mutants_that_are_killed_or_listed_with_a_reason_pass(tmp_path):
    files = {"hil_controller/__init__.py": ""}
    for name, (source, test, listed) in MODULES.items():
        files[f"hil_controller/safety/{name}.py"] = source
        files[f"tests/safety/test_{name}.py"] = f"from hil_controller.safety.{name} import is_high\n{test}"
        files[f"tests/mutants/modules/{name}.toml"] = listed
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    done = subprocess.run(
        [sys.executable, "-m", "tests.mutants", "--workers", "1"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])},
        capture_output=True,
        text=True,
    )
    assert done.stdout.endswith("FAILED: no_reason, stale, survivor, unreached, wrong_test\n"), done.stderr
    assert done.returncode == 1
    assert f"survivor.py:2: survived\n{ENTRY}" in done.stdout
    assert "unreached.py:2: no test reaches this line" in done.stdout


def test_constants_defaults_properties_and_calls_are_mutated():
    from tests.mutants.changes import mutants_of  # slow, and every worker collects this file

    source = """
LIMIT_KW = 3
@dataclass(frozen=True)
class Watch:
    count: int = 0
    @property
    def is_done(self):
        self.look()
        return self.seen and self.sure
"""
    assert [(mutant.change.scope, mutant.change.now) for mutant in mutants_of(source)] == [
        ("module", "LIMIT_KW = None"),
        ("module", "LIMIT_KW = 4"),
        ("Watch", "count: int = 1"),
        ("Watch.is_done", "pass"),
        ("Watch.is_done", "return self.seen or self.sure"),
        ("Watch.is_done", "return self.seen"),
        ("Watch.is_done", "return self.sure"),
    ]
