"""The check of commodity certificates, against listing every load."""

import itertools

import numpy as np
import pytest
from folders import LINEAR, STEINER, commodities, lattice, read, roads, write

from liftedfem.verify import Rejected, check_certificate, tightness, verify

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
    # The sinks' potentials rise towards them, so that most of these cases prove something.
    node, first = np.nonzero(begins)
    values += 6 * (first >= sources) * np.isin(node, nodes[sources:])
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
        listed = listed_ratios(problem, arrays, full, COSTS[seed % 4][1])
        expected = max(plain_value(problem, arrays, full), 0) / listed.max()
        positive += expected > 0
        for form in (arrays, commodities(arrays["points"], arrays["cells"], full)):
            found = tightness(problem, form)
            assert (found >= listed * (1 - 1e-14)).all()
            assert found == pytest.approx(listed, rel=1.1e-4, abs=1e-9)
            assert expected * (1 - 1.1e-6) <= check_certificate(problem, form) <= expected
    assert positive


def junction():
    """The triple junction on a lattice. Its two constant pulls prove the optimum, 3/2."""
    points, cells = lattice(4)
    result = roads(
        [[0.5, 1, 1]],
        [[0, 0, 0.5], [1, 0, 0.5]],
        [[0, 3, 1], [3, 1, 0.5], [3, 2, 0.5]],
        COSTS[0][0],
        np.sqrt,
        joints=[[0.5, 0.5]],
    )
    full = points @ [[0, -1, 1], [0, -1, -1]]
    return result | {"bound_method": "calibration", "lower_bound": 1.5}, commodities(
        points, cells, full
    )


def test_the_triple_junction_has_no_gap(tmp_path):
    result, arrays = junction()
    for scale in (1, 1e-300, 1e290):
        verdict = verify(write(tmp_path, result, arrays | {"values": scale * arrays["values"]}))
        assert 1.5 - 1e-10 < verdict.lower_bound < 1.5


def test_inflated_potentials_prove_no_more(tmp_path):
    result, arrays = junction()
    arrays["values"] *= 1.01
    with pytest.raises(Rejected, match=r"exceeds the proven.* reach 1\.01.* times their limit"):
        verify(write(tmp_path, result | {"lower_bound": 1.515}, arrays))


@pytest.mark.parametrize(
    ("name", "place", "value", "cause"),
    [
        ("order", ..., [0, 2, 1], "exceeds the proven"),
        ("order", ..., [1, 0, 2], "sources first"),
        ("order", ..., [0, 1, 1], "not one of the terminals"),
        ("breaks", 3, 1, "miss a terminal"),
        ("breaks", 5, 1, "do not rise"),
        ("breaks", 5, 3, "pass the last terminal"),
        ("starts", 0, 1, "should rise from 0"),
        ("starts", 2, 3, "should rise from 0"),
        ("starts", -1, 74, "should rise from 0"),
        ("values", 7, np.inf, "not all finite"),
    ],
)
def test_wrong_columns_are_rejected(tmp_path, name, place, value, cause):
    result, arrays = junction()
    arrays[name][place] = value
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, result, arrays))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"values": np.zeros(76)}, "each break needs one value"),
        ({"values": np.zeros((75, 1)), "breaks": np.zeros((75, 1), int)}, "each break needs"),
        ({"starts": np.array([0, 75])}, "an entry per point"),
        ({"order": np.arange(3.0)}, "should be integers"),
        ({"kind": "potions"}, "'potions' is unknown"),
        ({"format": 1}, "unknown format"),
        ({"weights": np.ones(32)}, "unknown key 'weights'"),
    ],
)
def test_wrong_arrays_are_rejected(tmp_path, change, cause):
    result, arrays = junction()
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, result, arrays | change))


