"""The check of joined certificates, against closed forms and against listing every load."""

import itertools

import numpy as np
import pytest
from folders import EPS, LINEAR, ROOT, STEINER, lattice, read
from test_verify_sheets import CELLS, POINTS, folder, random_fields, road, shifts_along, values

from liftedfem.verify import Rejected, check_certificate, tightness, verify

WIDEST = 1 / np.cos(np.pi / 144)


def shared_road(kind="whole_joined", share=0.6, cost=STEINER, **changes):
    """The road of the sheets, of which the sink's potential proves a share."""
    problem, arrays = road(kind.replace("joined", "sheets"), cost, **changes)
    arrays["fields"] = arrays["fields"] * (1 - share)
    potentials = np.outer(arrays["points"][:, 1], [0, share])
    return problem, arrays | {"kind": kind, "potentials": potentials} | changes


def two_to_two(seed, masses, cost, period, samples):
    """Random fields and potentials, for sources at nodes 0 and 4, and sinks at 6 and 8."""
    a, b, c, d = masses
    problem = {
        "cost": cost,
        "sources": [[0, 0, a], [0.5, 0.5, b]],
        "sinks": [[0, 1, c], [1, 1, d]],
    }
    return problem, {
        "kind": "joined",
        "points": POINTS,
        "cells": CELLS,
        "period": period,
        "samples": samples,
        "fields": random_fields(seed, len(CELLS), 3),
        "shifts": shifts_along(CELLS, ([0, 4], a), ([4, 3, 6], c), ([4, 8], d)),
        "potentials": np.random.default_rng(seed).normal(size=(len(POINTS), 4)) * 3.0 ** (seed % 3),
    }


@pytest.mark.parametrize("kind", ["whole_joined", "joined"])
def test_the_two_parts_prove_a_road_together(tmp_path, kind):
    problem, arrays = shared_road(kind)
    assert 0.994 < check_certificate(problem, arrays) < 1
    assert verify(folder(tmp_path, arrays, 0.994)).lower_bound >= 0.994


def test_parts_that_each_meet_the_limits_do_not_add_up(tmp_path):
    _, arrays = shared_road(share=0.5)
    arrays["fields"], arrays["potentials"] = 2 * arrays["fields"], 2 * arrays["potentials"]
    with pytest.raises(Rejected, match="bound"):
        verify(folder(tmp_path, arrays, 1.001))


