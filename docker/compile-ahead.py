"""Fills the caches of kernels, forms and fonts by solving one small problem of each kind."""

import importlib
import pkgutil
import tempfile
from collections.abc import Iterator
from unittest.mock import patch

import numpy as np
from numba.extending import is_jitted

import liftedfem as lf
from liftedfem import lifting
from liftedfem.bounds.joined.kind import Joined
from liftedfem.examples import EXAMPLES
from liftedfem.runtime.kernel_versions import reach

ROOT = lf.Branched(0.5)
WALL = [(0.45, 0.3), (0.55, 0.3), (0.55, 0.7), (0.45, 0.7)]
MARSH = {"polygon": [(0.1, 0.1), (0.4, 0.1), (0.4, 0.4), (0.1, 0.4)], "weight": 2.0}


def terminals(supplies: list[float], sinks: int) -> tuple[np.ndarray, np.ndarray]:
    """Sources and equal sinks at random on both sides of the wall."""
    points = np.random.default_rng(sinks).random((len(supplies) + sinks, 2)) * (0.8, 1)
    points[points[:, 0] > 0.4, 0] += 0.2
    rows = np.column_stack([points, [*supplies, *[sum(supplies) / sinks] * sinks]])
    return rows[: len(supplies)], rows[len(supplies) :]


def problems() -> Iterator[lf.Problem]:
    """Between them they reach every search and every kind of bound."""
    yield from (make() for make in EXAMPLES.values())
    pipes, town = lf.Catalogue([35, 900], [700, 1100]), lf.examples.town(houses=30)
    streets = {**town.streets, "existing": [[0, 100], [5, 100]]}
    for revenues in (None, 1900 * town.sinks[:, 2]):
        yield lf.Problem(town.sources, town.sinks, pipes, streets=streets, revenues=revenues)
    yield lf.Problem([(0, 0, 2)], [(1, 0, 1), (2, 0, 1)], ROOT)
    for cost in (ROOT, lf.UrbanPlanning(3, 0.5), lf.Steiner(), lf.Concave(np.log1p)):
        yield lf.Problem(*terminals([12], 12), cost)
    yield lf.Problem(*terminals([12, 18], 30), ROOT)
    yield lf.Problem(*terminals([1, 1, 1, 1], 4), ROOT)
    yield lf.Problem(*terminals([1, 2**0.5, 3**0.5], 5), ROOT)
    for ground in ({}, {"obstacles": [WALL], "regions": [MARSH]}):
        sources, sinks = terminals([6, 6], 12)
        yield lf.Problem(sources * (1, 1, 2), sinks, ROOT, supply="capacity", **ground)
        cables = lf.Catalogue([4, 12], [1, 1.5])
        yield lf.Problem(*terminals([12], 12), cables, revenues=[0.3] * 12, **ground)
    yield lf.Problem(*terminals([1, 1, 1], 3), ROOT, obstacles=[WALL])
    pixels = np.random.default_rng(0).uniform(1, 3, (16, 16)), (0, 0), 1 / 16
    yield lf.Problem(*terminals([6], 6), ROOT, obstacles=[WALL], weight=pixels)


def unused_kernels() -> set[str]:
    """Those that this process has neither compiled nor loaded, alone or as part of another."""
    names = [module.name for module in pkgutil.walk_packages(lf.__path__, "liftedfem.")]
    modules = [importlib.import_module(name) for name in names if name != "liftedfem.__main__"]
    kernels = {value for module in modules for value in vars(module).values() if is_jitted(value)}
    called = {callee for each in kernels if each.signatures for callee in reach(each.py_func)[1]}
    return {
        f"{each.__module__}.{each.__name__}" for each in kernels - called if not each.signatures
    }


with tempfile.TemporaryDirectory() as folder:
    for problem in problems():
        result = lf.solve(problem, resolution=16, gap=0.05)
        result.save(folder, plot=False)
        lf.load(folder)
        print(problem, result.bound_kind, result.status, flush=True)

    # A tight gap has each bound refined. Small problems seldom make it hand its flow to the search.
    with patch("liftedfem.bounds.planar._UNEXPLAINED", 0):
        lf.solve(lf.Problem(*terminals([12], 12), ROOT, obstacles=[WALL]), gap=1e-3)
        for supplies, sinks in (([12], 12), ([1, 1, 1, 1], 4), ([2], 2)):
            problem = lf.Problem(*terminals(supplies, sinks), ROOT)
            result = lf.solve(problem, gap=2e-3)
        # The joined bound comes last, so small problems do not reach it by themselves.
        with patch("liftedfem.bounds.stage.candidates", lambda proof: [Joined(proof)]):
            lf.solve(lf.Problem(*terminals([1, 1, 1, 1], 4), ROOT), gap=2e-3)
    # Only many terminals are searched from coarse to fine, clustered in rounds and given multigrid.
    lf.solve(lf.Problem(*terminals([1300], 1300), ROOT), gap=0.4)
    network = result.network
    lf.solve(problem, start=network, gap=0.05).save(folder)
    lf.certify(problem, network.points, np.column_stack([network.edges, network.masses]))

    solution = lifting.solve(lifting.uniform(problem, 2, 1))
    lifting.refine(solution, lifting.mark(solution, lifting.indicate(solution)))
    solution.image(), solution.flux(), solution.v(0), solution.phi(0)

if unused := unused_kernels():
    raise SystemExit(f"None of these problems needed the kernels {', '.join(sorted(unused))}.")
