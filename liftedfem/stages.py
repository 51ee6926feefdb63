"""The stages of one run, and what each hands to the next."""

from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from liftedfem.lifting import LiftedSolution, start
from liftedfem.lifting.datum import MOST_LAYERS, Unliftable
from liftedfem.lifting.flow import threshold_flow
from liftedfem.lifting.loop import adapt_under
from liftedfem.lifting.meshing import outline
from liftedfem.lifting.solution import held_by
from liftedfem.lifting.steps import DISCRETE_GAP, MOST_ITERATIONS, solve_under
from liftedfem.model.arrays import Floats, State
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Problem
from liftedfem.model.units import UnitProblem
from liftedfem.network.graph import Network, to_unit, to_user
from liftedfem.network.line import solve_collinear
from liftedfem.network.rounding import round_flow
from liftedfem.network.search import search
from liftedfem.proof import prove
from liftedfem.result import Result
from liftedfem.runtime.archives import fingerprint
from liftedfem.runtime.checkpoint import Checkpoint
from liftedfem.runtime.control import Control
from liftedfem.runtime.ranks import on_root

RESOLUTION = 64

_MANY_TERMINALS, _MANY_LEVELS = 64, 100
"""With more, the default resolution is a quarter: a column's work grows with their square."""

_THRESHOLDS = (0.5, 0.3, 0.7, 0.15, 0.85)
"""Several, since v mixes networks that are nearly tied."""

_QUANTISED_TERMINALS = 256
_BINARY = 0.95


