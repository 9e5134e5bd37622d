"""Runs a module's tests against each of its mutants, in forked processes. No file is changed."""

import gc
import importlib.machinery
import importlib.util
import os
import signal
import sys
import time
from pathlib import Path

import coverage
import pytest

_PYTEST = ["-q", "--disable-plugin-autoload", "-p", "pytest_asyncio.plugin", "-p", "pytest_timeout"]
_PYTEST += ["-p", "no:cacheprovider", "-p", "no:unraisableexception", "--import-mode=importlib"]


class FailingTestsError(Exception):
    pass


class Trials:
    def __init__(self, path, tests):
        """Runs the tests as they are, which also loads the libraries once for all mutants."""
        self._path, self._tests = path, tests
        _forget_the_project()
        measured = coverage.Coverage(data_file=None, include=[str(path)], config_file=False)
        started_s = time.process_time()
        with measured.collect():
            status = pytest.main([*_PYTEST, *tests], plugins=[_ExamplesOnly()])
        if status != pytest.ExitCode.OK:
            raise FailingTestsError(f"{path}: its tests must pass before it is mutated: {' '.join(tests)}")
        self._cpu_limit_s = 2 + 2 * (time.process_time() - started_s)
        self.unreached_lines = set(measured.analysis2(str(path))[3])
        _forget_the_project()
        gc.freeze()
        if not self.survivors([path.read_text()], workers=1):
            raise FailingTestsError(f"{path}: its tests fail in a forked process, even with no mutation")

    def survivors(self, sources, workers):
        """The sources with which every test passes."""
        waiting, running, passed = list(sources), {}, set()
        while waiting or running:
            if waiting and len(running) < workers:
                source = waiting.pop()
                running[self._start(source)] = source
            else:
                pid, status = os.wait()
                source = running.pop(pid, None)
                if status == 0:
                    passed.add(source)
        return passed

    def _start(self, source):
        if pid := os.fork():
            return pid
        status = 1
        try:
            for stream in (1, 2):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
            # In processor time, so that a busy machine kills no mutant.
            signal.setitimer(signal.ITIMER_PROF, self._cpu_limit_s)
            sys.meta_path.insert(0, _Substitute(self._path, source))
            status = pytest.main(
                [*_PYTEST, "--tb=no", *self._tests], plugins=[_ExamplesOnly(), _FirstFailure()]
            )
        finally:
            os._exit(status)


class _Substitute(importlib.machinery.SourceFileLoader):
    def __init__(self, path, source):
        super().__init__(".".join(path.with_suffix("").parts), str(path.resolve()))
        self._source = source

    def find_spec(self, name, *_):
        if name == self.name:
            return importlib.util.spec_from_file_location(name, self.path, loader=self)
        return None

    def get_code(self, _):
        return compile(self._source, self.path, "exec")


class _ExamplesOnly:
    """What a property test draws changes with the source, so its kills would come and go."""

    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if not hasattr(item.obj, "hypothesis")]


class _FirstFailure:
    def pytest_exception_interact(self):
        os._exit(1)


def _forget_the_project():
    """So that whatever took a name from the mutated module takes it again."""
    packages = {path.name for path in Path().iterdir() if path.is_dir()}
    for name in [name for name in sys.modules if name.split(".")[0] in packages]:
        del sys.modules[name]
