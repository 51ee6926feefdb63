"""Whole solves along streets, held against enumeration.

LIFTEDFEM_RANDOM_STREETS sets how many random problems are tried.
"""

import itertools
import os

import numpy as np
import pytest
from streets import random_streets, street_optimum

import liftedfem as lf
from liftedfem.verify import verify

COUNT = int(os.environ.get("LIFTEDFEM_RANDOM_STREETS", "25"))


@pytest.mark.parametrize("seed", range(1000, 1000 + COUNT))
def test_the_optimum_lies_between_a_verified_bound_and_the_cost(seed, tmp_path):
    problem, unit = random_streets(seed)
    optimum = street_optimum(problem, unit)
    if np.isinf(optimum):
        with pytest.raises(lf.InputError, match="bottleneck"):
            lf.solve(problem)
        return
    result = lf.solve(problem)
    assert result.lower_bound <= optimum * (1 + 1e-12)
    assert optimum <= result.upper_bound * (1 + 1e-12)
    result.save(tmp_path, plot=False)
    verify(tmp_path)
    loaded = lf.load(tmp_path)
    assert loaded.network.cost(loaded.problem.cost) == pytest.approx(result.cost, rel=1e-12)
    assert (loaded.sizes, loaded.served.tolist()) == (result.sizes, result.served.tolist())


@pytest.mark.parametrize("seed", range(12))
def test_no_group_builds_its_own_network_for_less_than_its_shares(seed):
    problem, unit = random_streets(seed, [[], ["sizes"], ["existing"], ["revenues"]][seed % 4])
    if np.isinf(street_optimum(problem, unit)):
        problem = problem.with_cost(lf.Branched(0.5))
    result = lf.solve(problem)
    shares, sinks = result.shares, range(len(problem.sinks))
    assert shares.sum() >= result.lower_bound * (1 - 1e-9) > 0
    for size in sinks:
        for group in itertools.combinations(sinks, size + 1):
            alone = street_optimum(problem, unit, group)
            assert shares[list(group)].sum() - result.excess <= alone + 1e-9 * result.upper_bound


def test_a_network_of_ones_own_must_follow_the_streets():
    streets = {
        "points": [(0, 0), (1, 1), (1, 0), (0, 2)],
        "edges": [(0, 2), (2, 1), (0, 3), (3, 1)],
    }
    problem = lf.Problem([(0, 0)], [(1, 1, 4)], lf.Branched(0.5), streets=streets)
    judged = lf.certify(problem, [(0, 0), (1, 1), (0, 2)], [(0, 2, 4), (2, 1, 4)])
    assert (judged.cost, judged.lower_bound) == pytest.approx((4 + 8**0.5, 4), rel=1e-3)
    with pytest.raises(lf.InputError, match="is no street"):
        lf.certify(problem, problem.points, [(0, 1, 4)])


def test_a_start_from_before_a_change_leads_to_the_optimum():
    problem, unit = random_streets(3, [])
    start = lf.solve(problem.with_cost(lf.Branched(1))).network
    assert lf.solve(problem, start=start).cost == pytest.approx(street_optimum(problem, unit))
