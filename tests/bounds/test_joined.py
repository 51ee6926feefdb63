"""The joined bound, against enumeration and where neither of its parts is tight."""

from unittest import mock

import numpy as np
import pytest
from enumeration import optimum
from mixed import COSTS, mixed_problem, searched, sheets_bound

import liftedfem as lf
from liftedfem.bounds import choice, stage
from liftedfem.bounds.joined import Joined, kind
from liftedfem.runtime.control import Control


@pytest.mark.parametrize("seed", range(len(COSTS)))
def test_the_bound_is_below_the_enumerated_optimum(seed):
    problem = mixed_problem(seed, most=5)
    least = optimum(problem.points, problem.masses, problem.cost)
    with mock.patch.multiple(kind, _MODES=16, _SAMPLES=64):
        assert 0.6 * least < sheets_bound(problem, Joined) <= least * (1 + 1e-9)


def test_it_closes_a_gap_that_both_of_its_parts_leave(monkeypatch):
    rows = np.array([(x, y, 5 - (x + y + 1) % 2) for x in range(3) for y in range(3)], float)
    networks = searched(lf.Problem(rows[::2], rows[1::2], lf.Branched(0.5)))
    gaps = {}
    for name in ("sheets", "commodities", "joined"):
        monkeypatch.setattr(
            stage, "candidates", lambda proof, name=name: [choice._made(proof, name)]
        )
        proof = stage.prove(networks.unit, networks, 0.01, Control())
        gaps[name] = 1 - proof.lower / proof.upper
        assert proof.lower_bound == pytest.approx(proof.history[-2][1], rel=1e-4)
    assert 0 < gaps["joined"] <= 0.01 < 0.03 < min(gaps["sheets"], gaps["commodities"])
