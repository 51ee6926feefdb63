"""Certificates as they are stored: a mesh and fields on it, in the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, ClassVar, override

import numpy as np
from numpy.typing import NDArray

from liftedfem import verify
from liftedfem.model.arrays import Floats, Ints, State
from liftedfem.model.costs import Cost
from liftedfem.model.errors import InputError, checked_number
from liftedfem.model.problem import Problem
from liftedfem.model.statement import statement
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.runtime.ranks import together
from liftedfem.verify.kinds.columns import read_columns
from liftedfem.verify.kinds.gains import least_gains
from liftedfem.verify.problem import read_problem
from liftedfem.verify.sites import barycentric, sites_of_nodes

if TYPE_CHECKING:
    from mpi4py import MPI

    from liftedfem.bounds.functions import CertificateFunctions

UNCLAIMED = 1e-12
"""The share of a confirmed bound that is not claimed, so that any machine confirms the rest."""


@dataclass(frozen=True, eq=False)
class Certificate:
    """Fields on a mesh that bound the cost of every network from below.

    Attributes:
        kind: The kind of bound, which says what the other attributes are.
        points: The mesh's nodes (N, 2).
        cells: Its triangles (C, 3), or along streets its intervals (C, 2).
    """

    kind: ClassVar[str]
    points: Floats
    cells: Ints

    def arrays(self) -> State:
        """The content of certificate.npz."""
        stored = {field.name: getattr(self, field.name) for field in fields(self)}
        present = {name: np.asarray(array) for name, array in stored.items() if array is not None}
        return self._header() | present

    @property
    def size(self) -> int:
        """The bytes of those arrays."""
        return sum(array.nbytes for array in self.arrays().values())

    @staticmethod
    def from_arrays(arrays: Mapping[str, np.ndarray]) -> "Certificate":
        """The inverse of `arrays`."""
        form = _FORMS[str(arrays["kind"])] if "kind" in arrays else LevelsCertificate
        return form(
            **{field.name: arrays[field.name] for field in fields(form) if field.name in arrays}
        )

    def bound(
        self, problem: Problem, comm: "MPI.Intracomm | None" = None, *, cost: Cost | None = None
    ) -> float:
        """The lower bound that the verifier finds for the problem. Any ranks share the work.

        Args:
            problem: The problem.
            comm: The ranks, if several call this together.
            cost: Takes the place of the problem's.

        Raises:
            Rejected: If this is no certificate for that problem.
        """
        return together(
            comm,
            lambda gather: verify.check_certificate(
                statement(problem),
                self.arrays(),
                cost=cost or problem.cost,
                share=(0, 1) if comm is None else (comm.rank, comm.size),
                largest=lambda ratio: max(gather(ratio)),
            ),
        )

    def tightness(self, problem: Problem) -> Floats:
        """Per cell, the largest ratio of the fields to their limit."""
        return verify.tightness(statement(problem), self.arrays(), cost=problem.cost)

    def functions(self, comm: "MPI.Intracomm | None" = None) -> "CertificateFunctions":
        """The fields as dolfinx Functions, on all ranks by default. Collective."""
        from mpi4py import MPI

        from liftedfem.bounds.functions import CertificateFunctions

        return CertificateFunctions(self, comm or MPI.COMM_WORLD)

    def potential(self, terminal: int) -> Floats:
        """At each node the potential of a terminal, counted as in `Problem.points`.

        If the certificate has `levels`, it is that of the level with this index.
        """
        columns = getattr(self, "potentials", None)
        if columns is None:
            raise InputError(f"a certificate of {self.kind} has no potentials")
        checked_number(terminal, "the terminal", 0, columns.shape[1] - 1, whole=True)
        return columns[:, int(terminal)]

    def cell_flux(self) -> Floats:
        """On each cell, the relaxed flux of mass."""
        raise InputError(f"a certificate of {self.kind} has no flux")

    def sheet(self, s: float) -> Floats:
        """On each cell the vector φ(s), for a value of s in the masses' unit."""
        raise InputError(f"a certificate of {self.kind} has no sheets")

    def shares(self, problem: Problem, bound: float | None = None) -> Floats | None:
        """Each sink's fair share of the bound, or None if the fields give none.

        No group of sinks can build a network of its own for less than its shares, less `excess`.

        Args:
            problem: The problem.
            bound: What this certificate is known to prove. Otherwise the verifier is asked.
        """
        return None

    def excess(self, problem: Problem) -> float:
        """The most by which a group of sinks may beat its `shares`."""
        return 0.0

    def divided(self, problem: Problem, bound: float | None = None) -> tuple[Floats | None, float]:
        """The `shares` and their `excess` at once."""
        return self.shares(problem, bound), self.excess(problem)

    def _header(self) -> State:
        return {"format": np.array(2), "kind": np.array(self.kind)}


