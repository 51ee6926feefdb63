"""A run that is stopped, in whatever way, loses at most one round."""

import random
import re
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest
from commands import PATIENCE, command, line, stored

from liftedfem.verify import verify

RUN = ("demo", "four-to-four", "--cost", "branched:0.5", "--resolution", 64, "--gap", 1e-3)
OPTIMUM = 0.8 * 2**0.5
HANGUP = "import signal\nsignal.signal(signal.SIGHUP, signal.{})"


@contextmanager
def running(*args, until=" s] ", **options):
    """The command, once a line of its progress has the given text."""
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(line(*args, **options), text=True, **pipes) as run:
        try:
            assert any(until in progress for progress in run.stderr)
            yield run
        finally:
            run.kill()


def assert_finishes(folder, **options):
    run = command(*RUN, "--resume", "--out", folder, **options)
    assert run.returncode == 0, run.stderr
    assert stored(folder)["cost"] == pytest.approx(OPTIMUM, rel=1e-9)
    assert stored(folder)["status"] == "gap_reached"
    verify(folder)
    return run


@pytest.mark.parametrize(
    ("ranks", "number", "stage"),
    [
        (1, signal.SIGINT, "lifting"),
        (1, signal.SIGTERM, "certificate"),
        (1, signal.SIGHUP, "lifting"),
        (2, signal.SIGINT, "certificate"),
        (2, signal.SIGTERM, "lifting"),
    ],
)
def test_a_signal_leaves_the_best_result(tmp_path, ranks, number, stage):
    endless = ("--resolution", 1024) if stage == "lifting" else ("--resolution", 16, "--gap", 1e-10)
    options = {"ranks": ranks, "until": stage, "before": HANGUP.format("SIG_DFL")}
    with running(*RUN, *endless, "--out", tmp_path, **options) as run:
        run.send_signal(number)
        run.communicate(timeout=PATIENCE)
    assert (run.returncode, stored(tmp_path)["status"]) == (130, "interrupted")
    assert 0 < stored(tmp_path)["lower_bound"] <= OPTIMUM <= stored(tmp_path)["cost"] + 1e-12
    assert (tmp_path / "network.png").exists()
    verify(tmp_path)


def test_a_signal_while_saving_leaves_a_whole_result(tmp_path):
    """Ctrl-C lets the save finish, and a kill leaves the result before it."""

    def signalled(number, cost):
        interfere = (
            "import signal\n"
            "from liftedfem.io.writing import exports\n"
            "write = exports.write_vtkhdf\n"
            f"exports.write_vtkhdf = lambda *args: (signal.raise_signal({number:d}), write(*args))"
        )
        args = ("demo", "one-to-two", "--cost", cost, "--resolution", 8, "--out", tmp_path)
        return command(*args, before=interfere).returncode

    for number, cost, status in (
        (signal.SIGINT, "branched:0.5", 130),
        (signal.SIGKILL, "steiner", -9),
    ):
        assert signalled(number, cost) == status
        assert stored(tmp_path)["status"] == "gap_reached"
        assert stored(tmp_path)["cost"] == pytest.approx(1.5)
        verify(tmp_path)


def test_a_run_under_nohup_outlives_its_terminal(tmp_path):
    nohup = HANGUP.format("SIG_IGN")
    with running("demo", "one-to-two", "--resolution", 16, "--out", tmp_path, before=nohup) as run:
        run.stderr.close()
        run.send_signal(signal.SIGHUP)
        assert run.wait(PATIENCE) == 0
    assert stored(tmp_path)["status"] == "gap_reached"


def test_a_run_resumes_on_other_numbers_of_ranks(tmp_path):
    """Each run goes on from the one before, and not from the first mesh."""
    first = command(*RUN, "--resolution", 16, "--gap", 1e-2, "--out", tmp_path, ranks=2)
    assert first.returncode == 0, first.stderr
    second = assert_finishes(tmp_path)
    iterations = stored(tmp_path)["lifted"]["iterations"]
    before, after = (re.findall(r"cell size 1/(\d+)", run.stderr) for run in (first, second))
    assert int(before[0]) < int(before[-1]) == int(after[0]) < int(after[-1])
    assert_finishes(tmp_path, ranks=3)
    assert stored(tmp_path)["lifted"]["iterations"] < 1.2 * iterations


def kill_and_resume(folder, moments, seed):
    """Kill the run at random moments of its work, and resume it each time."""
    with running(*RUN, "--out", folder / "whole") as run:
        start = time.monotonic()
        run.communicate(timeout=PATIENCE)
    duration, rng = time.monotonic() - start, random.Random(seed)
    for k in range(moments):
        with running(*RUN, "--out", folder / str(k)):
            time.sleep(duration * (k + rng.random()) / moments)
        assert_finishes(folder / str(k))


def test_a_killed_run_resumes_to_the_same_cost(tmp_path):
    kill_and_resume(tmp_path, 3, seed=0)
