"""Rounds of solving and refining, each of which may raise the bound."""

from mpi4py import MPI

import numpy as np

from liftedfem.bounds import marking
from liftedfem.bounds.admm import BATCH, Solver
from liftedfem.bounds.certificate import Certificate
from liftedfem.bounds.meshing import matches, start_mesh
from liftedfem.bounds.splits import Splits
from liftedfem.bounds.terminals import Terminals
from liftedfem.mesh import Halo, distribute, refine
from liftedfem.model.arrays import Floats, State
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.control import Control

MEMORY = 1.3e9
"""The bytes that the mesh and the solver may take, per rank."""

_MOST_EFFORT = 32
_CHEAP = 0.3
"""The work that is done before the bound may count as stalled."""
_GRACE = 0.1
"""The work that is done whatever the clock says, since a first round beats every other bound."""


def terminals_of(unit: UnitProblem, state: State, comm: MPI.Intracomm) -> Terminals:
    """The terminals as they were anchored for an earlier `Ascent.best`. Collective."""
    return Terminals(
        unit, np.vstack(comm.allgather(state["anchors"])) if "anchors" in state else None
    )


class Ascent:
    """The adaptive loop of the certificate, at unit scale. All is collective.

    Args:
        splits: The constraints.
        gap: The relative gap that the first mesh is made for.
        control: The ranks, and when to stop.
        state: An earlier `best` to go on from.

    Attributes:
        mesh: The mesh of the next round, or after `solve` that of this one.
        bound: The best bound so far.
        best: This rank's share of the certificate that gives it, in the user's units.
        estimate: What refining this mesh could add to the bound, within a factor of about two.
        work: The work so far in seconds of a nominal core, which is the same on every run.
    """

    def __init__(self, splits: Splits, gap: float, control: Control, state: State | None) -> None:
        self._splits, self._control, self._unit = splits, control, splits.terminals.unit
        self.bound, self.estimate, self.work = 0.0, np.inf, 0.0
        self.best: State | None = None
        self._effort, self._careful, self._settled = 1, False, False
        self._scores: Floats = np.zeros(0)
        self._trail: list[tuple[float, float]] = []
        terminals, comm = splits.terminals, control.comm
        # The verifier has to allow for terminals and midpoints that rounding puts off the hull.
        rounding = 2 * terminals.spacing / max(terminals.width, 0.01)
        self._allowance = terminals.detours + rounding * float(
            self._unit.tau(self._unit.masses).sum()
        )
        if state is None:
            points, cells = start_mesh(splits, gap)
            share = slice(None if comm.rank == 0 else 0)
            self.mesh = distribute(comm, points[share], cells[share])[0]
        else:
            self.mesh, nodes, _ = distribute(comm, state["points"], state["cells"])
        self._fields: Floats = np.zeros((len(self.mesh.cells), 2, splits.count, 2))
        if state is not None:
            self._resume(self.mesh.halo.pull(nodes.pull(state["potentials"])), state)

    def solve(self, upper: float, goal: float) -> None:
        """Do one round on the mesh, given the best known cost and the bound that is wanted."""
        solver = Solver(self.mesh, self._splits, self._fields, self._careful)
        upper, goal = upper + self._allowance, goal + self._allowance
        reached = 0.0
        cold = self.work == 0
        values = []
        for stiffness, batches in [(0.1, 10)] * cold + [(0.5, 3), (1.0, 4), (3.0, 3)]:
            self._run(solver, stiffness, batches * self._effort)
            values.append(solver.value())
        if self._diverged(solver):
            return
        # Stiff iterations blur the flux, so the next mesh starts from here.
        del self._fields
        self._fields = solver.fields()

        for stiffness in (30.0, 300.0, 3e3, 3e4):
            self._run(solver, stiffness, 2 * self._effort)
            value, ratio = solver.value(), solver.ratio()
            reached = value / ratio if ratio > 0 else 0.0
            self._offer(solver, reached - self._allowance, ratio)
            # Feasibility is worth paying for only as far as it decides something.
            if reached >= goal or value - reached < (goal - value) / 50:
                break
        values.append(reached)
        self._settled = bool(np.ptp(values[-3:]) < 0.3 * (upper - self._allowance - self.bound))
        areas = solver.areas
        del solver
        tips = matches(self.mesh.points, self._splits.terminals.sites)[0]
        self._scores = marking.indicate(self.mesh, areas, self._fields, tips)
        self.estimate = self.mesh.comm.allreduce(float(self._scores.sum()))
        self._trail.append((self.mesh.cell_count * self._effort, self.bound))

    def stalled(self, goal: float) -> bool:
        """Whether further rounds promise too little of what is missing to the goal.

        The error falls at least in proportion to the cells' size, so all further rounds together
        gain no more than the last fourfold growth did. The dearer rounds get, the more they have
        to promise.
        """
        if not self._trail or self.work < _CHEAP:
            return False
        size = self._trail[-1][0]
        earlier = [bound for then, bound in self._trail if 4 * then <= size]
        promise = self.bound - earlier[-1] if earlier else np.inf
        if self._settled:
            promise = min(promise, 3 * self.estimate)
        return promise < (goal - self.bound) * min(self.work / 3, 2)

    def advance(self) -> str | None:
        """Prepare the next round, with more iterations or a finer mesh. Or say what prevents it."""
        if not self._settled and self._effort < _MOST_EFFORT:
            self._effort *= 2
            return None
        if len(self._scores) != len(self.mesh.cells) or np.isinf(self.estimate):
            return "its iteration did not converge"
        mesh, comm, splits = self.mesh, self.mesh.comm, self._splits
        per_cell = 1500 + 130 * splits.count + 12 * len(splits.stored) * comm.size
        if 1.6 * mesh.cell_count * per_cell > MEMORY * comm.size:
            return "a finer mesh would pass the limit on memory"
        # Cells must stay large enough for their midpoints to be told from their corners.
        heights = 1 / np.linalg.norm(mesh.gradients, axis=2).max(axis=1, initial=0)
        divisible = heights > self._unit.length * (2e-9 + 256 * splits.terminals.spacing)
        scores = self._scores * divisible
        marked = marking.largest(comm, scores, 0.8, least=0.15) & divisible
        if not comm.allreduce(bool(marked.any()), MPI.LOR):
            return "the coordinates have too few digits for a finer mesh"
        refinement = refine(mesh, marked, marking.largest(comm, scores, 0.3) & divisible)
        self._fields = Halo(comm, len(mesh.cells), refinement.cell_parents).pull(self._fields)
        self.mesh = refinement.triangulation
        self._effort = max(self._effort // 2, 1)
        return None

    def hints(self) -> Floats:
        """Points along the flux, which is the network that the bound has in mind."""
        areas = self.mesh.areas / self._unit.length**2
        return self._unit.to_unit(marking.along_flux(self.mesh, areas, self._fields))

    def certificate(self) -> Certificate | None:
        """The best certificate as a whole, on every rank."""
        if self.best is None:
            return None
        whole = {key: np.concatenate(self.mesh.comm.allgather(v)) for key, v in self.best.items()}
        levels = self._splits.levels
        if levels is not None:
            whole["levels"] = (levels - levels[0]) * self._unit.mass
        return Certificate.from_arrays(whole)

    def _run(self, solver: Solver, stiffness: float, batches: int) -> None:
        splits = self._splits
        per_cell = 20 + 8 * splits.count + splits.matrix.shape[0] / 6
        for _ in range(batches):
            if self.work > _GRACE and self._control.expired():
                return
            solver.iterate(stiffness)
            self.work += 1e-9 * BATCH * self.mesh.cell_count * per_cell

    def _diverged(self, solver: Solver) -> bool:
        """Whether the quick iteration has failed. The next round is then a careful one."""
        if self._careful or self._control.expired() or solver.ratio() < 10:
            return False
        self._careful, self._settled = True, False
        return True

    def _offer(self, solver: Solver, bound: float, ratio: float) -> None:
        if bound > self.bound:
            self.bound = bound
            stored = self._splits.stored.T * (self._unit.cost_scale / ratio)
            self.best = self.mesh.state() | {"potentials": solver.psi() @ stored}
            if (anchors := self._splits.terminals.anchors) is not None:
                self.best["anchors"] = anchors[: None if self.mesh.comm.rank == 0 else 0]

    def _resume(self, potentials: Floats, state: State) -> None:
        """Start from stored potentials, given at the local nodes."""
        unit = self._unit
        psi = potentials @ np.linalg.pinv(self._splits.stored).T / unit.cost_scale
        self._fields[:, 0] = np.einsum("cid,cip->cpd", self.mesh.gradients, psi[self.mesh.cells])
        self._fields *= unit.length
        self.best = state
        certificate = self.certificate()
        assert certificate is not None
        self.bound = certificate.bound(unit.problem, self.mesh.comm) / unit.cost_scale