@dataclass(frozen=True, eq=False)
class LevelsCertificate(Certificate):
    """Piecewise linear potentials whose sums over every split of the terminals are limited.

    Attributes:
        potentials: Their values at the nodes, with one column per terminal, or one per level.
        levels: None, or for line measures and crowded hulls the increasing masses that the
            columns belong to.
        anchors: None, or the nodes' positions that stand in for the terminals. The bound pays for
            the way there.
    """

    kind = "levels"
    potentials: Floats
    levels: Floats | None = None
    anchors: Floats | None = None

    def split_masses(self, problem: Problem) -> Floats:
        """The masses at which the bound depends on the transport cost."""
        measure = verify.Measure(problem.points, problem.masses, problem.lines, problem.cost)
        return verify.read_calibration(measure, self.arrays()).masses

    def _header(self) -> State:
        return {"format": np.array(1)}


@dataclass(frozen=True, eq=False)
class CommodityCertificate(Certificate):
    """A piecewise linear potential V per terminal, which groups of terminals share at each node.

    Attributes:
        order: The terminals in the order of the columns, sources first.
        starts: Where each node's column begins in the next two arrays.
        breaks: The place in `order` at which each group begins.
        values: That group's V at the node.
        flux: The relaxed flux of mass on each cell (C, 2), or None. The proof does not use it.
        format: That of the stored file, which is 3 for catalogues and optional sinks, and 4 with
            `hosts` or `rents`.
        hosts: The cell that holds each terminal, or None if all terminals are nodes.
        rents: What each source, in `order`, adds to its gains, or None if that is its own V there.
    """

    kind = "commodities"
    order: Ints
    starts: Ints
    breaks: Ints
    values: Floats
    flux: Floats | None = None
    format: int = 2
    hosts: Ints | None = None
    rents: Floats | None = None

    def __post_init__(self) -> None:
        if self.hosts is not None or self.rents is not None:
            object.__setattr__(self, "format", 4)

    @override
    def potential(self, terminal: int) -> Floats:
        checked_number(terminal, "the terminal", 0, len(self.order) - 1, whole=True)
        begun = self.breaks <= np.flatnonzero(self.order == terminal)[0]
        return self.values[self.starts[:-1] + np.add.reduceat(begun, self.starts[:-1]) - 1]

    @override
    def cell_flux(self) -> Floats:
        if self.flux is None:
            raise InputError("this certificate was stored without its flux")
        return self.flux

    @override
    def shares(self, problem: Problem, bound: float | None = None) -> Floats | None:
        """A sink's share is its mass times its least gain, but no more than its revenue.

        That needs sources that could each serve all sinks alone.
        """
        given = problem.terminals
        count, order = int(np.count_nonzero(given.masses > 0)), self.order
        if given.most[:count].min() < (1 - MASS_TOLERANCE) * given.total:
            return None
        columns = read_columns(self.arrays(), len(self.points), count, len(order))
        gains = least_gains(columns, *self._sites(given.points, order), np.zeros(count))[0]
        shares = given.most[count:] * gains[np.argsort(order[count:])].clip(0)
        bound = self.bound(problem) if bound is None else bound
        # The stored potentials may have any scale. The least that gives the bound meets all limits.
        revenues, rising = given.revenues[count:], shares > 0
        while rising.any():
            shares[rising] *= max(bound - shares[~rising].sum(), 0) / shares[rising].sum()
            if not (capped := shares > revenues).any():
                break
            shares[capped], rising[capped] = revenues[capped], False
        return shares

    def _sites(self, places: Floats, terminals: Ints) -> tuple[Ints, Floats]:
        """For some of the terminals, the nodes whose potentials they take, and their shares."""
        from scipy.spatial import KDTree

        if self.hosts is None:
            return sites_of_nodes(KDTree(self.points).query(places[terminals])[1])
        corners = self.cells[self.hosts[terminals]]
        return corners, barycentric(self.points[corners] - places[terminals, None])


