"""The check of sheets certificates, against closed forms and the theorem written out plainly."""

import numpy as np
import pytest
from folders import EPS, LINEAR, ROOT, STEINER, lattice, read, roads, write

from liftedfem.verify import Rejected, check_certificate, tightness, verify

POINTS, CELLS = lattice(2)


def shifts_along(cells, *paths):
    """The shifts of counter-clockwise cells, for pairs of a list of nodes and the mass on it."""
    flow = np.zeros((cells.max() + 1,) * 2)
    for nodes, mass in paths:
        flow[nodes[:-1], nodes[1:]] += mass
    return (flow - flow.T)[cells[:, [1, 2, 0]], cells[:, [2, 0, 1]]]


def road(kind="whole_sheets", cost=STEINER, mass=1.0, **changes):
    """One mass from (0, 0) to (0, 1), and the field φ(s) = (0, cos(2πs/T) / 2)."""
    problem = {"cost": cost, "sources": [[0, 0, mass]], "sinks": [[0, 1, mass]]}
    arrays = {
        "kind": kind,
        "points": POINTS.copy(),
        "cells": CELLS,
        "period": 2 * mass,
        "samples": 2 if kind == "whole_sheets" else 256,
        "fields": np.tile([[0, 0], [0, 0.25 + 0j]], (len(CELLS), 1, 1)),
        "shifts": shifts_along(CELLS, ([0, 3, 6], mass)),
    }
    return problem, arrays | changes


def folder(path, arrays, claim):
    """A road of length √2 where 1 would do, so that a false claim is not above the cost."""
    result = roads([[0, 0, 1]], [[0, 1, 1]], [[0, 2, 1], [2, 1, 1]], joints=[(0.5, 0.5)])
    return write(path, result | {"lower_bound": claim, "bound_method": "calibration"}, arrays)


def values(fields, period, places):
    """φ at those s, by plain sums (cell, place, 2)."""
    modes = np.arange(fields.shape[1])
    waves = np.where(modes, 2, 1) * np.exp(2j * np.pi * np.outer(places, modes) / period)
    return np.einsum("sk,ckd->csd", waves, fields).real


def listed_ratios(fields, period, samples, tau):
    first, second = np.triu_indices(samples, 1)
    field = values(fields, period, np.arange(samples) * period / samples)
    distances = np.minimum(second - first, samples - second + first) * period / samples
    return (np.linalg.norm(field[:, first] - field[:, second], axis=2) / tau(distances)).max(axis=1)


def damping(modes, samples):
    """The lemma's factors, with κ in closed form."""
    k, n = np.arange(modes), samples - modes + 2
    angles = np.pi * k / n
    kappa = ((n - k) * np.cos(angles) + np.sin(angles) / np.tan(np.pi / n)) / n
    return np.sinc(k / samples) ** 2 * kappa


def random_fields(seed, cells, modes):
    parts = np.random.default_rng(seed).normal(size=(2, cells, modes, 2))
    return (parts[0] + 1j * parts[1]) / np.arange(1, modes + 1)[:, None] ** (seed % 3)


@pytest.mark.parametrize(("kind", "gap"), [("whole_sheets", 1e-10), ("sheets", 2e-4)])
def test_a_straight_road_is_proven(tmp_path, kind, gap):
    problem, arrays = road(kind)
    assert 1 - gap < check_certificate(problem, arrays) < 1
    assert verify(folder(tmp_path, arrays, 1 - gap)).lower_bound >= 1 - gap


@pytest.mark.parametrize("scale", [1e-300, 1e-204, 1e299])
def test_the_scale_of_the_fields_does_not_matter(scale):
    problem, arrays = road(cost={"kind": "table", "masses": [1.0], "values": [1e120]})
    arrays["fields"] *= scale
    assert 1 - 1e-10 < check_certificate(problem, arrays) / 1e120 < 1


