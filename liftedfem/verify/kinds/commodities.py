"""The bound of one P1 potential V_k per terminal, whose loads obey |Σ σ_k ∇V_k| ≤ weight · τ(f).

docs/theory/commodities.md has the theorem, and docs/reference/verifier.md the allowances.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..exact import EPS, power_of_two, running_sums
from ..measure import Measure
from ..mesh import RANGE, Mesh
from ..reading import LARGEST, Array, integers, numbers, require
from ..sites import at_nodes, in_cells
from .bound import Bound
from .columns import Columns, read_columns
from .gains import least_gains, plan_value
from .loads import BEST_ACCURACY, Piece

_TILE = 3000
"""So many cells that are checked one after another fill about a square."""


@dataclass(eq=False)
class Commodities(Bound):
    """Ragged columns of potentials on a mesh.

    Attributes:
        measure: The problem.
        weights, columns, sums: As in `Piece`, for the whole mesh.
        worth: The value if the potentials are to be divided by a ratio, which revenues are not.
    """

    measure: Measure
    weights: Array
    columns: Columns
    sums: tuple[Array, Array]
    worth: Callable[[float], float]

    def bound(self, ratio: float) -> float:
        if not 0 < ratio < math.inf:
            return 0.0
        return Bound.bound(replace(self, value=self.worth(ratio)), ratio)

    def ratios(self, cells: Array) -> Array:
        return self._search(cells, None)

    def sharp_ratios(self, cells: Array, claim: float) -> Array:
        return self._search(cells, self.enough(claim))

    def enough(self, claim: float) -> float:
        """A largest ratio that confirms a claim."""
        needed = (claim + self.detours) / self.unit * (1 + BEST_ACCURACY)
        if not needed > 0:
            return math.inf
        # With revenues the bound does not go with 1 / ratio, so no ratio is known to suffice.
        return 0.0 if np.isfinite(self.measure.revenues).any() else self.value / needed

    def piece(self, cells: Array) -> Piece:
        """What the check of some cells needs."""
        corners = self.mesh.cells[cells]
        sides = np.array(self.mesh.sides(corners))
        return Piece(self.columns, corners, sides, self.weights[cells], self.sums)

    def neighbourly(self, cells: Array) -> Array:
        """An order of some cells in which neighbours, which have like columns, stay together."""
        x, y = self.mesh.points[self.mesh.cells[cells, 0]].T
        strips = np.argsort(np.argsort(x)) // math.isqrt(_TILE * len(cells) + 1)
        return np.lexsort([np.where(strips % 2, -y, y), strips])

    def _search(self, cells: Array, enough: float | None) -> Array:
        ratios, order = np.zeros(len(cells)), self.neighbourly(cells)
        ratios[order] = self.piece(cells[order]).ratios(self.measure, enough)
        return ratios


def read_commodities(measure: Measure, arrays: Mapping[str, Array]) -> Commodities:
    """What the arrays of certificate.npz prove."""
    mesh = Mesh(arrays["points"], arrays["cells"], measure)
    count, sources = len(measure.masses), int(np.count_nonzero(measure.masses > 0))
    order = integers(arrays["order"], "`order`")
    require(np.array_equal(np.sort(order), np.arange(count)), "`order` is not one of the terminals")
    require(order[:sources] < sources, "`order` does not have the sources first")
    columns, rents = read_columns(arrays, len(mesh.points), sources, count), None

    for key in sorted({"hosts", "rents"} & set(arrays)):
        require(np.asarray(arrays.get("format")).tolist() == 4, f"`{key}` needs format 4")
    if "rents" in arrays:
        largest = min(RANGE * columns.scale, LARGEST)
        rents = numbers(arrays["rents"], "the rents", largest) / columns.scale
        require(rents.shape == (sources,), "`rents` needs an entry per source")
    sites = (
        in_cells(measure, mesh, arrays["hosts"]) if "hosts" in arrays else at_nodes(measure, mesh)
    )
    gains, rents = least_gains(columns, sites.corners[order], sites.shares[order], rents)

    mass, unit = power_of_two(measure.total), mesh.unit * measure.unit_price
    masses = measure.masses[order] / mass
    slack = measure.imbalance / mass, measure.free_mass / mass
    offers = (measure.revenues[order] / unit / np.abs(masses))[sources:] * (1 - 8 * EPS)

    def worth(ratio: float) -> float:
        """A sink's gain counts no more than its offer, which is its revenue per mass."""
        earned = np.minimum(gains, offers * ratio)
        return plan_value(earned, rents, masses, measure.capacity, *slack)

    scales = unit, measure.detours(sites.moves), columns.scale * mass / unit
    sums = running_sums(np.abs(masses))
    return Commodities(mesh, worth(1.0), *scales, measure, sites.weights, columns, sums, worth)
