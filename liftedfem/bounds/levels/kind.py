"""The levels bound as a kind, and the anchorings of the terminals that it is tried with."""

from collections.abc import Iterator

import numpy as np

from liftedfem.bounds import marking
from liftedfem.bounds.certificate import Certificate, LevelsCertificate
from liftedfem.bounds.kind import Kind, Schedule, gathered
from liftedfem.bounds.levels.iterate import LevelsIterate
from liftedfem.bounds.levels.meshing import matches, start_mesh
from liftedfem.bounds.levels.sites import Sites
from liftedfem.bounds.levels.splits import Splits, find_splits
from liftedfem.bounds.proof import Proof
from liftedfem.mesh import Halo, Refinement, distribute
from liftedfem.model.arrays import Floats, State
from liftedfem.model.flows import RelaxedFlow

_FEW = 4
"""Up to this many terminals just inside the hull are first tried where they are."""
_DETOURS = 1 / 4
"""The share of the gap that moving terminals on to the hull may cost at first."""
_SLACK = 1 / 50
"""The share of the gap that the solver's limits keep in hand."""
_DIVERGED = 10
"""The ratio of a gradient to its limit at which the over-relaxed iteration is given up."""


class Levels(Kind[LevelsIterate]):
    """One P1 potential per level of the boundary image, and per terminal inside the hull."""

    name = "levels"
    schedule = Schedule(
        cold=((0.1, 10),),
        warm=((0.5, 3), (1.0, 4), (3.0, 3)),
        stiff=((30.0, 2), (300.0, 2), (3e3, 2), (3e4, 2)),
        least_gain=0.4,
    )

    def __init__(self, splits: Splits, proof: Proof) -> None:
        self.splits, self._unit, self._careful = splits, proof.unit, False
        self._gap, self._comm = proof.gap, proof.control.comm
        sites, unit = splits.sites, proof.unit
        # The verifier has to allow for terminals and midpoints that rounding puts off the hull.
        rounding = 2 * sites.spacing / max(sites.width, 0.01)
        self.allowance = sites.detours + rounding * float(unit.tau(unit.masses).sum())

    def begin(self, state: State | None) -> None:
        """See `Kind`."""
        splits, unit = self.splits, self._unit
        if state is None:
            points, cells = start_mesh(splits, self._gap)
            share = slice(None if self._comm.rank == 0 else 0)
            self.mesh = distribute(self._comm, points[share], cells[share])[0]
        else:
            self.mesh, nodes, _ = distribute(self._comm, state["points"], state["cells"])
        mesh = self.mesh
        self._fields: Floats = np.zeros((len(mesh.cells), 2, splits.count, 2))
        if state is not None:
            stored = mesh.halo.pull(nodes.pull(state["potentials"]))
            psi = stored @ np.linalg.pinv(splits.stored).T * (unit.length / unit.cost_scale)
            self._fields[:, 0] = np.einsum("cid,cip->cpd", mesh.gradients, psi[mesh.cells])

    def iterate(self) -> LevelsIterate:
        """See `Kind`."""
        return LevelsIterate(self.mesh, self.splits, self._fields, self._careful)

    def recover(self, iterate: LevelsIterate) -> bool:
        """See `Kind`."""
        if self._careful or iterate.ratio() < _DIVERGED:
            return False
        self._careful = True
        return True

    def remember(self, iterate: LevelsIterate) -> None:
        """See `Kind`."""
        del self._fields
        self._fields = iterate.fields()

    def indicators(self) -> Floats:
        """See `Kind`."""
        tips = matches(self.mesh.points, self.splits.sites.points)[0]
        return marking.indicate(self.mesh, self._areas(), self._fields, tips)

    def transfer(self, refinement: Refinement) -> None:
        """See `Kind`."""
        parents = Halo(self._comm, len(self.mesh.cells), refinement.cell_parents)
        self.mesh, self._fields = refinement.triangulation, parents.pull(self._fields)

    def bytes_per_cell(self) -> float:
        """See `Kind`."""
        return 1500 + 130 * self.splits.count + 12 * len(self.splits.stored) * self._comm.size

    def flow(self) -> RelaxedFlow:
        """See `Kind`."""
        fluxes = self._fields[:, 1]
        strengths = self._areas() * np.sqrt(np.einsum("cpd,cpd->c", fluxes, fluxes))
        return RelaxedFlow(self._unit.to_unit(marking.along_flux(self.mesh, strengths)))

    def certificate(self, share: State) -> Certificate:
        """See `Kind`."""
        whole = gathered(self._comm, share)
        if (levels := self.splits.levels) is not None:
            whole["levels"] = (levels - levels[0]) * self._unit.mass
        return LevelsCertificate(**whole)

    def _areas(self) -> Floats:
        return self.mesh.areas / self._unit.length**2


def candidates(proof: Proof) -> Iterator[Levels]:
    """The bound with the terminals where they are, and with some of them moved on to the hull.

    A terminal inside the hull joins splits that no plane tree has, which can loosen the bound by
    far more than the detour to the hull costs. So the cheapest detours are tried as well.
    """

    def untried(sites: Sites) -> list[Levels]:
        tried = {len(kind.splits.sites.inner) for kind in proof.tried if isinstance(kind, Levels)}
        kind = None if len(sites.inner) in tried else _with_sites(proof, sites)
        return [] if kind is None else [kind]

    sites = Sites(proof.unit)
    near = sites.moved(_DETOURS * proof.gap * proof.upper)
    if len(sites.inner) - len(near.inner) <= _FEW:
        yield from untried(sites)
    yield from untried(near)
    if proof.tried:
        yield from untried(sites.moved((proof.upper - proof.lower) / 2))


def inside(proof: Proof) -> int:
    """How many terminals stay inside the hull once those that are cheap to move lie on it."""
    return len(Sites(proof.unit).moved(_DETOURS * proof.gap * proof.upper).inner)


def resumed(proof: Proof, state: State) -> Levels | None:
    """The bound with the terminals as they were anchored in a checkpoint. Collective."""
    comm = proof.control.comm
    anchors = np.vstack(comm.allgather(state["anchors"])) if "anchors" in state else None
    return _with_sites(proof, Sites(proof.unit, anchors))


def _with_sites(proof: Proof, sites: Sites) -> Levels | None:
    # The slack is lost along the whole network.
    length = max(float(proof.incumbent.network.lengths.sum()), 1.0)
    splits = find_splits(sites, np.clip(proof.gap, 1e-8, 0.01) * _SLACK * proof.upper / length)
    return None if splits is None else Levels(splits, proof)
