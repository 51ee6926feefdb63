"""The verifier, on folders that are written here by hand."""

import ast
import sys
from pathlib import Path

import numpy as np
import pytest
from folders import ROOT, fine_junction, junction, lattice, on_a_line, two_lines, write

from liftedfem import verify as verifier
from liftedfem.verify import (
    Measure,
    Rejected,
    check_certificate,
    read_calibration,
    tightness,
    verify,
)


@pytest.mark.parametrize(
    "arguments",
    [
        (),
        (3.0, 0.2, {"kind": "branched", "alpha": 0.8}, lambda m: m**0.8),
        (1.0, 2.0, {"kind": "steiner"}, np.ones_like),
        (0.4, 0.6, {"kind": "urban", "a": 5, "b": 0.3}, lambda m: min(5 * m, m + 0.3)),
        (1.0, 1.0, {"kind": "table", "masses": [1, 2], "values": [2, 3]}, lambda m: 1 + m),
    ],
)
def test_the_papers_triple_junction_has_no_gap(tmp_path, arguments):
    result, arrays = junction(*arguments)
    verdict = verify(write(tmp_path, result, arrays))
    assert 0 < verdict.gap < 1e-12
    assert verdict.upper_bound == pytest.approx(result["cost"], rel=1e-14)


def test_orientation_scale_constants_and_unused_points_do_not_matter(tmp_path):
    result, arrays = fine_junction()
    arrays["cells"][::2] = arrays["cells"][::2, ::-1]
    arrays["points"] = np.vstack([arrays["points"], (9, 9)])
    arrays["potentials"] = 7 * np.vstack([arrays["potentials"], (0, 0, 0)]) + (1, 2, -3)
    assert verify(write(tmp_path, result, arrays)).gap < 1e-12


def inflate(result, arrays):
    result["lower_bound"] *= 1 + 1e-8


def perturb(result, arrays):
    arrays["potentials"][12] += (1e-6, -1e-6, 0)


def unbalance(result, arrays):
    arrays["potentials"][:, 0] *= 1.01


def poison(result, arrays):
    arrays["potentials"][12, 0] = np.nan


def punch(result, arrays):
    arrays["cells"] = np.delete(arrays["cells"], 5, axis=0)


def nibble(result, arrays):
    arrays["cells"] = np.delete(arrays["cells"], 1, axis=0)


def hang(result, arrays):
    a, b, c = arrays["cells"][5]
    for key in ("points", "potentials"):
        arrays[key] = np.vstack([arrays[key], arrays[key][[a, b]].mean(axis=0)])
    arrays["cells"] = np.vstack([np.delete(arrays["cells"], 5, axis=0), (a, 25, c), (25, b, c)])


def double(result, arrays):
    arrays["cells"] = np.vstack([arrays["cells"], arrays["cells"] + 25])
    for key in ("points", "potentials"):
        arrays[key] = np.vstack([arrays[key]] * 2)


def fold(result, arrays):
    arrays["points"][12] = 0.9 * arrays["points"][24]


def misnumber(result, arrays):
    arrays["cells"][0, 0] = -1


def pickle(result, arrays):
    arrays["points"] = np.array([{}])


def move_terminal(result, arrays):
    result["problem"]["sinks"][0][0] += 1e-6


def move_mesh(result, arrays):
    arrays["points"] += 1e-6


def anchor(result, arrays):
    """The potentials are worth more at the anchors, but the way there has to be paid for."""
    for key in ("points", "potentials"):
        arrays[key] *= 2
    arrays["anchors"] = 2 * np.array(result["network"]["points"][:3])
    result["lower_bound"] *= 1.001


def leak(result, arrays):
    result["network"]["edges"][1][2] -= 1e-9


def understate(result, arrays):
    result["cost"] *= 1 - 1e-8


def boast(result, arrays):
    perturb(result, arrays)
    result["gap"], result["lower_bound"] = 0.0, 0.9 * result["cost"]