@pytest.mark.parametrize("seed", range(6))
def test_the_ratios_are_those_of_all_pairs(seed):
    cost, tau = [(ROOT, np.sqrt), (STEINER, np.ones_like), (LINEAR, np.abs)][seed // 2]
    fields, samples = random_fields(seed, len(CELLS), 2 + 3 * seed), 71 + seed
    problem, arrays = road("sheets", cost, fields=fields, samples=samples)
    expected = listed_ratios(fields, 2, samples, tau)
    assert tightness(problem, arrays) == pytest.approx(expected, rel=1e-9)


def test_the_worst_cell_is_found_behind_many_others():
    points, cells = lattice(8)
    fields = random_fields(1, len(cells), 3)
    fields[-1] *= 10
    shifts = shifts_along(cells, (np.arange(0, 81, 9), 1))
    mesh = {"points": points, "cells": cells, "shifts": shifts}
    bound = read(*road("sheets", fields=fields, samples=520, **mesh))
    found = bound.scale * bound.sharp_ratios(np.arange(len(cells)), 0).max()
    assert found == pytest.approx(listed_ratios(fields[-1:], 2, 520, np.ones_like)[0], rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_value_is_that_of_the_theorem(seed):
    fields, period = random_fields(seed, len(CELLS), 4), 2.7
    shifts = shifts_along(CELLS, ([0, 4, 7, 6], 1), ([1, 2, 5, 4, 1], 0.37))
    damped = fields * damping(4, 9)[:, None]
    sides = {(c[i - 2], c[i - 1]): (k, shifts[k, i]) for k, c in enumerate(CELLS) for i in range(3)}
    expected = 0
    for (tail, head), (cell, shift) in sides.items():
        side = POINTS[head] - POINTS[tail]
        if (head, tail) not in sides:
            expected += values(damped, period, [-shift])[cell, 0] @ side
        elif tail < head:
            turns = np.exp(2j * np.pi * np.arange(4) * shift / period)
            jumps = damped[cell] @ side - damped[sides[head, tail][0]] @ side * turns
            expected -= np.abs(jumps) @ [1, 2, 2, 2] * (1 + 1e-6)
    # Cells may come in either orientation, and their shifts stay opposite their corners.
    cells = CELLS.copy()
    cells[::3], shifts[::3] = cells[::3, ::-1], shifts[::3, ::-1]
    bound = read(
        *road("sheets", cells=cells, period=period, samples=9, fields=fields, shifts=shifts)
    )
    assert bound.value * bound.unit * bound.scale == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_damping_makes_feasible_samples_feasible_everywhere(seed):
    modes, tau = 2 + seed, [np.sqrt, np.ones_like, np.abs][seed % 3]
    fields = random_fields(seed, 40, modes)
    fields /= listed_ratios(fields, 2, 2 * modes, tau)[:, None, None]
    assert listed_ratios(fields, 2, 101, tau).max() > 1.05
    assert listed_ratios(fields * damping(modes, 2 * modes)[:, None], 2, 101, tau).max() <= 1


def test_a_field_that_is_feasible_only_on_its_samples_is_rejected(tmp_path):
    problem, arrays = road("sheets", period=8 / 3, samples=4)
    arrays["fields"] *= 1 + 1j
    assert tightness(problem, arrays) == pytest.approx(1)
    assert values(arrays["fields"], 8 / 3, [0, 1])[0, :, 1] @ [1, -1] > 1.2
    with pytest.raises(Rejected, match="bound"):
        verify(folder(tmp_path, arrays, 1.01))


def test_fields_that_do_not_match_across_an_edge_are_rejected(tmp_path):
    _, arrays = road()
    arrays["fields"][4] *= 0.9
    with pytest.raises(Rejected, match="bound"):
        verify(folder(tmp_path, arrays, 0.999))


def test_a_mesh_with_a_hole_is_rejected(tmp_path):
    points, cells = lattice(3)
    cells = np.delete(cells, 4, axis=0)
    mesh = {"points": points, "cells": cells, "shifts": shifts_along(cells, ([0, 4, 8, 12], 1))}
    _, arrays = road(fields=road()[1]["fields"][[0] * len(cells)], **mesh)
    with pytest.raises(Rejected, match="hole"):
        verify(folder(tmp_path, arrays, 0.5))


def one_sided():
    shifts = road()[1]["shifts"]
    shifts[0, 1] += 1e-8
    return shifts


@pytest.mark.parametrize(
    ("kind", "changes", "cause"),
    [
        ("sheets", {"shifts": shifts_along(CELLS, ([0, 3], 1))}, "do not carry the masses"),
        ("sheets", {"shifts": shifts_along(CELLS, ([6, 3, 0], 1))}, "do not carry the masses"),
        ("sheets", {"shifts": shifts_along(CELLS, ([0, 3, 6], 1 + 1e-8))}, "do not carry"),
        ("whole_sheets", {"shifts": shifts_along(CELLS, ([0, 3, 6], 2))}, "do not carry"),
        ("sheets", {"shifts": one_sided()}, "different shifts"),
        ("sheets", {"shifts": np.zeros((7, 3))}, "shifts should have the shape"),
        ("sheets", {"shifts": np.full((8, 3), np.nan)}, "not all finite"),
        ("sheets", {"samples": 3}, "too few samples"),
        ("whole_sheets", {"fields": np.zeros((8, 3, 2))}, "too few samples"),
        ("whole_sheets", {"samples": 1, "fields": np.zeros((8, 1, 2))}, "whole number from 2"),
        ("sheets", {"samples": 8.5}, "whole number"),
        ("sheets", {"samples": 2**14 + 1}, "whole number"),
        ("sheets", {"samples": np.array([8, 8])}, "one number"),
        ("sheets", {"period": 0.0}, "not positive"),
        ("sheets", {"period": 2.0**65}, "too long"),
        ("sheets", {"period": 1e-11}, "too close together"),
        ("whole_sheets", {"period": 1e-9}, "too many units"),
        ("whole_sheets", {"period": 4.0}, "not whole multiples"),
        ("sheets", {"fields": np.zeros((8, 2, 2, 1))}, "fields should have the shape"),
        ("sheets", {"fields": np.zeros((8, 2, 3))}, "fields should have the shape"),
        ("sheets", {"fields": np.zeros((8, 0, 2))}, "fields should have the shape"),
        ("sheets", {"fields": np.full((8, 2, 2), complex(0, np.inf))}, "not all finite"),
    ],
)
def test_bad_arrays_are_rejected(tmp_path, kind, changes, cause):
    with pytest.raises(Rejected, match=cause):
        verify(folder(tmp_path, road(kind, **changes)[1], 0.1))


def test_whole_shifts_may_not_leak_the_smallest_unit():
    shifts = shifts_along(CELLS, ([0, 3, 6], 0.5), ([4, 8], 0.5), ([1, 2], 2.0**-30))
    problem, arrays = road(period=2.0**-29, shifts=shifts)
    problem |= {"sources": [[0, 0, 0.5], [0.5, 0.5, 0.5]], "sinks": [[0, 1, 0.5], [1, 1, 0.5]]}
    with pytest.raises(Rejected, match="do not carry"):
        read(problem, arrays)


def test_too_many_pairs_are_refused():
    points, cells = lattice(62)
    mesh = {"points": points, "cells": cells, "shifts": np.zeros(cells.shape)}
    with pytest.raises(Rejected, match="too many pairs"):
        read(*road(samples=2**14, fields=np.zeros((len(cells), 1, 2)), **mesh))


def test_detours_are_paid():
    problem, arrays = road()
    assert read(problem | {"sinks": [[0, 1 - 1e-10, 1]]}, arrays).detours > 0.99e-10
    arrays["points"][3, 0] = 1e-6
    assert read(problem, arrays).detours > 2e-6


def test_masses_that_are_nearly_whole_get_lower_prices():
    problem, arrays = road(cost=LINEAR)
    assert tightness(problem, arrays).min() > 1 + 1.9e-12
    arrays["period"], arrays["shifts"] = 2.2, 1.1 * arrays["shifts"]
    assert check_certificate(problem, arrays) == pytest.approx(0.9)


def test_leaks_are_paid():
    def value(*paths):
        bound = read(*road("sheets", samples=4, shifts=shifts_along(CELLS, *paths)))
        return bound.value * bound.unit * bound.scale

    # The field's slope is π/2, and the corners lie √½ from the centre. A loop of whole periods
    # changes nothing but the rounding.
    price, exact, way = np.pi * 0.5**0.5, damping(2, 4)[1], ([0, 3, 6], 1)
    assert exact - value(way) > 2e-12 * price
    assert exact - value(way, ([1, 2], 9e-10)) > 1.8e-9 * price
    loop = [0, 1, 4, 0], 2.0**20
    sides = 8 * (1 + 0.5**0.5)
    phases, sums = 64 * EPS * 2.0**20 * 0.5 * sides, EPS * 6 * 6 * 2.0**20 * price
    assert exact - value(way, loop) > phases + sums


def test_rounding_is_paid():
    bound = read(*road())
    assert bound.prices[0] * bound.unit < 1 - 4 * EPS
    assert bound.value * bound.unit * bound.scale < 1 - 64 * EPS
    # A constant in the field is worth nothing, but the samples lose digits to it.
    problem, arrays = road()
    arrays["fields"][:, 0] = 2.0**20
    assert tightness(problem, arrays).min() > 1 + 2.0**20 * EPS
