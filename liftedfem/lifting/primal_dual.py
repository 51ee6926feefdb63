"""Chambolle–Pock for min over μ, max over Q of Q·(Kμ + f) on one space. See `operator`."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from liftedfem.lifting import values
from liftedfem.lifting.constraints import Accuracy, Constraints
from liftedfem.lifting.fields import Fields
from liftedfem.lifting.operator import Operator
from liftedfem.lifting.simplex import descend
from liftedfem.lifting.space import Space
from liftedfem.lifting.stencils import Stencil
from liftedfem.lifting.step_sizes import step_sizes
from liftedfem.model.arrays import Floats
from liftedfem.runtime.lanes import WIDTH, zeros
from liftedfem.runtime.petsc import log_event

RELAXATION = 1.8

_BALANCE = 0.4
"""The factor by which the dual step is lengthened, and the primal one shortened."""

_BALANCE_PER_ROOT_PRICE = 0.6
"""Near the solution it is at most this times √τ of a thin branch, across which Q then differs."""

_DAMPED_RELAXATION, _DAMPED_BALANCE, _FLAT_PRICE = 1.3, 1.6, 0.5
"""The relaxation and balance after `PrimalDual.damp`, and the τ of a thin branch that it needs."""

_SWEEP_SHARE, _SWEEPS, _PAUSE = 0.12, 20, 0.5
"""The usual `Accuracy` of the projections of Q."""

_TOLERANCE_PER_GAP, _WIDEST_GAP = 0.02, 0.01
"""Their tolerance follows the discrete gap, once that is below this: near the solution."""


@dataclass(frozen=True)
class Values:
    """The objective at a feasible pair. The discrete optimum lies between the two."""

    primal: float
    dual: float

    @property
    def gap(self) -> float:
        """The difference between the two values, as a share of the primal one."""
        return max(0.0, (self.primal - self.dual) / self.primal) if self.primal else 0.0


class PrimalDual:
    """The iteration. All methods are collective, and the owner has to call `destroy`.

    Args:
        start: The first iterate, which is left alone.
        dtype: The precision of the steps. The values are always found in double precision.
    """

    @log_event("LiftedSetUp")
    def __init__(self, start: Fields, dtype: type = np.float32) -> None:
        self.operator = operator = Operator(start.space)
        blocks, prices, interface = operator.blocks, start.space.prices, operator.interface
        mu_steps, q_steps = np.array(step_sizes(operator)).astype(np.dtype(dtype))
        self._mu, self._q = operator.laid_out(start, dtype)
        self._reflected = zeros(blocks.size, dtype=dtype)
        self._scratch = zeros(len(prices), WIDTH, dtype=dtype)
        self._steps = mu_steps[blocks.nodes]
        self._constraints = Constraints(prices, blocks, q_steps)
        self._forward = _rounded(operator.forward, dtype)
        self._backward = _rounded(operator.backward, dtype)
        # The assembled part of K works on copies of the leading blocks, in PETSc's precision.
        self._vectors = (*interface.createVecs(), interface.createVecLeft())
        self._vectors[2].array[:] = operator.boundary_term.ravel()
        self._arrays = self._vectors[0].array, self._vectors[1].array.reshape(-1, 2)
        # With the row of zeros at the end of both arrays.
        self._used = np.count_nonzero(operator.free) + 2 * len(operator.q_slots) + 3 * WIDTH
        self._gap, self._relaxation, self._balance = 1.0, RELAXATION, 1.0
        self._price = _branch_price(start.space)
        self._rebalance(_BALANCE)

    @property
    def fields(self) -> Fields:
        """The feasible pair that was evaluated last."""
        return self.operator.fields(*self._feasible())

    @log_event("LiftedIterate")
    def iterate(
        self, count: int, exactness: int = 1, stop: Callable[[], bool] = lambda: False
    ) -> Values:
        """Take ``count`` steps, and evaluate the feasible pair that the last one gives.

        The projections of Q are ``exactness`` times as exact as usual. Once ``stop`` says so, on
        all ranks alike, the next step is the last.
        """
        accuracy = self.accuracy(exactness)
        for _ in range(count - 1):
            if stop():
                break
            self.step(self._relaxation, accuracy)
        self.step(1.0, accuracy._replace(share=0.0))
        found = self._evaluate()
        self._gap = found.gap
        if self._gap < _WIDEST_GAP and self._relaxation == RELAXATION:
            self._rebalance(min(_BALANCE, _BALANCE_PER_ROOT_PRICE * self._price**0.5))
        return found

    def accuracy(self, exactness: int = 1) -> Accuracy:
        """How exact the projections of the next steps are to be."""
        tolerance = _TOLERANCE_PER_GAP * min(self._gap, _WIDEST_GAP) / exactness
        share, pause = _SWEEP_SHARE / exactness, _PAUSE / exactness
        return Accuracy(share, tolerance, _SWEEPS * exactness, pause)

    def damp(self) -> None:
        """Go over to steps that suit degenerate constraints, where many pairs are tight at once.

        There Dykstra's method is slow, over-relaxation amplifies its error, and Q has far to go.
        """
        if self._price > _FLAT_PRICE:
            self._relaxation = _DAMPED_RELAXATION
            self._rebalance(_DAMPED_BALANCE)

    def step(self, relaxation: float, accuracy: Accuracy) -> None:
        """One descent in μ and one ascent in Q, each a single pass over the blocks."""
        interface, mu, q = self.operator.interface, self._mu, self._q
        (mu_vector, q_vector, f), (leading_mu, leading_q) = self._vectors, self._arrays
        leading_q[:] = q[: len(leading_q)]
        interface.multTranspose(q_vector, mu_vector)
        extra, reflected = leading_mu.astype(q.dtype), self._reflected
        descend(self._backward, extra, self._steps, q, relaxation, self._scratch, mu, reflected)
        leading_mu[:] = reflected[: len(leading_mu)]
        interface.multAdd(mu_vector, f, q_vector)
        extra = leading_q.astype(q.dtype)
        self._constraints.ascend(q, extra, accuracy, relaxation, (self._forward, reflected))

    def destroy(self) -> None:
        """Free the PETSc objects now, since the garbage collector cannot do so collectively."""
        for thing in (self.operator, *self._vectors):
            thing.destroy()

    def _rebalance(self, balance: float) -> None:
        if balance != self._balance:
            self._steps *= self._balance / balance
            self._constraints.scale_steps(balance / self._balance)
            self._balance = balance

    def _feasible(self) -> tuple[Floats, Floats]:
        mu = self._mu.astype(float)
        values.normalise(self.operator.blocks.starts, mu)
        return mu, self._constraints.feasible(self._q)

    def _evaluate(self) -> Values:
        """The primal and dual values, which are NaN if the iteration has broken down."""
        operator, (mu, q) = self.operator, self._feasible()
        gradient, leading = operator.gradient(mu), len(operator.boundary_term)
        gradient[:leading] += operator.boundary_term
        dual = np.vdot(operator.boundary_term, q[:leading])
        dual += values.least_pairing(operator.blocks.starts, self._mu, operator.adjoint(q))
        sums = np.array([self._constraints.support(gradient).sum(), dual])
        # The kernels take a NaN for an unused slot, and would pass over one that arose by mistake.
        finite = sum(np.count_nonzero(np.isfinite(field)) for field in (self._mu, self._q))
        if finite != self._used:
            sums[:] = np.nan
        operator.space.comm.Allreduce(MPI.IN_PLACE, sums)
        return Values(*sums.tolist())


def _branch_price(space: Space) -> float:
    """τ of a typical thin branch: of the median terminal's mass, or of a line measure's layer."""
    unit = space.base.datum.unit
    masses = np.diff(space.levels) if len(unit.lines) else np.abs(unit.masses)
    return float(unit.tau(np.median(masses)))


def _rounded(stencil: Stencil, dtype: type) -> Stencil:
    terms = zeros(*stencil[4].shape, dtype=dtype)
    terms[:] = stencil[4]
    return *stencil[:4], terms
