"""Weaken the verifier in one place at a time, and list the weakenings that no test notices.

    ./run python tests/verify/mutation.py               # all of liftedfem/verify
    ./run python tests/verify/mutation.py mesh kinds/levels   # some of its files
    ./run python tests/verify/mutation.py --since HEAD~3      # the lines that are new since then

The tests run once to learn which lines each reaches. For each mutant a child process then swaps
the code in memory, and runs the tests that reach the changed line until one fails. No file is
changed. The exit status is 1 if a mutant survives that `weakenings.HARMLESS` does not explain.
"""

import argparse
import gc
import os
import resource
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from types import CodeType, FunctionType

import pytest
from weakenings import HARMLESS, mutants

from liftedfem import verify

PACKAGE = Path(verify.__file__).parent
SLOWER, BYTES = 20, 2 * 2**30
"""A test that takes this many times as long, or this much memory, has noticed an endless loop."""


class MutationRun:
    """A pytest plugin that takes over the loop over tests."""

    def __init__(self, paths, old_lines):
        self.paths, self.old_lines, self.survivors, self.counts = paths, old_lines, [], Counter()

    def pytest_runtestloop(self, session):
        traces = {item: trace(item) for item in session.items}
        if session.testsfailed or not traces:
            raise SystemExit("The tests have to pass before anything is weakened.")
        for path in self.paths:
            file, source = path.relative_to(PACKAGE).as_posix(), path.read_text().splitlines()
            for mutant in mutants(path, file):
                if {source[line - 1].strip() for line in mutant.lines} <= self.old_lines:
                    continue
                lines = {(str(path), line) for line in mutant.lines}
                # Tests in which this very line rejects come first, and then the quick ones.
                ranked = {
                    item: (not lines & raised, seconds)
                    for item, (reached, raised, seconds) in traces.items()
                    if lines & reached
                }
                name = f"{file}: {mutant.change}"
                if not survives(
                    path, mutant, {item: ranked[item][1] for item in sorted(ranked, key=ranked.get)}
                ):
                    self.counts["noticed"] += 1
                elif name in HARMLESS:
                    self.counts["harmless"] += 1
                else:
                    self.survivors.append(f"{file}:{mutant.lines[0]}: {mutant.change}")
        return True


def passes(item):
    item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
    return not item.session.testsfailed


def trace(item):
    """The verifier's lines that a test reaches, those that raise in it, and its CPU time."""
    reached, raised, start = set(), set(), time.process_time()

    def follow(frame, event, _):
        if not frame.f_code.co_filename.startswith(str(PACKAGE)):
            return None
        lines = raised if event == "exception" else reached
        lines.add((frame.f_code.co_filename, frame.f_lineno))
        return follow

    sys.settrace(follow)
    try:
        passes(item)
    finally:
        sys.settrace(None)
    return reached, raised, time.process_time() - start


def survives(path, mutant, tests):
    """Whether all these tests, given with their CPU times, pass with the mutant."""
    codes = dict(functions_in(compile(mutant.tree, str(path), "exec")))
    functions = [
        f
        for f in gc.get_objects()
        if type(f) is FunctionType and f.__code__.co_filename == str(path)
    ]
    if (child := os.fork()) == 0:
        try:
            resource.setrlimit(resource.RLIMIT_DATA, (BYTES, BYTES))
            for function in functions:
                code = function.__code__
                if "<locals>" not in function.__qualname__:
                    function.__code__ = codes[code.co_name, code.co_firstlineno]
            for item, seconds in tests.items():
                signal.setitimer(signal.ITIMER_PROF, 2 + SLOWER * seconds)
                if not passes(item):
                    os._exit(1)
            os._exit(0)
        finally:
            os._exit(2)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status not in (0, 1, -signal.SIGPROF):
        raise SystemExit(f"The mutant could not be run: {path.name}: {mutant.change}")
    return status == 0


def functions_in(code):
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield (inner.co_name, inner.co_firstlineno), inner
            yield from functions_in(inner)


def lines_at(commit):
    """The verifier's lines at a commit, whichever files they were in."""
    command = ["git", "grep", "-h", "", commit, "--", "."]
    found = subprocess.run(command, cwd=PACKAGE, capture_output=True, text=True, check=True)
    return {line.strip() for line in found.stdout.splitlines()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--since", type=lines_at, default=set(), metavar="COMMIT")
    parser.add_argument("--tests", default="test", metavar="WORD", help="only tests with this word")
    options = parser.parse_args()
    paths = [PACKAGE / f"{name}.py" for name in options.names] or sorted(PACKAGE.rglob("*.py"))
    run = MutationRun(paths, options.since)
    quiet = ["-p", "no:terminal", "-p", "no:cacheprovider", "--assert=plain"]
    # The random folders are left out: each check needs a test that is aimed at it.
    chosen = f"({options.tests}) and not random_folders and not random_sites"
    status = pytest.main([str(Path(__file__).parent), "-k", chosen, *quiet], [run])
    print(*run.survivors, sep="\n")
    print(
        f"{run.counts.total() + len(run.survivors)} mutants: {run.counts['noticed']} noticed, "
        f"{run.counts['harmless']} harmless, {len(run.survivors)} unexplained"
    )
    return 1 if status or run.survivors else 0


if __name__ == "__main__":
    sys.exit(main())
