"""The ground's weights, as the lifting's constraints take them."""

import numpy as np

from liftedfem.mesh import Triangulation
from liftedfem.model.arrays import Floats
from liftedfem.model.units import UnitProblem


def ground_weights(unit: UnitProblem, mesh: Triangulation) -> tuple[Floats, Floats]:
    """The weight at each cell's centre, and the least that touches each owned node. Collective."""
    ground = unit.problem.ground
    if not ground.regions:
        return np.ones(len(mesh.cells)), np.ones(mesh.owned)
    cells = ground.weight_at(unit.to_user(mesh.points[mesh.cells].mean(axis=1)))
    # A sliver of a cell may lie outside the domain, where a terminal has strayed a little.
    cells[np.isinf(cells)] = max(1.0, *(region["weight"] for region in ground.regions))
    around = 1 / mesh.to_nodes(np.repeat(1 / cells[:, None], 3, axis=1), np.maximum)
    # A branch along the mesh's boundary may have cheaper ground on its outer side.
    return cells, np.minimum(around, ground.weight_at(unit.to_user(mesh.points[: mesh.owned])))
