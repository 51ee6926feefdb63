"""The dynamic programme over the hull's order."""

import numpy as np
import pytest

import liftedfem as lf
from liftedfem.model.units import UnitProblem
from liftedfem.network.forest import Forests
from liftedfem.network.moves import NOWHERE, Team
from liftedfem.network.ordered import best_round_hull


@pytest.mark.parametrize("seed", range(3))
def test_a_near_tie_is_not_lost_to_the_trees_whose_branch_points_are_known(seed):
    """At this α one trunk costs 1.652769, and two cost 1.655256."""

    def polished(alpha, known):
        unit = UnitProblem(lf.examples.sixteen_to_sixteen(lf.Branched(alpha)))
        forests, random = Forests(unit), np.random.default_rng(seed)
        trees = best_round_hull(forests, unit.masses, known, NOWHERE, random, Team())
        for tree in trees:
            assert tree.outflow == pytest.approx(np.pad(unit.masses, (0, len(tree.points) - 32)))
        networks = [forests.network(forests.relaxed(forests.of_flow(tree))) for tree in trees]
        return min(networks, key=lambda network: network.cost(unit.tau))

    two_trunks = polished(0.7, NOWHERE)
    assert two_trunks.masses.max() == pytest.approx(0.5)
    assert polished(0.66, two_trunks.points).masses.max() == pytest.approx(1)