def bend(result, arrays):
    result["problem"]["cost"] = {"kind": "table", "masses": [0.5, 1], "values": [0.4, 1]}


def forget(result, arrays):
    del arrays["cells"]


def update(result, arrays):
    arrays["format"] = 2


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (inflate, "lower bound .* exceeds the proven"),
        (perturb, "potentials reach 1.00000.* times their limit"),
        (unbalance, "do not sum to zero"),
        (poison, "not all finite"),
        (punch, "hole"),
        (nibble, "hole|cover"),
        (hang, "hanging node|hole|overlap"),
        (double, "doubled"),
        (fold, "overlap"),
        (misnumber, "does not exist"),
        (pickle, "damaged"),
        (move_terminal, "terminal has moved"),
        (move_mesh, "terminal has moved"),
        (anchor, "exceeds the proven"),
        (leak, "leaks"),
        (understate, "stated cost"),
        (boast, "stated gap"),
        (bend, "not concave"),
        (forget, "cells.* missing"),
        (update, "format"),
    ],
)
def test_rejects_and_names_the_cause(tmp_path, spoil, cause):
    result, arrays = fine_junction()
    verify(write(tmp_path, result, arrays))
    spoil(result, arrays)
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, result, arrays))


@pytest.mark.parametrize("name", ["result.json", "certificate.npz"])
def test_damaged_files_are_rejected_or_prove_no_more(tmp_path, name):
    result, arrays = fine_junction()
    path = write(tmp_path, result, arrays) / name
    intact, random, rejected = path.read_bytes(), np.random.default_rng(0), 0
    for place in random.integers(len(intact), size=100):
        for damaged in (intact[:place], intact[:place] + random.bytes(1) + intact[place + 1 :]):
            path.write_bytes(damaged)
            try:
                assert verify(tmp_path).lower_bound <= result["cost"]
            except Rejected:
                rejected += 1
    assert rejected > 150
    path.unlink()
    with pytest.raises(Rejected, match=name):
        verify(tmp_path)


def bound(terminals, masses, points, cells, potentials, tau=np.sqrt, lines=(), **more):
    measure = Measure(
        np.reshape(terminals, (-1, 2)), np.array(masses, float), np.reshape(lines, (-1, 5)), tau
    )
    arrays = {"points": points, "cells": cells, "potentials": potentials, **more}
    calibration = read_calibration(measure, arrays)
    return calibration.bound(calibration.ratios(np.arange(len(cells))).max())


def test_a_massless_split_must_be_constant():
    """Two parallel roads of length 1. Stretching the free link between them gains nothing."""
    points, cells = lattice(1)
    x, y = points.T
    terminals, masses = [(0, 0), (1, 0), (0, 1), (1, 1)], [1, 1, -1, -1]
    honest = np.column_stack([-y, -y, y, y]) / 2
    assert bound(terminals, masses, points, cells, honest, np.ones_like) == pytest.approx(1)
    # All splits with mass allow this, and it would be worth more than the two roads.
    greedy = np.column_stack([-x - y, x - y, y - x, x + y]) / 2
    assert bound(terminals, masses, points, cells, greedy) <= 2


def test_an_inner_terminal_joins_every_run():
    """The potentials of the centre and of one corner pull together, and only their sum is steep."""
    points, cells = lattice(2)
    terminals, masses = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5)], [-1, -1, -1, -1, 4]
    for corner in range(4):
        potentials = np.zeros((9, 5))
        potentials[:, [corner, 4]] = points[:, :1]
        potentials[:, [(corner + 1) % 4, (corner + 3) % 4]] = -points[:, :1]
        measure = Measure(np.array(terminals), np.array(masses), np.empty((0, 5)), np.ones_like)
        arrays = {"points": points, "cells": cells, "potentials": potentials}
        calibration = read_calibration(measure, arrays)
        assert calibration.scale * calibration.ratios(np.arange(8)) == pytest.approx(2)