@pytest.mark.parametrize("angle", [0.02, np.pi / 16, np.pi / 8, 0.777, 4.0])
def test_one_load_in_one_cell_is_found_between_the_sampled_directions(tmp_path, angle):
    """Near the source, one sink's potential is 10⁻⁴ too steep. All other loads are in bounds."""
    along = np.array([np.cos(angle), np.sin(angle)])
    across = along[::-1] * [-1, 1]
    points = np.array([0 * along, along, across, -along - across, -2 * along + across])
    cells = [[0, 1, 2], [0, 2, 3], [0, 3, 1], [3, 2, 4]]
    sinks = [[*points[1], 1], [*points[2], 1]]
    result = roads([[0, 0, 2]], sinks, [[0, 1, 1], [0, 2, 1]], LINEAR, np.abs)
    result |= {"bound_method": "calibration", "lower_bound": 2.0}
    full = np.column_stack([0 * points[:, 0], points @ along, points @ across])
    assert verify(write(tmp_path, result, commodities(points, cells, full))).gap < 1e-10
    full[4, 1] -= 2e-4
    arrays = commodities(points, cells, full)
    with pytest.raises(Rejected, match=r"reach 1\.0001.* in cell 3"):
        verify(write(tmp_path, result, arrays))


def test_ranks_agree_on_the_worst_cell_of_any_of_them():
    result, arrays = junction()
    arrays["values"][4] += 0.1
    seen = []
    for rank in range(40):
        check_certificate(
            result["problem"], arrays, share=(rank, 40), largest=lambda x: seen.append(x) or x
        )
    shared = check_certificate(
        result["problem"], arrays, share=(39, 40), largest=lambda _: max(seen)
    )
    assert shared == pytest.approx(check_certificate(result["problem"], arrays), rel=2e-6)
    assert 0 < shared < 1.4


def test_a_light_terminal_among_heavy_ones_keeps_its_mass():
    """As a difference of two running sums in double precision, it would lose five digits."""
    points, cells = lattice(1)
    for light in (1.1e-11, 1.2e-11, 1.3e-11):
        sinks = [[1, 0, 1], [0, 1, light]]
        problem = {"cost": STEINER, "sources": [[0, 0, 1 + light]], "sinks": sinks}
        arrays = commodities(points, cells, points[:, 1:] * [0, 0, 1 / light])
        field = read(problem, arrays)
        assert field.scale * field.sharp_ratios(np.arange(2), 9) == pytest.approx(1, rel=1e-10)


def test_a_capacity_beyond_the_demand_changes_nothing():
    points, cells = lattice(1)
    arrays = commodities(points, cells, points[:, :1] * [0, 0, 1] + [1, 0, 0])
    for capacity in (1, 5):
        sources = [[0, 0, capacity], [0, 1, 0.5]]
        problem = {"cost": STEINER, "sources": sources, "sinks": [[1, 0, 1]], "supply": "capacity"}
        assert read(problem, arrays).value == pytest.approx(0, abs=1e-11)
        assert read(problem, arrays).measure.total == 1


def catalogue(capacities, prices):
    return {"kind": "catalogue", "capacities": list(capacities), "prices": list(prices)}


def side_loads(masses, f):
    """The corners of the set of amounts with the total f, which have at most one partial share."""
    for chosen, k in itertools.product(np.ndindex((2,) * len(masses)), range(len(masses))):
        load = masses * chosen
        load[k] += f - load.sum()
        if chosen[k] and -1e-14 <= load[k] <= masses[k] + 1e-14:
            yield load


def listed_pipe_ratios(problem, arrays, full):
    """Per cell the largest ratio of the corners of each size's loads."""
    given, taken = (np.array(problem[side])[:, 2] for side in ("sources", "sinks"))
    sides, corners, ratios = (given.clip(max=taken.sum()), taken), arrays["cells"], []
    edges = arrays["points"][corners[:, 1:]] - arrays["points"][corners[:, :1]]
    gradients = np.linalg.solve(edges, full[corners[:, 1:]] - full[corners[:, :1]])
    sums = [side @ chosen for side in sides for chosen in np.ndindex((2,) * len(side))]
    for capacity, price in zip(*list(problem["cost"].values())[1:], strict=True):
        for f in np.unique(np.minimum(sums, capacity * (1 + 1e-9))):
            for load in itertools.product(*(side_loads(side, f) for side in sides)):
                ratios.append(np.linalg.norm(gradients @ np.concatenate(load), axis=1) / price)
    return np.max(ratios, axis=0)


