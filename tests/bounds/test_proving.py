"""What the last stage survives, and what every kind of certificate offers. Safe under MPI."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from mixed import searched

import liftedfem as lf
from liftedfem.bounds.certificate import Certificate
from liftedfem.bounds.stage import prove
from liftedfem.runtime.control import Control

COMM = MPI.COMM_WORLD
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("place", "calls", "method"),
    [
        ("commodities.kind.rung_mesh", 0, "transport"),
        ("commodities.kind.wavelets", 0, "transport"),
        ("commodities.iterate.project", 5, "transport"),
        ("commodities.kind.columns", 1, "calibration"),
    ],
)
def test_an_error_leaves_a_note_and_the_best_bound_so_far(place, calls, method, monkeypatch):
    module, name = f"liftedfem.bounds.{place}".rsplit(".", 1)
    working, allowed = getattr(pytest.importorskip(module), name), [None] * calls

    def failing(*arguments):
        if not allowed:
            raise FloatingPointError("no\nluck")
        allowed.pop()
        return working(*arguments)

    monkeypatch.setattr(f"{module}.{name}", failing)
    networks = searched(lf.examples.scattered(sinks=20))
    proof = prove(networks.unit, networks, 1e-4, Control())
    assert (proof.status, proof.method) == ("stalled", method)
    assert proof.lower > (0.95 if method == "calibration" else 0.1) * proof.upper
    assert "(FloatingPointError: no luck)." in proof.notes[0]


@pytest.mark.skipif(COMM.size == 1, reason="needs a rank that does not fail")
def test_an_error_of_one_rank_alone_is_raised(monkeypatch):
    from liftedfem.bounds import stage

    monkeypatch.setattr(stage, "_PATIENCE", 0.05)
    if (meeting := COMM.Dup()).rank == 0:
        with pytest.raises(KeyError), stage._surviving(None, meeting, ""):
            raise KeyError
    COMM.Barrier()
    if meeting.rank:
        meeting.Ibarrier().Wait()


@pytest.mark.parametrize("angle", [0, 0.7])
def test_a_hairline_corridor_is_proven(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    walls = [[(2, low), (3, low), (3, high), (2, high)] for low, high in ((-9, 0), (1e-10, 9))]
    source, sink = np.column_stack([[(0, -1.5), (5, 1.5)] @ turn, [1, 1]])
    result = lf.solve(lf.Problem([source], [sink], lf.Steiner(), obstacles=walls @ turn), gap=0.02)
    assert 0.98 * 6 < result.lower_bound <= 6


@pytest.mark.parametrize("digits", [1, 20])
@pytest.mark.parametrize("x", [60, 100.1])
def test_terminals_last_digits_apart_are_proven_on_ground(digits, x):
    origin = np.array([5e5, 5.4e6])
    first = origin + np.array([x, 45.1])
    sinks = [(*first, 1), (first[0], first[1] + digits * np.spacing(first[1]), 1)]
    house = origin + np.array([(30, 30), (60, 30), (60, 60), (30, 60)])
    result = lf.solve(lf.Problem([(*origin, 2)], sinks, lf.Steiner(), obstacles=[house]), gap=0.02)
    shortest = np.hypot(60, 30) + np.hypot(x - 60, 15.1)
    assert 0.98 * shortest < result.lower_bound <= shortest


def stored(name):
    with np.load(FIXTURES / name / "certificate.npz") as arrays:
        return Certificate.from_arrays(dict(arrays))


@pytest.mark.parametrize("name", ["format1", "commodities", "joined"])
def test_potentials_are_functions(name):
    certificate = stored(name)
    function = certificate.functions().potential(1)
    places = function.function_space.tabulate_dof_coordinates()[:, None, :2]
    nodes = np.abs(places - certificate.points).sum(axis=2).argmin(axis=1)
    assert np.array_equal(function.x.array, certificate.potential(1)[nodes])
    assert np.ptp(certificate.potential(1)) > 0


@pytest.mark.parametrize("name", ["sheets", "whole_sheets", "joined"])
def test_sheets_are_functions(name):
    certificate = stored(name)
    samples, fields = int(certificate.samples), certificate.functions(MPI.COMM_SELF)
    function = fields.sheet(3 * certificate.period / samples)
    centres = function.function_space.tabulate_dof_coordinates()[:, None, :2]
    cells = np.abs(centres - certificate.points[certificate.cells].mean(axis=1)).sum(2).argmin(1)
    expected = np.fft.irfft(certificate.fields, 2 * samples, axis=1, norm="forward")[cells, 6]
    assert function.x.array == pytest.approx(expected.ravel(), abs=1e-6)
    with pytest.raises(lf.InputError, match="has no flux"):
        fields.flux()
