"""Chambolle–Pock for min over v, max over q of q·(Kv + f) on one space."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from liftedfem.lifting.constraints import Constraints
from liftedfem.lifting.fields import Fields
from liftedfem.lifting.isotonic import descend, largest_gain
from liftedfem.lifting.operator import assemble
from liftedfem.runtime.control import Control

_BALANCE = 1.0
"""The weight of the dual step against the primal one. In the metric of τ one value suits all."""

_RELAXATION = 1.8
_LANCZOS_STEPS = 8
_STEPS_PER_CHECK = 20
_FAR = 0.02
_PATIENCE = 6
"""Checks without progress, after which the projections are made more exact."""

_SILENCE = 5.0
"""Seconds, after which a long solve reports how far it is."""


@dataclass(frozen=True)
class Values:
    """The objective at a feasible pair. The discrete optimum lies between the two."""

    primal: float
    dual: float

    @property
    def gap(self) -> float:
        """Their relative difference."""
        return max(0.0, (self.primal - self.dual) / self.primal) if self.primal else 0.0


def converge(
    start: Fields, gap: float, most: int, care: int, control: Control
) -> tuple[Fields, Values, int, int]:
    """Iterate until the gap is met, ``most`` steps are done, or time is up. Collective.

    Returns:
        The last iterate, its values, the number of steps, and the `care` to begin with next time.
    """
    method, done, spoke = PrimalDual(start), 0, control.elapsed
    method.care, record, idle = care, np.inf, 0
    while True:
        count = min(_STEPS_PER_CHECK, most - done)
        values, done = method.iterate(count), done + count
        if values.gap <= gap or done >= most or control.expired():
            method.destroy()
            return method.fields, values, done, care
        record, idle = (values.gap, 0) if values.gap < 0.9 * record else (record, idle + 1)
        # Over-relaxed steps with inexact projections can circle round the solution for ever. Far
        # from it, that is the only reason for a pause. Near it, progress is slow in any case.
        far = values.gap > _FAR
        if idle >= (2 if far else _PATIENCE):
            method.care, idle = min(2 * method.care, 16), 0
            care = min(method.care, 4) if far else care
        if control.elapsed > spoke + _SILENCE:
            spoke = control.elapsed
            control.report(f"lifting: step {done:,}, discrete gap {100 * values.gap:.2g} %")


class PrimalDual:
    """The iteration. All methods are collective, and `iterate` makes one reduction.

    Args:
        start: The first iterate, which is left alone.

    Attributes:
        fields: The current iterate, updated in place.
        care: How many times more exact than usual the projections of q are.
    """

    def __init__(self, start: Fields) -> None:
        space = start.space
        self.fields = Fields(space, start.v.copy(), start.q.copy())
        self.care = 1
        self._matrix, self._load, v_steps, node_steps = assemble(space)
        self._reflected, self._pull = np.zeros_like(start.v), np.zeros_like(start.v)
        self._force = np.zeros_like(start.q)
        self._vectors = [
            PETSc.Vec().createWithArray(array.reshape(-1), comm=space.comm)
            for array in (self._reflected, self._load, self._force, self.fields.q, self._pull)
        ]
        duals = space.dual_columns
        q_steps = duals.spread(node_steps) * space.prices[duals.lower, duals.upper]
        # Lanczos' estimate lies a little below the norm, which is at most 1.
        norm = min(1.0, 1.04 * self._norm(v_steps, q_steps))
        self._v_steps = v_steps / (norm * _BALANCE)
        self._constraints = Constraints(space.prices, duals, node_steps * _BALANCE / norm)
        self._reflected[:] = start.v
        self._gap = 1.0

    def _norm(self, v_steps: np.ndarray, q_steps: np.ndarray) -> float:
        """The norm of K between the metrics of the steps, by Lanczos' method."""
        reflected, _, force, _, pull = self._vectors
        space, root, weights = self.fields.space, np.sqrt(v_steps), q_steps.repeat(2)
        # A rough vector that is the same however the nodes are distributed.
        places = space.base.triangulation.points[: len(space.columns)] @ [12345.6, 78901.2]
        current = np.sin(space.columns.spread(places) + space.columns.lower**2.0)
        current /= np.sqrt(space.comm.allreduce(current @ current))
        previous, diagonal, beside = np.zeros_like(current), [], [0.0]
        for _ in range(_LANCZOS_STEPS):
            np.multiply(root, current, out=self._reflected)
            self._matrix.mult(reflected, force)
            self._force.reshape(-1)[:] *= weights
            self._matrix.multTranspose(force, pull)
            image = root * self._pull - beside[-1] * previous
            diagonal.append(space.comm.allreduce(image @ current))
            image -= diagonal[-1] * current
            beside.append(np.sqrt(space.comm.allreduce(image @ image)))
            if beside[-1] < 1e-8:
                break
            previous, current = current, image / beside[-1]
        return float(np.sqrt(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))[-1]))

    def iterate(self, count: int) -> Values:
        """Take ``count`` steps, and evaluate the feasible pair that the last one gives."""
        reflected, load, force, dual, pull = self._vectors
        space, v, q = self.fields.space, self.fields.v, self.fields.q
        tolerance = 0.02 * min(self._gap, 0.01) / self.care
        for left in reversed(range(count)):
            relaxation, inexactness = (_RELAXATION, 0.12 / self.care) if left else (1.0, 0.0)
            self._matrix.multTranspose(dual, pull)
            descend(space.free, self._v_steps, self._pull, relaxation, v, self._reflected)
            self._matrix.multAdd(reflected, load, force)
            self._constraints.ascend(
                q, self._force, relaxation, inexactness, tolerance, 20 * self.care
            )

        self._reflected[:] = v
        self._matrix.multAdd(reflected, load, force)
        primal = self._constraints.settle(q, self._force).sum()
        self._matrix.multTranspose(dual, pull)
        gain = largest_gain(space.columns.starts, space.free, self._pull)
        sums = np.array([primal, np.vdot(self._load, q) - gain])
        space.comm.Allreduce(MPI.IN_PLACE, sums)
        values = Values(*sums.tolist())
        self._gap = values.gap
        return values

    def destroy(self) -> None:
        """Free the PETSc objects now, since the garbage collector cannot do so collectively."""
        for thing in (self._matrix, *self._vectors):
            thing.destroy()