@pytest.mark.parametrize(("sources", "sinks"), [(1, 1), (1, 4), (3, 1), (2, 3)])
def test_the_check_of_sizes_agrees_with_listing_their_loads(sources, sinks):
    for seed in range(6):
        problem, arrays, full = ragged_case(seed, sources, sinks, capacity=seed % 2)
        random, total = np.random.default_rng(seed), np.sum(problem["sinks"], axis=0)[2]
        problem["cost"] = catalogue(total * random.uniform(0.05, 1.2, 3), random.uniform(1, 2, 3))
        listed, found = listed_pipe_ratios(problem, arrays, full), tightness(problem, arrays)
        assert (found >= listed * (1 - 1e-14)).all()
        assert found == pytest.approx(listed, rel=1.1e-4, abs=1e-9)
        expected = max(plain_value(problem, arrays, full), 0) / listed.max()
        assert expected * (1 - 1.1e-6) <= check_certificate(problem, arrays) <= expected


def along_x(slopes, rent=0.0):
    """A certificate on the unit square, in which each sink's potential rises evenly with x."""
    points, cells = lattice(1)
    shifts = np.append(rent, np.full(len(slopes), -rent))
    return commodities(points, cells, points[:, :1] * [0, *slopes] + shifts * (points[:, :1] == 0))


@pytest.mark.parametrize(
    ("mass", "cost", "bound"),
    [
        (6, catalogue([2], [1]), 3 / (1 + 1e-9)),  # Three pipes lie side by side.
        (2 + 1e-9, catalogue([2], [1]), 1),  # One still holds this.
        (3, catalogue([2, 3], [1, 5]), 1.5 / (1 + 1e-9)),  # A small size limits a part of a sink.
        (1, catalogue([9, 2], [1, 5]), 1),  # A large size may be the cheaper one.
    ],
)
def test_each_size_limits_the_loads_that_it_holds(mass, cost, bound):
    problem = {"cost": cost, "sources": [[0, 0, mass]], "sinks": [[1, 0, mass]]}
    assert bound * (1 - 1e-11) < check_certificate(problem, along_x([1])) < bound


@pytest.mark.parametrize("scale", [1, 1e-9, 3e7])
@pytest.mark.parametrize(
    ("revenues", "bound"), [([0.25, None], 2.25), ([5, 0.5], 1.5), ([0, 0], 0), ([1e300, 9], 3)]
)
def test_a_sink_counts_no_more_than_its_revenue_at_any_scale(revenues, bound, scale):
    sinks = [[1, 0, 1], [1, 1, 2]]
    problem = {"cost": LINEAR, "sources": [[0, 0, 3]], "sinks": sinks, "revenues": revenues}
    for order in ([0, 1, 2], [0, 2, 1]):
        arrays = along_x([scale, scale]) | {"order": np.array(order)}
        assert bound - 1e-10 < check_certificate(problem, arrays) <= bound


def test_a_scarce_source_earns_a_rent_from_optional_sinks():
    """It serves one of two sinks, and the other's revenue is forgone. No rent may be negative."""
    sinks = [[1, 0, 1], [1, 1, 1]]
    problem = {"cost": LINEAR, "sources": [[0, 0, 1]], "sinks": sinks, "revenues": [5, 5]}
    assert 6 - 1e-9 < check_certificate(problem, along_x([1, 1], rent=4)) < 6
    problem |= {"sources": [[0, 0, 2]], "revenues": [0.5, 0.5]}
    assert check_certificate(problem, along_x([1, 1], rent=-4)) <= 1


def test_a_claim_with_revenues_is_confirmed_to_the_last_digits(tmp_path):
    result, arrays = junction()
    result["problem"]["revenues"] = [9, None]
    result |= {"format": 3, "served": [True, True], "forgone": 0.0}
    assert 1.5 - 1e-10 < verify(write(tmp_path, result, arrays)).lower_bound < 1.5
    result["problem"]["revenues"] = [0.7, None]
    with pytest.raises(Rejected, match="exceeds the proven"):
        verify(write(tmp_path, result, arrays))


def test_on_ground_a_terminal_may_take_its_twins_node_and_pays_the_way():
    points, cells = lattice(1)
    arrays = commodities(points, cells, points[:, :1] * [0, 1, 1])
    problem = {"cost": LINEAR, "sources": [[0, 0, 2]], "sinks": [[1, 0, 1], [1 - 1e-10, 0, 1]]}
    square = [[0, 0], [1, 0], [1, 1], [0, 1]]
    problem |= {"domain": square, "regions": [{"polygon": square, "weight": 3}]}
    problem["sinks"][1][1] = 1e-10
    assert 6 - 1e-8 < check_certificate(problem, arrays) < 6 - 3e-10
