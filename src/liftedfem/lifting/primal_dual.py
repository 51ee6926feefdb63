"""Chambolle–Pock for min over v, max over q of q·(Kv + f) on one space."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from liftedfem.arrays import Floats
from liftedfem.control import Control
from liftedfem.kernels.isotonic import descend, largest_gain
from liftedfem.lifting.constraints import Constraints
from liftedfem.lifting.fields import Fields
from liftedfem.lifting.operator import assemble

import os
def K(name, default):
    return float(os.environ.get(name, default))
_RELAXATION = K("RHO",1.7)
_INEXACTNESS = K("INEX",0.1)
_MOST_SWEEPS = int(K("SWEEPS",10))
GAMMA=K("GAMMA",0.5)
TOL=K("TOL",.1)
ADAPT=K("ADAPT",0.0)
BIAS=K("BIAS",1)
_LANCZOS_STEPS = 10
OMEGA=K("OMEGA",1)
_STEPS_PER_CHECK = 20
_SILENCE = 5.0


@dataclass(frozen=True)
class Values:
    """The objective at a feasible pair. The discrete optimum lies between the two."""

    primal: float
    dual: float

    @property
    def gap(self) -> float:
        """Their relative difference."""
        return (self.primal - self.dual) / self.primal


def converge(start: Fields, gap: float, most: int, control: Control) -> tuple[Fields, Values, int]:
    """Iterate until the gap is met, ``most`` steps are done, or time is up. Collective.

    Returns:
        The last iterate, its values, and the number of steps.
    """
    method, done, spoke = PrimalDual(start, OMEGA), 0, control.elapsed
    while True:
        count = min(_STEPS_PER_CHECK, most - done)
        values, done = method.iterate(count), done + count
        if values.gap <= gap or done >= most or control.expired():
            method.destroy()
            return method.fields, values, done
        if control.elapsed > spoke + _SILENCE:
            spoke = control.elapsed
            control.report(f"lifting: step {done:,}, discrete gap {100 * values.gap:.2g} %")


class PrimalDual:
    """The iteration. All methods are collective, and only `iterate` and `norm` reduce.

    Args:
        start: The first iterate, which is left alone.
        balance: The weight ω of the dual step against the primal one.

    Attributes:
        fields: The current iterate, updated in place.
    """

    def __init__(self, start: Fields, balance: float) -> None:
        space = start.space
        self.fields, self.balance = Fields(space, start.v.copy(), start.q.copy()), balance
        self._matrix, self._load, self._v_steps, self._q_steps = assemble(space)
        self._reflected, self._pull = np.zeros_like(start.v), np.zeros_like(start.v)
        self._force = np.zeros_like(start.q)
        self._vectors = [
            PETSc.Vec().createWithArray(array.reshape(-1), comm=space.comm)
            for array in (self._reflected, self._load, self._force, self.fields.q, self._pull)
        ]
        self.norm = norm = 1.03 * self._norm()
        self._v_steps /= norm
        self._q_steps /= norm
        self._reflected[:] = start.v
        self._constraints = Constraints(space.prices, space.dual_columns, self._q_steps)
        self._tolerance = 1e-2
        self._anchor = start.v.copy(), start.q.copy()

    def _norm(self) -> float:
        """The norm of K between the metrics of the steps, by Lanczos' method."""
        reflected, _, force, _, pull = self._vectors
        space, root = self.fields.space, np.sqrt(self._v_steps)
        # A rough vector that is the same however the nodes are distributed.
        places = space.base.triangulation.points[: len(space.columns)] @ [12345.6, 78901.2]
        current = np.sin(space.columns.spread(places) + space.columns.lower**2.0)
        current /= np.sqrt(space.comm.allreduce(current @ current))
        previous, diagonal, beside = np.zeros_like(current), [], [0.0]
        while len(diagonal) < _LANCZOS_STEPS:
            np.multiply(root, current, out=self._reflected)
            self._matrix.mult(reflected, force)
            self._force *= self._q_steps[:, None]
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
        for step in range(1, count + 1):
            relaxation = _RELAXATION if step < count else 1.0
            self._matrix.multTranspose(dual, pull)
            descend(
                space.free, self._v_steps, -1 / self.balance, self._pull, relaxation, v, self._reflected
            )
            self._matrix.multAdd(reflected, load, force)
            if step < count:
                self._constraints.ascend(
                    q, self._force, self.balance, self._tolerance, relaxation, _INEXACTNESS, _MOST_SWEEPS
                )
            else:
                self._constraints.ascend(q, self._force, self.balance, self._tolerance / 10)

        self._reflected[:] = v
        self._matrix.multAdd(reflected, load, force)
        primal = self._constraints.settle(q, self._force).sum()
        self._matrix.multTranspose(dual, pull)
        gain = largest_gain(space.columns.starts, space.free, -self._pull)
        dv, dq = v-self._anchor[0], q-self._anchor[1]
        sums = np.array([primal, np.vdot(self._load, q) - gain, np.vdot(self._force, q), (dv**2/self._v_steps).sum(), ((dq**2).sum(1)/self._q_steps).sum()])
        space.comm.Allreduce(MPI.IN_PLACE, sums)
        values = Values(*sums[:2].tolist())
        self.sums = sums
        if ADAPT:
            self.balance *= np.clip(BIAS*np.sqrt(sums[4]/sums[3])/self.balance,.25,4)**ADAPT
            self._anchor = v.copy(), q.copy()
        self._tolerance = TOL*min(values.gap, 0.01)
        return values

    def destroy(self) -> None:
        """Free the PETSc objects now, since the garbage collector cannot do so collectively."""
        for thing in (self._matrix, *self._vectors):
            thing.destroy()