class Run:
    """One problem on its way through the stages. All methods are collective.

    Attributes:
        served: The point masses that the networks serve: the problem's, or their quantisation.
        networks: In the unit coordinates of ``served``, the best first.
    """

    def __init__(
        self,
        problem: Problem,
        control: Control,
        store: Checkpoint | None = None,
        resume: bool = False,
    ) -> None:
        self.problem, self.control, self.comm, self.store = problem, control, control.comm, store
        self.notes: list[str] = []
        self.lifted: LiftedSolution | None = None
        self.networks: list[Network] = []
        self.hints: Floats = np.empty((0, 2))
        self.quantisation = None
        self.states: dict[str, State | None] = {}
        if store and resume:
            self.states = {name: store.read(name) for name in ("lifted", "certificate")}
        if not problem.total_mass:
            return
        self.unit = self.served = UnitProblem(problem)
        outline(self.unit, self.comm)  # A user's mesh is checked even if it will not be needed.
        if len(problem.lines):
            self.quantisation = problem.quantised(
                max(1, _QUANTISED_TERMINALS // len(problem.lines))
            )
            self.served = UnitProblem(self.quantisation.problem)

    def exact(self) -> Result | None:
        """The result, if nothing moves or the terminals lie on one line."""
        with self.control.stage("network"):
            network = Network(self.problem.points, np.empty((0, 2), np.int64), np.empty(0))
            if self.problem.total_mass:
                if (chain := solve_collinear(self.unit)) is None:
                    return None
                network = to_user(self.unit, chain)
        cost = network.cost(self.problem.cost)
        return self._result(
            network,
            lower_bound=cost,
            bound_method="exact",
            status="gap_reached",
            history=[(self.control.elapsed, cost, cost)],
        )

    def lift(self, given: LiftedSolution | None, resolution: int | None) -> None:
        """Solve the lifted problem, from the user's solution or a checkpoint if there is one."""
        if given is not None:
            _check_fit(given, self.problem, self.comm)
        if given is not None and resolution is None:
            if np.isnan(given.energy):
                given = solve_under(self.control, given, DISCRETE_GAP, MOST_ITERATIONS)
            self.lifted, wanted = given, np.inf
        else:
            try:
                first = given or self._start(
                    self.problem, min(resolution or RESOLUTION, MOST_LAYERS)
                )
            except Unliftable as cause:
                self.notes.append(f"The lifted solve was skipped: {cause}.")
                return
            if resolution is None:
                many = len(self.unit.points) > _MANY_TERMINALS or len(first.levels) > _MANY_LEVELS
                resolution = RESOLUTION // 4 if many else RESOLUTION
            self.lifted = adapt_under(
                self.control,
                self._resumed(first),
                resolution,
                on_round=lambda end: self._keep("lifted", end.state()),
            )
            wanted = 1 / resolution
        self.lifted._held.retire()
        size, gap = self.lifted.cell_size, self.lifted.discrete_gap
        if size > wanted or gap > DISCRETE_GAP:
            self.notes.append(
                f"The lifted solve stopped short, at cell size 1/{1 / size:.0f} and a discrete gap "
                f"of {100 * gap:.2g} %. The bound does not rest on it."
            )

    def read_networks(self) -> None:
        """Round the lifted solution at several thresholds, which the ranks share out."""
        if self.lifted is None:
            return
        flows = [
            threshold_flow(self.lifted, threshold, self.served, k % self.comm.size)
            for k, threshold in enumerate(_THRESHOLDS)
        ]
        mine = [(round_flow(self.served, *flow), flow[0][:, 1]) for flow in flows if flow]
        shares = self.comm.allgather(mine)
        size = self.comm.size
        networks, hints = zip(
            *(shares[k % size][k // size] for k in range(len(flows))), strict=True
        )
        self.networks = sorted(networks, key=lambda network: network.cost(self.served.tau))
        self.hints = np.unique(np.vstack(hints) @ [1, 1j]).view(float).reshape(-1, 2)
        rounded = self.networks[0].cost(self.served.tau) * self.served.cost_scale
        self.lifted = replace(self.lifted, rounded_cost=rounded)
        if self.lifted.binary_fraction < _BINARY:
            self.notes.append(
                f"The lifted solution v was not binary on {1 - self.lifted.binary_fraction:.0%} of "
                "the domain: it mixes fluxes whose costs it could not tell apart."
            )

    def search(self, own: Network | None = None) -> None:
        """Improve the networks, and the user's own if there is one, by changing their topology."""
        if own is not None:
            self.networks.append(to_unit(self.served, own))
        self._searched(self.hints)
        cost = self.networks[0].cost(self.served.tau) * self.served.cost_scale
        self.control.report(f"network: cost {cost:.9g}")

    def prove(self, gap: float) -> Result:
        """Raise the lower bound, and put the result together."""
        upper = None
        if self.quantisation:
            cost = self.networks[0].cost(self.served.tau) * self.served.cost_scale
            upper = (cost + self.quantisation.gathering_cost) / self.unit.cost_scale
            self.notes.append(
                "The network is that of a quantisation: each line measure is cut into "
                f"{self.quantisation.problem.pieces} pieces. The bound holds for the true measures."
            )
        with self.control.stage("certificate"):
            proof = prove(
                self.unit,
                self.networks,
                gap,
                self.control,
                improve=self._searched,
                upper_bound=upper,
                state=self.states.get("certificate"),
                on_round=partial(self._keep, "certificate"),
            )
        self.notes += proof.notes
        # A caller's loop must learn of a signal, even if what was left to do proved the gap.
        if self.comm.allreduce(self.control.interrupted, MPI.LOR):
            proof.status = "interrupted"
        return self._result(
            to_user(self.served, proof.networks[0]),
            lower_bound=proof.lower_bound,
            bound_method=proof.method,
            status=proof.status,
            certificate=proof.certificate,
            history=proof.history,
        )

    def _start(self, problem: Problem, layers: int) -> LiftedSolution:
        """The first grid: on the problem's domain, or else on the hull, which has fewer cuts."""
        try:
            return start(problem, layers=layers, comm=self.comm)
        except Unliftable as cause:
            if problem.domain is None:
                raise
            first = self._start(problem.with_domain(None), layers)
            self.notes.append(f"The lifted solve used the hull in place of the domain: {cause}.")
            return first

    def _resumed(self, first: LiftedSolution) -> LiftedSolution:
        """The checkpoint's solution, unless line measures now need more layers than it has."""
        if (state := self.states.get("lifted")) is None:
            return first
        stored = LiftedSolution.from_state(self.problem, state, self.comm)
        if len(stored.levels) < len(first.levels):
            return first
        self.control.report(f"lifting: resumed at cell size 1/{1 / stored.cell_size:.0f}")
        return stored

    def _searched(self, hints: Floats) -> list[Network]:
        stop = self.control.expired_here
        self.networks = on_root(self.comm, lambda: search(self.served, self.networks, hints, stop))
        return self.networks

    def _keep(self, name: str, state: State) -> None:
        if self.store:
            # An earlier run's checkpoints go only now that there is something to replace them.
            if not self.states:
                self.store.clear()
                self.states = {name: None}
            self.store.write(name, state)

    def _result(self, network: Network, **proven: Any) -> Result:
        return Result(
            problem=self.problem,
            network=network,
            cost=network.cost(self.problem.cost),
            lifted=self.lifted,
            seconds=self.comm.bcast(self.control.seconds),
            notes=self.notes,
            quantisation=self.quantisation,
            comm=self.comm,
            **proven,
        )


def _check_fit(lifted: LiftedSolution, problem: Problem, comm: MPI.Intracomm) -> None:
    """Refuse a lifted solution for other sources, sinks, costs or ranks."""
    held, masses = held_by(lifted), problem.total_mass * np.linspace(0, 1, 9)
    other = held.unit.problem
    # A cost that was a function comes back from a file as a table, which is slightly lower.
    priced = np.allclose(other.cost(masses), problem.cost(masses), rtol=1e-3, atol=0)
    if not priced or fingerprint(other) != fingerprint(problem):
        raise InputError("lifted= must be a lifted solution of the same problem")
    if MPI.Comm.Compare(held.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("lifted= must live on the same ranks as the solve")
