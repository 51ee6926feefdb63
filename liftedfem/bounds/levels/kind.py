"""The levels bound as a kind, and the anchorings of the terminals that it is tried with."""

from collections.abc import Iterator
from typing import Self, override

import numpy as np

from liftedfem.bounds.certificate import Certificate, LevelsCertificate
from liftedfem.bounds.kind import Schedule, gathered
from liftedfem.bounds.levels.iterate import LevelsIterate
from liftedfem.bounds.levels.meshing import start_mesh
from liftedfem.bounds.levels.outline import Outline
from liftedfem.bounds.levels.splits import Splits, find_splits
from liftedfem.bounds.planar import PlanarKind, dense_indicators
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.rounding import along_flux
from liftedfem.mesh import Halo, Refinement, distribute, on_first
from liftedfem.model.arrays import Floats, State
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.ground import Plane
from liftedfem.model.problem import Problem

_FEW = 4
"""Up to this many terminals just inside the hull are first tried where they are."""
_DETOURS = 1 / 4
"""The share of the gap that moving terminals on to the hull may cost at first."""
_SLACK = 1 / 50
"""The share of the gap that the solver's limits keep in hand."""
_MOST_TERMINALS = 10_000
"""With more, it would take seconds to learn that they have too many splits."""
_DIVERGED = 10
"""The ratio of a gradient to its limit at which the over-relaxed iteration is given up."""


class Levels(PlanarKind[LevelsIterate]):
    """One P1 potential per level of the boundary image, and per terminal inside the hull."""

    name = "levels"
    schedule = Schedule(
        cold=((0.1, 10),),
        warm=((0.5, 3), (1.0, 4), (3.0, 3)),
        closing=((30.0, 2), (300.0, 2), (3e3, 2), (3e4, 2)),
        least_gain=0.4,
    )

    def __init__(self, proof: Proof, splits: Splits) -> None:
        super().__init__(proof)
        self.splits, self._careful = splits, False
        outline, unit = splits.outline, proof.unit
        # The verifier has to allow for terminals and midpoints that rounding puts off the hull.
        rounding = 2 * outline.spacing / max(outline.width, 0.01)
        self.allowance = outline.detours + rounding * float(unit.tau(unit.masses).sum())

    @staticmethod
    @override
    def covers(problem: Problem) -> bool:
        """Exact masses, also on lines, under a concave cost in the open plane."""
        return (
            isinstance(problem.ground, Plane) and problem.terminals.fixed and problem.cost.concave
        )

    @classmethod
    @override
    def made(cls, proof: Proof, state: State | None = None) -> Self | None:
        """The terminals are anchored as they were in the checkpoint."""
        shares = (state or {}).get("anchors")
        anchors = None if shares is None else np.vstack(proof.control.comm.allgather(shares))
        return cls.on(proof, Outline(proof.unit, anchors))

    @classmethod
    def on(cls, proof: Proof, outline: Outline) -> Self | None:
        """The bound for those sites, or None if they have too many splits."""
        # The slack is lost along the whole network.
        length = max(float(proof.incumbent.network.lengths.sum()), 1.0)
        splits = find_splits(
            outline, np.clip(proof.gap, 1e-8, 0.01) * _SLACK * proof.upper / length
        )
        return None if splits is None else cls(proof, splits)

    @override
    def begin(self, state: State | None) -> None:
        splits, unit = self.splits, self.unit
        if state is None:
            points, cells = (
                on_first(self.comm, rows) for rows in start_mesh(splits, self.proof.gap)
            )
            self.mesh = distribute(self.comm, points, cells)[0]
        else:
            self.mesh, nodes, _ = distribute(self.comm, state["points"], state["cells"])
        mesh = self.mesh
        self._fields: Floats = np.zeros((len(mesh.cells), 2, splits.count, 2))
        if state is not None:
            stored = mesh.halo.pull(nodes.pull(state["potentials"]))
            psi = stored @ np.linalg.pinv(splits.stored).T * (unit.length / unit.cost_scale)
            self._fields[:, 0] = np.einsum("cid,cip->cpd", mesh.gradients, psi[mesh.cells])

    @override
    def continued(self, proof: Proof) -> Self | None:
        """Anchors are left out, since what their detours cost has changed."""
        if self.splits.outline.anchors is not None:
            return None
        kind = self.made(proof)
        if kind is None or not np.array_equal(kind.splits.basis, self.splits.basis):
            return None
        kind.mesh, kind._fields, kind.schedule = self.mesh, self._fields, kind.schedule.continued()
        return kind

    @override
    def iterate(self) -> LevelsIterate:
        return LevelsIterate(self.mesh, self.splits, self._fields, self._careful)

    @override
    def recover(self, iterate: LevelsIterate) -> bool:
        if self._careful or iterate.ratio() < _DIVERGED:
            return False
        self._careful = True
        return True

    @override
    def remember(self, iterate: LevelsIterate) -> None:
        del self._fields
        self._fields = iterate.fields()

    @override
    def indicators(self) -> Floats:
        q, flux = self._fields[:, 0], self._fields[:, 1]
        return self._areas() * dense_indicators(self.mesh, self.splits.outline.points, q, flux)

    @override
    def transfer(self, refinement: Refinement) -> None:
        parents = Halo(self.comm, len(self.mesh.cells), refinement.cell_parents)
        self.mesh, self._fields = refinement.triangulation, parents.pull(self._fields)

    @override
    def bytes_per_cell(self) -> float:
        return 1500 + 130 * self.splits.count + 12 * len(self.splits.stored) * self.comm.size

    @override
    def flow(self) -> RelaxedFlow:
        fluxes = self._fields[:, 1]
        strengths = self._areas() * np.sqrt(np.einsum("cpd,cpd->c", fluxes, fluxes))
        return RelaxedFlow(self.unit.to_unit(along_flux(self.mesh, strengths)))

    @override
    def certificate(self, share: State) -> Certificate:
        whole = gathered(self.comm, share)
        if (levels := self.splits.levels) is not None:
            whole["levels"] = (levels - levels[0]) * self.unit.mass
        return LevelsCertificate(**whole)

    @override
    def worth_keeping(self, bound: float) -> bool:
        """A certificate without detours is easier to check, so anchors have to earn their place."""
        proof = self.proof
        earned = bound >= min(proof.goal, (proof.lower + proof.upper) / 2)
        return earned or self.splits.outline.anchors is None or proof.held is None

    def _areas(self) -> Floats:
        return self.mesh.areas / self.unit.length**2