@pytest.mark.parametrize("seed", range(6))
def test_the_ratios_are_those_of_all_samples_and_loads(seed):
    cost, tau = [(ROOT, np.sqrt), (STEINER, np.ones_like), (LINEAR, np.abs)][seed // 2]
    samples = 6 + seed % 2
    problem, arrays = two_to_two(seed, (1.1, 1.7, 2.2, 0.6), cost, 0.5 * samples, samples)
    corners = POINTS[CELLS[:, 1:]] - POINTS[CELLS[:, :1]]
    rises = arrays["potentials"][CELLS[:, 1:]] - arrays["potentials"][CELLS[:, :1]]
    gradients, places = np.linalg.solve(corners, rises), 0.5 * np.arange(samples)
    expected = np.zeros(len(CELLS))
    for load in 0.5 * np.array(list(itertools.product(*map(range, (4, 5, 6, 3))))):
        if 0 < (mass := load[:2].sum()) == load[2:].sum():
            here, there = (values(arrays["fields"], 0.5 * samples, places + f) for f in (0, mass))
            lengths = np.linalg.norm(here - there + (gradients @ load)[:, None], axis=2)
            expected = np.maximum(expected, lengths.max(axis=1) / tau(mass))
    excess = tightness(problem, arrays) / expected
    assert 1 <= excess.min() <= excess.max() <= WIDEST * (1 + 1e-9)


def test_the_worst_cell_is_found_behind_many_others():
    points, cells = lattice(8)
    shifts = shifts_along(cells, (np.arange(0, 81, 9), 1))
    mesh = {"points": points, "cells": cells, "shifts": shifts}
    fields = random_fields(1, len(cells), 3)
    fields[-1] *= 10
    bound = read(*shared_road("joined", fields=fields, samples=100, **mesh))
    sharp, last = bound.sharp_ratios(np.arange(len(cells)), 0), bound.ratios(np.array([-1]))
    assert sharp.max() == sharp[-1] == pytest.approx(last[0], rel=1e-12)


def test_the_value_is_the_sum_of_the_two():
    problem, arrays = two_to_two(0, (1.1, 1.7, 2.2, 0.6), ROOT, 3.0, 8)
    at = arrays["potentials"][[0, 4, 6, 8]]
    gains = [at[j, j] - max(at[i, j] - at[j, i] for i in (0, 1)) for j in (2, 3)]
    expected = np.dot([2.2, 0.6], gains) - 1.1 * at[0, 0] - 1.7 * at[1, 1]
    alone = {key: array for key, array in arrays.items() if key != "potentials"}
    joined, sheets = read(problem, arrays), read(problem, alone | {"kind": "sheets"})
    assert (joined.value - sheets.value) * joined.unit * joined.scale == pytest.approx(expected)


def test_mass_that_may_stay_unmoved_earns_nothing():
    problem, arrays = two_to_two(0, (1, 1, 1, 1), ROOT, 3.0, 8)
    arrays["fields"], arrays["potentials"] = 0 * arrays["fields"], np.zeros((9, 4))
    arrays["potentials"][[6, 8], [2, 3]] = 1
    bound = read(problem, arrays)
    assert bound.value * bound.unit * bound.scale < 2 - 1.9e-12


def test_masses_that_are_nearly_whole_get_lower_prices():
    shifts = 1.1 * road()[1]["shifts"]
    problem, arrays = shared_road(cost=LINEAR, period=2.2, shifts=shifts)
    assert check_certificate(problem, arrays) == pytest.approx(0.9 / WIDEST)


def test_a_mass_on_a_sample_may_be_a_last_digit_above_it():
    assert len(read(*shared_road("joined")).prices) == 129


def test_rounding_is_paid():
    problem, arrays = shared_road()
    arrays["fields"][:, 0] = 2.0**20
    assert tightness(problem, arrays).min() > WIDEST * (1 + 2.0**20 * EPS)
    # The source's slope and the sink's cancel in the only load, but their errors need not.
    problem, arrays = shared_road(share=0.5)
    arrays["potentials"] += 2.0**20 * np.outer(POINTS[:, 0], [1, -1])
    assert tightness(problem, arrays).min() > WIDEST * (1 + 2.0**20 * EPS)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"potentials": np.zeros((8, 2))}, "one row per point"),
        ({"potentials": np.zeros((9, 3))}, "2 columns"),
        ({"potentials": np.full((9, 2), 2.0**207)}, "too large beside"),
        ({"period": 2.0**-8}, "too many steps"),
        ({"shifts": np.zeros((8, 3))}, "do not carry the masses"),
    ],
)
def test_bad_arrays_are_rejected(tmp_path, changes, cause):
    with pytest.raises(Rejected, match=cause):
        verify(folder(tmp_path, shared_road("joined", **changes)[1], 0.1))


def test_a_terminal_without_a_sheet_is_rejected():
    problem, arrays = two_to_two(0, (1, 0.01, 1, 0.01), ROOT, 4.0, 4)
    with pytest.raises(Rejected, match="less mass than one sheet"):
        read(problem, arrays | {"kind": "whole_joined"})


def test_too_much_work_is_refused():
    points, cells = lattice(16)
    shifts = shifts_along(cells, (np.arange(0, len(points), 17), 1))
    mesh = {"points": points, "cells": cells, "shifts": shifts}
    with pytest.raises(Rejected, match="too many samples and loads"):
        read(*shared_road(samples=2**14, fields=np.zeros((len(cells), 1, 2)), **mesh))
