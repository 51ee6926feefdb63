"""The checks that work in blocks, runs and tiers, against listing everything."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from folders import ROOT, commodities, lattice, read
from scipy.spatial import ConvexHull

from liftedfem.verify.exact import hull_of
from liftedfem.verify.kinds import columns, loads
from liftedfem.verify.kinds.gains import least_gains
from liftedfem.verify.kinds.steps import largest_steps
from liftedfem.verify.sites import barycentric


def ragged(random, nodes, count):
    """The stored columns at random, and all their values (node, terminal)."""
    begins = random.random((nodes, count)) < 0.3
    begins[:, 0] = True
    values = random.uniform(-2, 2, begins.sum())
    starts = np.append(0, begins.sum(axis=1).cumsum())
    stored = {"starts": starts, "breaks": np.nonzero(begins)[1], "values": values}
    return stored, values[begins.cumsum() - 1].reshape(begins.shape)


@pytest.mark.parametrize("rents", [None, 1.0, 1e9])
@pytest.mark.parametrize(("sources", "sinks"), [(1, 9), (9, 1), (7, 8), (16, 5), (21, 13)])
def test_the_least_gains_are_just_below_those_of_all_pairs(sources, sinks, rents, monkeypatch):
    monkeypatch.setattr(columns, "_MOST_MARKS", 100)
    random, count = np.random.default_rng(sources), sources + sinks
    stored, full = ragged(random, 10, count)
    corners = random.integers(10, size=(count, 3))
    shares = barycentric(random.normal(size=(count, 3, 2)))
    rents = rents and rents * random.normal(size=sources)
    found = least_gains(columns.read_columns(stored, 10, sources, count), corners, shares, rents)

    exact = np.vectorize(Fraction, [object])
    v = (exact(shares)[..., None] * exact(full[corners])).sum(axis=1)
    i, j, own = slice(sources), slice(sources, None), v.diagonal()
    wanted = own[i] if rents is None else exact(rents)
    gains = (own[j] + v[j, i].T - v[i, j] + (wanted - own[i])[:, None]).min(axis=0)
    assert (exact(found[0]) < gains).all()
    assert (exact(found[1]) > wanted).all()
    assert found[0] == pytest.approx(gains.astype(float), rel=1e-13, abs=1e-13)


@pytest.mark.parametrize("sources", [1, 4])
def test_cells_have_the_same_ratios_alone_as_in_blocks_and_on_other_ranks(sources):
    random, (points, cells) = np.random.default_rng(sources), lattice(5)
    sinks = np.column_stack([points[10:22], np.full(12, 1 / 12)])
    problem = {
        "cost": ROOT,
        "sources": [[*x, 1 / sources] for x in points[:sources]],
        "sinks": sinks,
    }
    stored, full = ragged(random, len(points), sources + 12)
    full[::2, :sources] = 0
    field = read(problem, commodities(points, cells, full) | (stored if sources == 1 else {}))
    some = np.arange(0, len(cells), 7)
    alone = np.concatenate([field.ratios(cell) for cell in some[:, None]])
    assert field.ratios(np.arange(len(cells)))[some] == pytest.approx(alone, rel=1e-12)
    sent = pickle.loads(pickle.dumps(field.piece(some).detached()))
    assert len(sent.columns.values) < len(field.columns.values)
    assert sent.ratios(field.measure, None) == pytest.approx(alone, rel=1e-12)


def test_a_lone_source_limits_the_loads_if_it_cannot_serve_all():
    points, cells = lattice(1)
    problem = {"cost": ROOT, "sources": [[0, 0, 1]], "sinks": [[1, 0, 2], [1, 1, 2]]}
    field = read(
        problem | {"revenues": [9, 9]}, commodities(points, cells, points[:, :1] * [0, 1, 1])
    )
    assert field.tightness(slice(None)) == pytest.approx(1, rel=2e-4)


def test_keys_that_differ_in_their_last_digits_are_sorted_exactly():
    keys = 1 + np.finfo(float).eps * np.random.default_rng(0).integers(40, size=(30, 20))
    falling, negatives = loads._falling(keys, -keys)
    assert np.array_equal(falling.T, np.sort(keys)[:, ::-1])
    assert np.array_equal(negatives, -falling)


@pytest.mark.parametrize("count", [2, 3, 37, 100, 149, 256])
def test_the_largest_steps_are_those_of_all_pairs_of_samples(count):
    random = np.random.default_rng(count)
    values = random.normal(size=(2, 60, count)).cumsum(axis=2)
    values -= values[..., -1:] * np.arange(count) / count
    # In some cells the only large step is between two samples that lie nearly opposite.
    for cell, first in enumerate(random.integers(count, size=40)):
        values[0, cell, [first, (first + count // 2 - cell % 2) % count]] += -500, 500
    apart = np.abs(np.subtract.outer(*[np.arange(count)] * 2))
    for power in (0.02, 0.6):
        prices = np.arange(1, count // 2 + 1) ** power
        limits = np.append(np.inf, prices)[np.minimum(apart, count - apart)]
        listed = (np.hypot(*(values[..., None] - values[:, :, None])) / limits).max(axis=(1, 2))
        assert largest_steps(values, prices, np.zeros(60)) == pytest.approx(listed, rel=1e-13)


def test_sifting_keeps_every_corner_of_a_hull():
    points = np.random.default_rng(0).normal(size=(3000, 2))
    assert sorted(hull_of(points).tolist()) == sorted(points[ConvexHull(points).vertices].tolist())
    assert len(hull_of(np.arange(500.0)[:, None] * [1, 2])) == 2
