"""The two deadlines, the estimates and the bar, on a fake clock. Safe under MPI."""

import io
import sys

from mpi4py import MPI

import pytest
from clocks import fake_clock

from liftedfem.model.errors import Stopped
from liftedfem.runtime.control import Control
from liftedfem.runtime.ranks import together

COMM = MPI.COMM_WORLD


@pytest.fixture
def clock(monkeypatch):
    return fake_clock(monkeypatch)


def when(clock, question):
    """The first time, in steps of 1/8 s, at which the answer is yes."""
    while not question():
        clock.passes(1 / 8)
    return clock.wall


@pytest.mark.parametrize(
    ("reserve", "extra", "end"),
    [(0, 0, 60), (1, 0, 60), (10, 0, 51.5), (4, 6, 51.5), (0, 99, 46.5)],
)
def test_work_makes_way_for_the_ending(clock, reserve, extra, end):
    control = Control(time_limit=60)
    control.reserve("saving", reserve)
    control.reserve("drawing", extra, extra=True)
    assert when(clock, control.expired) == end
    assert when(clock, control.overdue) + reserve == pytest.approx(66.5, abs=0.13)


def test_work_that_has_ended_does_not_begin_again(clock):
    control = Control(time_limit=60)
    control.reserve("checking", 30)
    when(clock, control.expired_here)
    control.reserve("checking", 0)
    with pytest.raises(Stopped):
        control.check()


def test_the_time_before_the_solve_counts_and_is_not_shared_out(clock):
    control = Control(time_limit=10, spent=4)
    with control.share(0.5):
        assert when(clock, control.expired) == 3
    assert when(clock, control.expired) == 6


def test_a_signal_is_dated_to_the_look_before_it(clock):
    control = Control()
    clock.passes(100)
    assert not control.expired()
    clock.passes(2)
    control.interrupted = COMM.rank == COMM.size - 1
    assert control.expired() and control.reason == "interrupted"
    assert (control.overdue(1), control.overdue(2), control.cut) == (False, True, False)


def test_a_job_is_begun_only_if_it_fits_at_the_measured_pace(clock):
    control = Control(time_limit=100)
    clock.passes(10, load=2)
    assert control.expected("mesh", 5) == 10
    with control.job("mesh", 5):
        clock.passes(30, load=2)
    assert (control.expected("mesh", 1), control.expected("other", 1)) == (6, 2)
    with pytest.raises(Stopped), control.job("mesh", 11):
        pytest.fail("66 s do not fit into 60")
    assert control.cut


def test_insisting_overrides_the_limit_but_not_a_signal(clock):
    control = Control(time_limit=0)
    clock.passes(50)
    with control.insisting():
        control.check()
        assert not control.overdue()
        control.interrupted = True
        assert control.overdue(10)
        with pytest.raises(Stopped):
            control.check()


@pytest.mark.parametrize("failing_step", range(3))
def test_one_rank_can_give_up_shared_work_at_any_point(failing_step):
    def work(gather):
        for step in range(3):
            if step == failing_step and COMM.rank == COMM.size - 1:
                raise Stopped
            if step < 2:
                assert gather(COMM.rank) == list(range(COMM.size))

    with pytest.raises(Stopped):
        together(COMM, work)
    assert together(COMM, lambda gather: sum(gather(1)) + COMM.rank) == COMM.size


def shown(clock, monkeypatch, seconds, terminal, **options):
    """What standard error gets from a stage that lasts so long."""
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    control = Control(progress=lambda line: print(line, file=stream), **options)
    with control.stage("certificate"):
        control.show(0.25, "gap 4 %")
        clock.passes(seconds)
        control.expired()
        control.report("a line")
    return stream.getvalue()


@pytest.mark.parametrize(
    ("terminal", "options", "percent"),
    [(True, {}, 25), (False, {"bar": True}, 25), (True, {"time_limit": 10}, 60)],
)
def test_a_long_stage_has_a_bar_that_leaves_only_the_lines(
    clock, monkeypatch, terminal, options, percent
):
    text = shown(clock, monkeypatch, 6, terminal, **options)
    if COMM.rank:
        assert not text
        return
    assert "certificate, gap 4 %" in text and f"{percent} %" in text
    # What is written after a line's last carriage return stays on the screen.
    assert [line.split("\r")[-1] for line in text.split("\n")] == ["[   6.0 s] a line", ""]


@pytest.mark.parametrize(
    ("seconds", "terminal", "options"), [(1, True, {}), (6, False, {}), (6, True, {"bar": False})]
)
def test_a_short_piped_or_quiet_stage_has_none(clock, monkeypatch, seconds, terminal, options):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    text = shown(clock, monkeypatch, seconds, terminal, **options)
    assert text == ("" if COMM.rank else f"[   {seconds}.0 s] a line\n")