@pytest.mark.parametrize(("method", "value"), [("exact", 10 + 10 * 3**0.5), ("transport", 25)])
def test_bounds_without_a_mesh(tmp_path, method, value):
    verdict = verify(write(tmp_path, on_a_line(method, value)))
    assert value * (1 - 1e-12) < verdict.lower_bound < value
    with pytest.raises(Rejected, match="exceeds"):
        verify(write(tmp_path, on_a_line(method, value * (1 + 1e-8))))


def test_exact_cannot_be_claimed_off_a_line(tmp_path):
    with pytest.raises(Rejected, match="exceeds"):
        verify(write(tmp_path, junction()[0] | {"bound_method": "exact"}))


BETA = 3.0
OPPOSITE_SIDES = [(0, 0, 1, 0, 1), (0, 1, 1, 1, -1)]


def diffuse_cost(mass):
    root = np.sqrt(BETA**2 - mass**2)
    return root * np.arcsinh(mass / root)


def stream(points, s):
    """The stream function of the paper's calibration of the diffuse flux, in the layers s."""
    x, y = points[:, :1], points[:, 1:]
    radius = np.minimum(np.hypot((x - s) / BETA, np.minimum(y, 1 - y)), 0.5)
    return np.where(y <= 0.5, radius, 1 - radius)


def test_the_papers_diffuse_calibration_meets_every_constraint_and_proves_one():
    random = np.random.default_rng(0)
    points, s = random.random((300, 2)), (np.arange(2000) + 0.5) / 2000
    field = np.stack([stream(points + d, s) - stream(points - d, s) for d in 1e-7 * np.eye(2)], -1)
    integrals = np.pad(np.cumsum(field / 2e-7, axis=1), ((0, 0), (1, 0), (0, 0)))[:, ::50] / 2000
    low, high = np.triu_indices(41, 1)
    sizes = np.linalg.norm(integrals[:, high] - integrals[:, low], axis=2)
    assert 0.99 < (sizes / diffuse_cost((high - low) / 40)).max() < 1 + 1e-6
    s = s[::100]
    top, bottom = (np.diag(stream(np.column_stack([s, 0 * s + y]), s)) for y in (1, 0))
    assert np.mean(top - bottom) == pytest.approx(1)


def test_its_interpolants_pass_the_verifier_with_bounds_that_tend_to_one():
    gaps = []
    for layers in (4, 8, 16):
        points, cells = lattice(8 * layers)
        s = (np.arange(16 * layers) + 0.5) / (16 * layers)
        potentials = -np.pad(np.cumsum(stream(points, s), axis=1), ((0, 0), (1, 0)))[:, ::16]
        levels = np.linspace(0, 1, layers + 1)
        value = bound(
            [], [], points, cells, potentials, diffuse_cost, OPPOSITE_SIDES, levels=levels
        )
        gaps.append(1 - value)
    assert 0 < gaps[2] < gaps[1] < gaps[0]
    assert gaps[2] < 0.02


def test_line_measures(tmp_path):
    verdict = verify(write(tmp_path, *two_lines()))
    assert verdict[:2] == pytest.approx((1, 1.125), rel=1e-10)
    unproven = two_lines()[0] | {"bound_method": "transport", "lower_bound": 0.0}
    assert verify(write(tmp_path, unproven)).gap == 1


@pytest.mark.parametrize(
    ("levels", "cause"),
    [
        ([1, 0], "levels do not increase"),
        ([0, 1e-13], "levels do not increase"),
        ([0], "between 2 and 200 levels"),
        (np.arange(201), "between 2 and 200 levels"),
        ([0, 0.9], "exceeds"),
    ],
)
def test_levels_are_checked(tmp_path, levels, cause):
    result, arrays = two_lines()
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, result, arrays | {"levels": levels}))


def test_all_pairs_of_levels_are_compared():
    """Each of two layers alone may have a gradient of 1, but then both together have 2."""
    points, cells = lattice(1)
    potentials, levels = points[:, 1:] * [0, -1, -2], [0, 0.5, 1]
    ends = [(0, 0), (0, 1)], [1, -1]
    for case, lines in [(ends, ()), (([], []), OPPOSITE_SIDES)]:
        found = bound(*case, points, cells, potentials, np.ones_like, lines, levels=levels)
        assert found == pytest.approx(1)