class Anchorings:
    """Iterates over the untried bounds with the terminals in place, and with some on the hull.

    A terminal inside the hull joins splits that no plane tree has, which can loosen the bound by
    far more than the detour to the hull costs. So the cheapest detours are tried as well.

    Attributes:
        inside: How many terminals stay inside the hull once those that are cheap to move lie on
            it. It is infinite if the bound does not cover the problem, or that is far too large.
    """

    def __init__(self, proof: Proof) -> None:
        self._proof, self.inside = proof, np.inf
        if Levels.covers(proof.unit.problem) and len(proof.unit.points) <= _MOST_TERMINALS:
            self._given = Outline(proof.unit)
            self._near = self._given.moved(_DETOURS * proof.gap * proof.upper)
            self.inside = len(self._near.inner)

    def __iter__(self) -> Iterator[Levels]:
        proof = self._proof
        if np.isinf(self.inside):
            return
        if len(self._given.inner) - self.inside <= _FEW:
            yield from self._untried(self._given)
        yield from self._untried(self._near)
        if proof.tried:
            yield from self._untried(self._given.moved((proof.upper - proof.lower) / 2))

    def _untried(self, outline: Outline) -> Iterator[Levels]:
        tried = (kind.splits.outline for kind in self._proof.tried if isinstance(kind, Levels))
        untried = all(len(other.inner) != len(outline.inner) for other in tried)
        if untried and (kind := Levels.on(self._proof, outline)):
            yield kind