@dataclass(frozen=True, eq=False)
class SheetsCertificate(Certificate):
    """A vector field per value of the lifted variable s, which runs round a circle.

    Attributes:
        period: The circle's length, as a mass.
        samples: On how many values of s the field is checked.
        fields: Its Fourier coefficients in s on each cell (C, K, 2), before damping.
        shifts: The cuts: the flow along each cell's sides (C, 3), which shifts s across them.
    """

    kind = "sheets"
    period: float
    samples: int
    fields: NDArray[np.complex128]
    shifts: Floats

    @override
    def sheet(self, s: float) -> Floats:
        orders = np.arange(self.fields.shape[1])
        waves = np.where(orders, 2, 1) * np.exp(2j * np.pi * orders * s / self.period)
        return (waves @ self.fields).real


class WholeSheetsCertificate(SheetsCertificate):
    """Sheets for masses that are whole multiples of period / samples. Nothing is damped."""

    kind = "whole_sheets"


@dataclass(frozen=True, eq=False)
class JoinedCertificate(SheetsCertificate):
    """Sheets, and a potential V per terminal, which share each cell's limits.

    Attributes:
        potentials: V at the nodes, with one column per terminal.
    """

    kind = "joined"
    potentials: Floats


class WholeJoinedCertificate(JoinedCertificate):
    """A joined certificate with one sheet per unit of mass."""

    kind = "whole_joined"


@dataclass(frozen=True, eq=False, kw_only=True)
class StreetsCertificate(CommodityCertificate):
    """The potentials on the graph that the streets reduce to, whose cells are intervals.

    The order is one of commodities: the sinks that must be served from one node are one of them.

    Attributes:
        places: Per terminal, the place of its commodity in the order, or −1 if it has none.
        reverse: Whether sources and sinks have swapped their roles.
    """

    kind = "streets"
    places: Ints
    reverse: bool
    format: int = 3

    def functions(self, comm: "MPI.Intracomm | None" = None) -> "CertificateFunctions":
        """See `Certificate`. Parallel edges are one cell, with the sum of their fluxes."""
        from liftedfem.mesh.triangulation import intervals

        cells, shared = intervals(self.cells)
        flux = np.zeros((len(cells), 2))
        np.add.at(flux, shared, self.cell_flux())
        return Certificate.functions(replace(self, cells=cells, flux=flux), comm)

    def potential(self, terminal: int) -> Floats:
        """At each node, the V of a terminal, which is 0 if it has no commodity."""
        checked_number(terminal, "the terminal", 0, len(self.places) - 1, whole=True)
        place = self.places[terminal]
        return np.zeros(len(self.points)) if place < 0 else super().potential(self.order[place])

    def shares(self, problem: Problem, bound: float | None = None) -> Floats | None:
        """Each sink's share of the bound, or None if several sources have exact masses.

        No group of sinks can build a network of its own for less than its shares, less `excess`.
        """
        return self.divided(problem)[0]

    def excess(self, problem: Problem) -> float:
        """The excesses of all edges together, with those of the dead ends' shares."""
        return self._divided(problem)[1]

    @override
    def divided(self, problem: Problem, bound: float | None = None) -> tuple[Floats | None, float]:
        if problem.terminals.fixed and len(problem.sources) > 1:
            return None, 0.0
        shares, excess = self._divided(problem)
        return shares[len(problem.sources) :], excess

    def _divided(self, problem: Problem) -> tuple[Floats, float]:
        from liftedfem.verify.streets.bound import Potentials

        with np.errstate(all="ignore"):
            measure = read_problem(statement(problem), problem.cost)
            return Potentials(measure, self.arrays()).shares()


_FORMS: dict[str, type[Certificate]] = {
    form.kind: form
    for form in (
        CommodityCertificate,
        StreetsCertificate,
        SheetsCertificate,
        WholeSheetsCertificate,
        JoinedCertificate,
        WholeJoinedCertificate,
    )
}
