"""What a solve returns: a network, its cost, and a bound that no network can beat."""

import copy
import math
from collections import Counter
from dataclasses import dataclass, field
from decimal import ROUND_UP, Context
from functools import partial
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from liftedfem.model.arrays import Bools, Floats
from liftedfem.model.catalogue import Catalogue
from liftedfem.model.ground_cells import is_mesh
from liftedfem.model.problem import Problem, Quantisation
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.network.designs.comparison import Comparison
from liftedfem.network.graph import Network
from liftedfem.network.quantities import bill_lines, quantities

if TYPE_CHECKING:
    from mpi4py import MPI

    from matplotlib.axes import Axes

    from liftedfem.bounds.certificate import Certificate
    from liftedfem.lifting import LiftedSolution

__all__ = ["Quantisation", "Result"]

_MOST_LISTED = 12

STATUSES = {
    "gap_reached": "the requested gap is proven",
    "stalled": "the requested gap was NOT reached, and more time would not help",
    "time_limit": "the requested gap was NOT reached: time ran out",
    "interrupted": "the run was stopped early, and this is the best result so far",
}


class _RestoredOnUse:
    """A field that may hold a `partial`, which gives the value when it is first asked for."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: object, owner: type) -> Any:
        if result is None:
            return None  # The field's default.
        if isinstance(value := vars(result)[self._name], partial):
            value = vars(result)[self._name] = value()
        return value

    def __set__(self, result: object, value: object) -> None:
        vars(result)[self._name] = value


@dataclass(kw_only=True, eq=False, repr=False)
class Result:
    """The best network found, and how far from optimal it can be. All in the user's units.

    Attributes:
        problem: The problem, as cleaned.
        network: The network. For line measures it is that of `quantisation`.
        cost: Σ τ(mass) · length over the network's edges.
        lower_bound: No network for the problem is cheaper. With revenues, this bounds the cost
            plus the revenue that a network forgoes.
        bound_method: ``"calibration"``, ``"exact"`` or ``"transport"``.
        status: ``"gap_reached"``, ``"stalled"``, ``"time_limit"`` or ``"interrupted"``. The
            network and the bound are valid in each case.
        lifted: The lifted solution, distributed over `comm`, or None if none was computed.
        certificate: The calibration that proves the bound, or None for the other methods.
        potential: At the sinks, the potential that proves a transport bound. It is None for the
            other methods, and if all mass leaves or reaches one point.
        seconds: The time of each stage.
        notes: Sentences that say what was balanced, skipped or not binary.
        history: Rows (seconds, lower bound, upper bound).
        quantisation: The point masses that stand in for line measures, or None.
        comparison: After `certify`, the design beside the best network. Otherwise None.
        comm: The ranks that share this result. None stands for one process without MPI.
    """

    problem: Problem
    network: Network
    cost: float
    lower_bound: float
    bound_method: str
    status: str
    lifted: "LiftedSolution | None" = _RestoredOnUse()  # type: ignore[assignment]
    certificate: "Certificate | None" = None
    potential: Floats | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    history: list[tuple[float, float, float]] = field(default_factory=list)
    quantisation: Quantisation | None = None
    comparison: Comparison | None = None
    comm: "MPI.Intracomm | None" = None

    def __post_init__(self) -> None:
        if not (math.isfinite(self.cost) and math.isfinite(self.lower_bound)):
            raise ValueError(f"the cost {self.cost} or the bound {self.lower_bound} is not finite")
        self.notes = list(dict.fromkeys([*self.problem.notes, *self.notes]))

    @property
    def upper_bound(self) -> float:
        """The cost, plus the forgone revenue and that of gathering any line measures."""
        gathering = self.quantisation.gathering_cost if self.quantisation else 0.0
        return self.cost + self.forgone + gathering

    @property
    def served(self) -> Bools:
        """Whether each sink gets its mass. Only one with a revenue can be left out."""
        problem = point_problem(self)
        return problem.terminals.served(self.network.outflow)[len(problem.sources) :]

    @property
    def forgone(self) -> float:
        """The revenue of the sinks that are left out."""
        return point_problem(self).terminals.forgone(self.network.outflow)

    @property
    def profit(self) -> float | None:
        """The revenues of the sinks that are served less the cost, or None without revenues."""
        if (revenues := self.problem.revenues) is None:
            return None
        return float(revenues[self.served & np.isfinite(revenues)].sum()) - self.cost

    @property
    def shares(self) -> Floats | None:
        """Each sink's fair share of the lower bound, or None if the certificate gives none.

        No group of sinks can build a network of its own for less than its shares, less `excess`.
        """
        if self.certificate is None:
            return None
        return self.certificate.shares(self.problem, self.lower_bound)

    @property
    def excess(self) -> float | None:
        """The most by which a group of sinks may beat its `shares`, or None without them."""
        if self.certificate is None:
            return None
        shares, excess = self.certificate.divided(self.problem, self.lower_bound)
        return None if shares is None else excess

    @property
    def sizes(self) -> list[list[int]] | None:
        """For each edge the rows of the catalogue that are bought, or None under other costs."""
        cost = self.problem.cost
        return cost.sizes(self.network.bought) if isinstance(cost, Catalogue) else None

    @property
    def bound_kind(self) -> str | None:
        """The kind of the certificate, such as ``"commodities"``, or None if there is none."""
        return None if self.certificate is None else self.certificate.kind

    @property
    def supplied(self) -> Floats:
        """What each source gives to the network. With capacities, the search has chosen it."""
        limits = point_problem(self).sources[:, 2]
        if self.problem.supply == "exact":
            return limits.copy()
        given = self.network.outflow[: len(limits)]
        return np.minimum(given, limits) * (given > MASS_TOLERANCE * self.problem.total_mass) + 0.0

    @property
    def gap(self) -> float:
        """(upper bound − lower bound) / upper bound: the most that a better network could save."""
        upper = self.upper_bound
        return max(0.0, (upper - self.lower_bound) / upper) if upper else 0.0

    def with_network(self, network: Network) -> "Result":
        """The same problem and bound with another network, such as one of `comparison`."""
        other = copy.copy(self)
        other.network, other.cost, other.comparison = network, network.cost(self.problem.cost), None
        other.history = [(seconds, lower, other.upper_bound) for seconds, lower, _ in self.history]
        other.notes = list(self.notes)
        return other

    def gradient(self) -> Floats:
        """Rows (∂x, ∂y, ∂mass) of the network's cost, for the sources and then the sinks.

        The topology is held fixed. ∂mass is for changes that balance within each tree of the
        network. An entry is NaN, with a warning, where the cost has a kink or a step.

        Raises:
            InputError: If the problem has line measures.
        """
        from liftedfem.network.gradient import gradient

        return gradient(self.problem, self.network)

    def save(self, folder: str | PathLike[str], *, plot: bool = True) -> None:
        """Write the result's files, and network.png unless `plot` is false. Collective.

        An earlier result in the folder is replaced as a whole, or not at all.
        """
        from liftedfem.io.results import save, save_picture

        # The numbers are safe before anything is drawn.
        save(self, folder)
        if plot:
            save_picture(self, Path(folder))

    def edge_table(self) -> dict[str, np.ndarray]:
        """The columns of network.csv by name, as `pandas.DataFrame` takes them."""
        from liftedfem.io.writing.tables import edge_table

        return edge_table(self)

    def terminal_table(self) -> dict[str, np.ndarray]:
        """The columns of network-terminals.csv by name, with the attributes that were given."""
        from liftedfem.io.writing.tables import terminal_table

        return terminal_table(self)

    def quantities(self) -> dict[str, np.ndarray] | None:
        """The bill of quantities, with the length and cost per size. None without a catalogue."""
        cost = self.problem.cost
        return quantities(self.network, cost) if isinstance(cost, Catalogue) else None

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the network, on a new pyplot figure unless axes are given."""
        from liftedfem.plot import network

        return network(self, ax)

    def __getstate__(self) -> dict[str, Any]:
        from liftedfem.io.pickling import packed

        return packed(self)

    def __copy__(self) -> "Result":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        # What MPI and DOLFINx own cannot be copied, and a result never changes it.
        shared = [self.comm, vars(self)["lifted"], self.problem.weight]
        shared += [self.problem.domain] * is_mesh(self.problem.domain)
        memo.update({id(item): item for item in shared})
        other = memo[id(self)] = copy.copy(self)
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    def __repr__(self) -> str:
        return "\n".join(f"{label:<12} {text}" for label, text in self._summary())

    def _repr_html_(self) -> str:
        rows = (
            f'<tr><th style="text-align:left">{label}</th>'
            f'<td style="text-align:left;white-space:pre-wrap">{escape(text)}</td></tr>'
            for label, text in self._summary()
        )
        return f"<table>{''.join(rows)}</table>"

    def _summary(self) -> list[tuple[str, str]]:
        terminals = len(point_problem(self).points)
        rows: list[tuple[str, Any]] = [("cost", f"{self.cost:.9g} ({self.problem.cost})")]
        if self.quantisation:
            gathered = f"with the line measures gathered into {terminals} points"
            rows.append(("upper bound", f"{self.upper_bound:.9g} ({gathered})"))
        if self.problem.supply == "capacity":
            rows.append(("supplied", _listed(self.supplied)))
        if self.profit is not None:
            rows.append(("served", f"{self.served.sum():,} of {len(self.served):,} sinks"))
            rows.append(("profit", f"{self.profit:.9g}"))
            forgone = f"the cost, and {self.forgone:.9g} of forgone revenue"
            rows.append(("upper bound", f"{self.upper_bound:.9g} ({forgone})"))
        if self.comparison:
            rows += self.comparison.summary(self.profit is not None)
        method = ", ".join(filter(None, [self.bound_method, self.bound_kind]))
        degrees = Counter(self.network.edges[self.network.edges >= terminals].tolist())
        bends = sum(degree == 2 for degree in degrees.values())
        nodes = f"branch points: {len(self.network.points) - terminals - bends}"
        nodes += f", bends: {bends}" if bends else ""
        return [
            *rows,
            ("lower bound", f"{self.lower_bound:.9g} ({method})"),
            ("gap", percent(self.gap)),
            ("status", f"{self.status} ({STATUSES[self.status]})"),
            ("network", f"terminals: {terminals}, {nodes}, edges: {len(self.network.edges)}"),
            *(("quantities" * (k == 0), x) for k, x in enumerate(bill_lines(self.quantities()))),
            *(("note", note) for note in self.notes),
        ]


def _listed(values: Floats) -> str:
    shown = ", ".join(f"{value:.9g}" for value in values[:_MOST_LISTED])
    return shown + ", …" * (len(values) > _MOST_LISTED)


def percent(gap: float) -> str:
    """A gap for people to read, rounded up so that it claims no more than is proven."""
    return f"{float(Context(3, ROUND_UP).create_decimal(f'{100 * gap:.12g}')):g} %"


def point_problem(result: Result) -> Problem:
    """The problem whose terminals are the first points of the result's network."""
    return result.quantisation.problem if result.quantisation else result.problem