def test_potentials_are_integrated_along_a_line():
    """From two neighbouring sides, the mass moves 1/2 to the right on average."""
    points, cells = lattice(1)
    lines = [(0, 0, 1, 0, 1), (1, 0, 1, 1, -1)]
    found = bound([], [], points, cells, points[:, :1] * [0, -1], np.abs, lines, levels=[0, 1])
    assert found == pytest.approx(0.5)


def test_a_line_must_lie_on_the_boundary_of_the_mesh():
    points, cells = lattice(2)
    points[1, 1] -= 1e-7
    with pytest.raises(Rejected, match="leaves the boundary"):
        bound([], [], points, cells, np.zeros((9, 2)), lines=OPPOSITE_SIDES, levels=[0, 1])


def test_the_splits_follow_the_hull_and_not_the_list():
    """Only the sum of two neighbours on the hull is steep, and they are apart in the list."""
    points, cells = lattice(1)
    problem = {"cost": {"kind": "steiner"}, "sources": [[0, 0, 1], [1, 1, 2]]}
    problem["sinks"] = [[1, 0, 0.5], [0, 1, 2.5]]
    arrays = {"points": points, "cells": cells, "potentials": points[:, :1] * [1, -1, 1, -1]}
    assert tightness(problem, arrays) == pytest.approx(2)


def test_an_inner_terminal_is_a_split_by_itself():
    points, cells = lattice(2)
    sinks = [[0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1], [0.5, 0.5, 0.01]]
    problem = {"cost": ROOT, "sources": [[0.5, 0, 4.01]], "sinks": sinks}
    arrays = {"points": points, "cells": cells, "potentials": points[:, :1] * [1, 0, 0, 0, 0, -1]}
    assert tightness(problem, arrays) == pytest.approx(10)


@pytest.mark.parametrize("scale", [1e-320, 1e-170, 1e-162, 1e170, 1e299])
def test_the_scale_of_the_potentials_cannot_raise_the_bound(scale):
    result, arrays = fine_junction()
    arrays["potentials"] *= scale
    if scale > 1e-300:
        assert check_certificate(result["problem"], arrays) == pytest.approx(result["cost"])
    # Nor can it if a node that no cell uses keeps them from being scaled up.
    arrays["points"] = np.vstack([arrays["points"], (9, 9)])
    arrays["potentials"] = np.vstack([arrays["potentials"], (1, -1, 0)])
    assert check_certificate(result["problem"], arrays) <= result["cost"]


def test_a_sum_of_potentials_that_is_slightly_off_gains_nothing_or_is_rejected():
    result, arrays = junction()
    arrays["potentials"][:, 0] += 5e-10
    assert check_certificate(result["problem"], arrays) <= result["cost"]
    arrays["potentials"][0, 0] += 1e-8
    with pytest.raises(Rejected, match="sum to zero"):
        check_certificate(result["problem"], arrays)


def test_every_cell_counts(tmp_path):
    result, arrays = fine_junction()
    arrays["potentials"][20] += (1e-3, -1e-3, 0)
    steep = (arrays["cells"] == 20).any(axis=1)
    result["lower_bound"] = 0
    bounds = []
    for cells in (arrays["cells"], np.vstack([arrays["cells"][~steep], arrays["cells"][steep]])):
        bounds.append(verify(write(tmp_path, result, arrays | {"cells": cells})).lower_bound)
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-13)
    assert bounds[0] == pytest.approx(result["cost"] / tightness(result["problem"], arrays).max())


def test_the_verifier_imports_only_itself_and_three_libraries():
    imported = set()
    for path in Path(verifier.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module)
    libraries = {name.split(".")[0] for name in imported} - sys.stdlib_module_names
    assert libraries == {"numpy", "scipy", "pyproj"}
