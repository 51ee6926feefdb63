"""Small random problems with several sources and sinks, and a quick sheets bound for them."""

from unittest import mock

import numpy as np

import liftedfem as lf
from liftedfem.bounds.adaptive import AdaptiveLoop
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.sheets import covering
from liftedfem.bounds.sheets.kind import Sheets
from liftedfem.model.units import UnitProblem
from liftedfem.network.stage import Networks
from liftedfem.runtime.control import Control

COSTS = [
    lf.Branched(0.5),
    lf.Branched(0.05),
    lf.Branched(0.9),
    lf.Steiner(),
    lf.UrbanPlanning(4, 0.3),
    lf.Concave(lambda m: np.minimum(30 * m, 0.4 + np.log1p(m))),
    lf.Branched(1),
]


def mixed_problem(seed, most=6):
    """Its cost and its style of masses go round with the seed, and all else is drawn.

    The masses are whole, have irrational ratios, contain a pair that balances exactly, or nearly.
    """
    random = np.random.default_rng(seed)
    count = int(random.integers(4, most + 1))
    signs = np.resize([1, -1], count)
    masses = np.sqrt(random.choice([2, 3, 5, 7, 11, 13], count, replace=False))
    style, free = seed % 4, slice(None)
    if style == 0:
        masses = random.integers(1, 4, count).astype(float)
    elif style > 1:
        masses[1], free = masses[0] * (1 if style == 2 else 1.03), slice(2, None)
    excess = masses @ signs
    masses[free][np.flatnonzero(signs[free] * excess < 0)[:1]] += abs(excess)
    # Sources and sinks alternate round a rough circle, or lie anywhere.
    points = random.random((count, 2))
    if random.random() < 0.4:
        angles = 2 * np.pi * np.arange(count) / count
        points = np.column_stack([np.cos(angles), np.sin(angles)]) * random.uniform(
            0.1, 1, (count, 1)
        )
    rows = np.column_stack([points * 10 ** random.uniform(-2, 3) + random.normal(size=2), masses])
    return lf.Problem(sources=rows[::2], sinks=rows[1::2], cost=COSTS[seed % len(COSTS)])


def searched(problem):
    networks = Networks(UnitProblem(problem), Control())
    networks.search()
    return networks


def crossed(masses=(0.52, 0.48, 0.3, 0.7), alpha=0.6):
    """Two sources and two sinks, one of them well inside the hull."""
    rows = np.column_stack([[(0, 0), (0.55, 0.35), (1, 0), (0.4, 1)], masses])
    return lf.Problem(sources=rows[:2], sinks=rows[2:], cost=lf.Branched(alpha))


def sheets_bound(problem):
    """What the verifier confirms of one round on a coarse mesh, with no regard to any network."""
    networks, control = searched(problem), Control()
    unit = networks.unit
    proof = Proof(unit, networks, 1.0, control)
    with mock.patch.object(covering, "_RAYS", 8):
        loop = AdaptiveLoop(Sheets(proof))
    loop.solve(proof.upper, proof.upper)
    return loop.kind.certificate(loop.best).bound(problem, control.comm)
