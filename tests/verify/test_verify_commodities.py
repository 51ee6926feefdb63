"""The check of commodity certificates, against listing every load."""

import itertools

import numpy as np
import pytest
from test_verify import lattice

from liftedfem.verify import check_certificate, tightness

COSTS = [
    ({"kind": "branched", "alpha": 0.5}, np.sqrt),
    ({"kind": "steiner"}, np.ones_like),
    ({"kind": "branched", "alpha": 1}, lambda m: m),
    ({"kind": "urban", "a": 4, "b": 0.3}, lambda m: np.minimum(4 * m, m + 0.3)),
]


def ragged_case(seed, sources, sinks, capacity=False):
    """A problem on nodes of a lattice, ragged columns at random, and those written out in full."""
    random, count = np.random.default_rng(seed), sources + sinks
    points, cells = lattice(3)
    cells[::2] = cells[::2, ::-1]
    nodes = random.choice(len(points), count, replace=False)
    masses = 10 ** random.uniform(-2, 0, count)
    masses[:sources] *= masses[sources:].sum() / masses[:sources].sum() * (1.6 if capacity else 1)
    terminals = np.column_stack([points[nodes], masses]).tolist()
    problem = {
        "cost": COSTS[seed % 4][0],
        "sources": terminals[:sources],
        "sinks": terminals[sources:],
        "supply": "capacity" if capacity else "exact",
    }
    order = np.append(random.permutation(sources), sources + random.permutation(sinks))
    begins = random.random((len(points), count)) < random.choice([0.2, 0.6])
    begins[:, 0] = True
    values = random.normal(size=begins.sum())
    full = np.empty(begins.shape)
    full[:, order] = values[begins.cumsum() - 1].reshape(begins.shape)
    arrays = {
        "kind": "commodities",
        "points": points,
        "cells": cells,
        "order": order,
        "starts": np.append(0, begins.sum(axis=1).cumsum()),
        "breaks": np.nonzero(begins)[1],
        "values": values,
    }
    return problem, arrays, full


def written_out(arrays, full):
    """The arrays with a group for every terminal at every node."""
    nodes, count = full.shape
    return arrays | {
        "order": np.arange(count),
        "starts": count * np.arange(nodes + 1),
        "breaks": np.tile(np.arange(count), nodes),
        "values": full.ravel(),
    }


def listed_ratios(problem, arrays, full, tau):
    """Per cell the largest ratio of the loads' corners, which have at most one partial share."""
    given, taken = (np.array(problem[side])[:, 2] for side in ("sources", "sinks"))
    masses = np.append(given.clip(max=taken.sum()), taken)
    signs = np.append(np.ones(len(given)), -np.ones(len(taken)))
    loads = []
    for chosen, k in itertools.product(np.ndindex((2,) * len(masses)), range(len(masses))):
        load = masses * chosen
        load[k] -= signs[k] * (signs @ load)
        if 0 <= load[k] <= masses[k] * (1 + 1e-12) and load.sum() > 1e-9:
            loads.append(load)
    loads, corners = np.array(loads), arrays["cells"]
    sides = arrays["points"][corners[:, 1:]] - arrays["points"][corners[:, :1]]
    gradients = np.linalg.solve(sides, full[corners[:, 1:]] - full[corners[:, :1]])
    return (np.linalg.norm(gradients @ loads.T, axis=1) / tau(loads.sum(axis=1) / 2)).max(axis=1)


def plain_value(problem, arrays, full):
    sources, sinks = np.array(problem["sources"]), np.array(problem["sinks"])
    nodes = [(arrays["points"] == row[:2]).all(axis=1).argmax() for row in [*sources, *sinks]]
    v, first = full[nodes].T, range(len(sources))
    rents = np.diag(v)[first]
    rents = rents.clip(0) if problem["supply"] == "capacity" and len(sources) > 1 else rents
    gains = [v[j, j] - max(v[j, i] - v[i, j] for i in first) for j in range(len(first), len(v))]
    return sinks[:, 2] @ gains - sources[:, 2].clip(max=sinks[:, 2].sum()) @ rents


SHAPES = [(1, 1), (1, 6), (5, 1), (2, 4), (3, 3)]


@pytest.mark.parametrize("capacity", [False, True])
@pytest.mark.parametrize(("sources", "sinks"), SHAPES)
def test_the_greedy_check_on_ragged_columns_agrees_with_listing_loads(sources, sinks, capacity):
    positive = 0
    for seed in range(8):
        problem, arrays, full = ragged_case(seed, sources, sinks, capacity)
        if plain_value(problem, arrays, full) < 0:
            arrays["values"], full = -arrays["values"], -full
        listed = listed_ratios(problem, arrays, full, COSTS[seed % 4][1])
        expected = max(plain_value(problem, arrays, full), 0) / listed.max()
        positive += expected > 0
        for form in (arrays, written_out(arrays, full)):
            found = tightness(problem, form)
            assert (found >= listed * (1 - 1e-14)).all()
            assert found == pytest.approx(listed, rel=1.1e-4, abs=1e-9)
            assert expected * (1 - 1.1e-6) <= check_certificate(problem, form) <= expected
    assert positive or capacity
