"""Measurements inside one process. Kernels are loaded before a clock starts."""

import time
from functools import partial

from mpi4py import MPI

import numpy as np

import liftedfem as lf
from liftedfem import examples, lifting
from liftedfem.lifting.primal_dual import RELAXATION, PrimalDual

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]

clock = time.perf_counter


def _timed(work):
    began = clock()
    return work(), clock() - began


def _fastest(measure):
    """The least of at least five measurements, since other tenants slow a shared core at times."""
    found, began = [], clock()
    while len(found) < 5 or clock() < began + 5:
        found.append(measure())
    return min(found)


def _warm_up():
    lifting.adapt(lifting.start(examples.one_to_two()), 9)


def _papers_grid(x_level, s_level, local=False):
    """The authors' set-up: the unit square, with u in the middle half of the s-range."""
    return lifting.uniform(
        examples.four_to_four().with_domain(SQUARE), x_level, s_level, margin=0.25, local=local
    )


def _figures(work):
    _warm_up()
    solution, seconds = _timed(work)
    prisms, nodes = solution.grid_size()
    sizes = {"prisms": prisms, "nodes": nodes, "layers": len(solution.levels) - 1}
    return solution.summary() | sizes | {"seconds": seconds}


def imports():
    """Nothing but the solver's imports."""
    return {"solve": lf.solve.__name__}


def uniform(x_level, s_level, gap):
    """Build and solve one of the paper's uniform grids."""
    return _figures(lambda: lifting.solve(_papers_grid(x_level, s_level), gap))


def papers_adaptive(x_level):
    """The paper's adaptive run, from the uniform grid 4/2 on."""
    return _figures(lambda: lifting.adapt(_papers_grid(4, 2, local=True), 2**x_level))


def adaptive(name, resolution, local=True):
    """The adaptive lifted solve of an example, from its first mesh on."""
    problem = examples.EXAMPLES[name]()
    return _figures(lambda: lifting.adapt(lifting.start(problem, local=local), resolution))


def conic(x_level, s_level, tolerance):
    """Clarabel on the same discrete problem as `uniform`."""
    from benchmarks.conic import energy

    grid = _papers_grid(x_level, s_level)
    value, seconds = _timed(lambda: energy(grid, tolerance))
    return {"energy": value, "seconds": seconds}


def town(houses, sized, solver, gap, seconds):
    """A generated town with pipe sizes or a fixed charge, solved by liftedfem or by HiGHS."""
    from benchmarks import mixed_integer
    from benchmarks.streets import FIXED_CHARGE, PIPES

    cost = lf.Catalogue(*np.transpose(PIPES)) if sized else lf.UrbanPlanning(1e9, FIXED_CHARGE)
    problem = examples.town(cost, houses)
    lf.solve(examples.town(cost, 30))
    if solver == "HiGHS":
        pipes, slope = (PIPES, 0) if sized else ([(np.inf, FIXED_CHARGE)], 1)
        work = partial(mixed_integer.solve, problem, pipes, slope, gap, seconds)
        (upper, lower), spent = _timed(work)
    else:
        result, spent = _timed(partial(lf.solve, problem, gap=gap, time_limit=seconds))
        upper, lower = result.cost, result.lower_bound
    return {"cost": upper, "gap": 1 - lower / upper, "seconds": spent}


def _traffic(method):
    """The bytes that a step must read or write, if nothing stays in a cache."""
    _, lengths, pairs, limits, multipliers = method._constraints._active
    per_pair = pairs[:1].nbytes + limits.itemsize + 2 * multipliers[:1].nbytes
    once = (*method._forward, *method._backward, method._q, method.operator.blocks.levels)
    twice = (method._mu, method._reflected, method._q, method._steps)
    return int(lengths.sum()) * per_pair + sum(array.nbytes for array in once + 2 * twice)


def iteration(side, layers):
    """The time of a step on a square mesh with full columns, after the first hundred steps."""
    import dolfinx

    _warm_up()
    places = (np.arange(layers) + 0.5) / layers
    problem = lf.Problem(
        [(x, 1, 1) for x in places],
        [(x, 0, 1) for x in places],
        lf.Branched(0.5),
        domain=dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, side, side),
    )
    fields = lifting.start(problem, local=False)._fields

    def measure():
        method = PrimalDual(fields)
        method.iterate(100)
        step = partial(method.step, RELAXATION, method.accuracy())
        figures = np.median([_timed(step)[1] for _ in range(21)]), _traffic(method)
        method.destroy()
        return figures

    seconds, traffic = _fastest(measure)
    return {"unknowns": fields.space.unknowns, "seconds": seconds, "bytes": traffic}


def bandwidth():
    """Bytes per second of a += b on one core, with arrays far larger than the caches."""
    a, b = np.ones(2**26), np.ones(2**26)
    return {"rate": 3 * a.nbytes / _fastest(lambda: _timed(lambda: np.add(a, b, out=a))[1])}
