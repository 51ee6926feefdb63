"""Networks that users bring, and what is wrong with them."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Problem
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.network.graph import Network
from liftedfem.network.tidying import weighted


def checked(
    problem: Problem, points: ArrayLike, edges: ArrayLike, streets: Ints | None = None
) -> Network:
    """A network of the user's own, once it is seen to solve the problem. It may have cycles.

    Args:
        problem: The problem, with point masses only.
        points: Rows (x, y): the problem's sources, then its sinks, then any other points.
        edges: Rows (from, to, mass), with indices into the points and positive masses.
        streets: Along streets, the one that each edge is. The default is the cheapest there.

    Raises:
        InputError: If the rows are malformed, a terminal has moved, mass is not conserved, or an
            edge enters forbidden ground, is no street or carries more than any size.
    """
    if len(problem.lines):
        raise InputError("no finite network serves line sources or sinks: use point masses")
    places = _rows(points, "points", ("x", "y"))
    terminals = problem.points
    if len(places) < len(terminals):
        raise InputError(
            f"the network has {len(places)} points, but must begin with the problem's "
            f"{len(terminals)} terminals: the sources, then the sinks"
        )
    for k in np.flatnonzero((places[: len(terminals)] != terminals).any(axis=1)):
        raise InputError(
            f"terminal {k} has moved: it is at {terminals[k].tolist()} in the problem and at "
            f"{places[k].tolist()} in the network, which must list the sources, then the sinks"
        )
    network = weighted(problem, replace(well_formed(places, edges), streets=streets))
    if network.streets is None:
        for k in np.flatnonzero(network.lengths == 0):
            raise InputError(f"edge {k} has zero length: both ends are at the same place")

    supply = np.pad(problem.masses, (0, len(places) - len(terminals)))
    outflow, slack = network.outflow, MASS_TOLERANCE * problem.total_mass
    least, most = problem.terminals.least, problem.terminals.most
    sources = np.flatnonzero((problem.masses > 0) & (least < most))
    for k in sources[outflow[sources] > most[sources] + slack]:
        raise InputError(f"source {k} gives {outflow[k]:.15g}, but its capacity is {most[k]:.15g}")
    supply[sources] = np.maximum(outflow[sources], least[sources])
    left_out = problem.terminals.optional & ~problem.terminals.served(outflow)
    supply[np.flatnonzero(left_out)] = 0
    for k in np.flatnonzero(np.abs(outflow - supply) > slack):
        raise InputError(
            f"the network leaks at point {k}: the net outflow there is {outflow[k]:.15g}, "
            f"but must be {supply[k]:.15g}"
        )
    left = "the domain" if problem.ground.grid is None else "the domain or the raster's data"
    faults = {f"enters an obstacle or leaves {left}": np.isinf(network.weighted_lengths)}
    if network.streets is not None:
        faults = {
            "is no street": network.streets < 0,
            "repeats a street": np.bincount(network.streets + 1)[network.streets + 1] > 1,
            "carries more than any size holds": network.bought > problem.cost.largest_flow,
        }
    for fault, found in faults.items():
        for k in np.flatnonzero(found):
            tail, head = places[network.edges[k]].tolist()
            raise InputError(f"edge {k}, from {tail} to {head}, {fault}")
    return network


def well_formed(points: ArrayLike, edges: ArrayLike) -> Network:
    """The network of rows (x, y) and rows (from, to, mass), whichever problem it may solve.

    Raises:
        InputError: If the rows are malformed, an index is out of range or a mass is not positive.
    """
    places = _rows(points, "points", ("x", "y"))
    rows = _rows(edges, "edges", ("from", "to", "mass"))
    ends, masses = rows[:, :2], rows[:, 2].copy()
    for k, side in np.argwhere((ends != np.round(ends)) | (ends < 0) | (ends >= len(places))):
        raise InputError(
            f"edge {k} has the bad index {ends[k, side]:g}: the points are numbered "
            f"0 to {len(places) - 1}"
        )
    for k in np.flatnonzero(masses <= 0):
        raise InputError(f"edge {k} has mass {masses[k]:g}, but masses must be positive")
    return Network(places, ends.astype(np.int64), masses)


def well_formed_start(start: object) -> Network:
    """A network that the user gives as a start, with arrays for its fields.

    Raises:
        InputError: If it is no network, or not `well_formed`.
    """
    if not isinstance(start, Network):
        raise InputError(f"start must be a Network, such as result.network, not {start!r:.40}")
    try:
        rows = np.column_stack([np.reshape(start.edges, (-1, 2)), start.masses])
    except (TypeError, ValueError) as error:
        raise InputError("the start needs one mass for each pair of points in its edges") from error
    return replace(well_formed(start.points, rows), streets=start.streets)


def _rows(values: ArrayLike, name: str, columns: tuple[str, ...]) -> Floats:
    """A table of finite numbers with the given columns."""
    form = f"the network's {name} must be rows of numbers ({', '.join(columns)})"
    try:
        table = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(form) from error
    if table.size and table.shape[1:] != (len(columns),):
        raise InputError(f"{form}, but have shape {table.shape}")
    table = table.reshape(-1, len(columns))
    for k in np.flatnonzero(~np.isfinite(table).all(axis=1)):
        raise InputError(f"row {k} of the network's {name} is not finite: {table[k].tolist()}")
    return table
