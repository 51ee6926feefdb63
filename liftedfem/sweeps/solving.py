"""Solving one site under many costs, each from what its neighbours have found."""

import inspect
import math
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np

from liftedfem.model.costs import Cost
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Problem
from liftedfem.network.graph import Network
from liftedfem.relay import Relay
from liftedfem.result import Result
from liftedfem.runtime.control import Control
from liftedfem.solver import checked_control, solve
from liftedfem.sweeps.family import Family
from liftedfem.sweeps.outcome import Sweep
from liftedfem.sweeps.pool import TIE, Found, Pool
from liftedfem.sweeps.transitions import Sample, Transition, crossings, resolved, transitions

_COSTS_PER_SEARCH = 7
"""One in so many costs gets a full search, and the first and the last do."""
_SEARCH_SHARE = 0.4
"""The share of a cost's time limit that this search may take."""
_GRID_GROWTH, _MESH_GROWTH = 1.5, 2.5
"""The lifted grid and the bound's mesh only ever grow, and are given up beyond these factors."""
_STALE = 1e-4
"""Inherited fields are stale if the network that is read from them is dearer by this share."""
_TRIED = 2
"""How many of the topologies so far are tried as a cost's start."""
_FOR_ONE_COST = ("lifted", "checkpoint", "resume")


def sweep(problem: Problem, costs: Iterable[Cost], **options: Any) -> Sweep:
    """Solve one site under each of the costs, and find where its topology changes. Collective.

    Each solve starts from the networks found so far and from its neighbour's fields. In the end
    each cost gets the cheapest of all networks found, with its geometry optimised for that cost.

    Args:
        problem: The site. Its own cost is not used.
        costs: If they differ in one number only, such as alpha, that is the sweep's parameter.
            Otherwise their order says which are neighbours.
        options: Those of `solve`, for each cost. `lifted`, `checkpoint` and `resume` are refused.

    Raises:
        InputError: If a cost or an option is not valid.
    """
    inspect.signature(solve).bind(problem, **options)
    for name in _FOR_ONE_COST:
        if options.get(name):
            raise InputError(f"{name}= belongs to one cost, so a sweep does not take it")
    if (domain := options.pop("domain", None)) is not None and isinstance(problem, Problem):
        problem = problem.with_domain(domain)
    run = _Run(Family(problem, costs), options)
    with run.control.catching_signals(), problem.terms.in_errors():
        if problem.total_mass:
            run.explore()
        run.solve()
        if not problem.total_mass:
            return run.outcome([])
        run.probe()
        run.renew()
        return run.outcome(transitions(run.shared(), run.family, run.pool))


class _Run:
    """The steps of a sweep, in their order. All are collective."""

    def __init__(self, family: Family, options: dict[str, Any]) -> None:
        self.family, self._options = family, options
        self._limit, self._start = options.pop("time_limit", None), options.pop("start", None)
        settings = options.get("gap"), self._limit, options.get("progress"), options.get("bar")
        comm = options.get("comm", MPI.COMM_WORLD)
        self.control, self._gap = checked_control(family.problems[0], *settings, comm)
        self.control.time_limit = math.inf
        self.pool = Pool(self.control)
        self._results: dict[int, Result] = {}
        self._spent: dict[int, float] = {}
        self._inherited: dict[int, bool] = {}

    def explore(self) -> None:
        """Search in full at a few costs, so that no solve has only its neighbour to go by."""
        order = self.family.order
        places = np.linspace(0, len(order) - 1, math.ceil(len(order) / _COSTS_PER_SEARCH) + 1)
        for k in dict.fromkeys(order[place] for place in places.round().astype(int)):
            began = self.control.elapsed
            self._search(self.family.problems[k], [] if self._start is None else [self._start])
            self._spent[k] = self.control.elapsed - began

    def solve(self) -> None:
        """Solve for each cost in turn, until a signal comes."""
        relay, last = Relay(), None
        most_unknowns = most_cells = 0.0
        for k in self.family.order:
            problem = self.family.problems[k]
            self.control.report(f"sweep: {len(self._results) + 1}, {problem.cost}")
            if start := self.pool.cheapest(problem, _TRIED):
                relay.network, relay.price = start.network, start.price
                # v finds another topology faster from a coarse grid than on a fine one.
                if last and self.pool.fitted(problem, last).price > start.price * (1 + TIE):
                    relay.lifted = None
            fresh_grid, fresh_mesh = relay.lifted is None, relay.proof is None
            result, proof = self._solved(k, relay), relay.proof
            unknowns = result.lifted.unknowns if result.lifted else 0
            cells = proof.tried[-1].cell_count if proof and proof.reached and proof.tried else 0
            most_unknowns = _GRID_GROWTH * unknowns if fresh_grid else most_unknowns
            most_cells = _MESH_GROWTH * cells if fresh_mesh else most_cells
            relay.lifted = result.lifted if 0 < unknowns <= most_unknowns else None
            relay.proof = proof if 0 < cells <= most_cells else None
            if problem.total_mass:
                last = self.pool.add(problem, result.network)
            if self.control.expired():
                result.status = "interrupted"
                return

    def probe(self) -> None:
        """Search where two networks tie, since a third may be cheaper only near there."""
        if resolved(samples := self.shared()):
            for change in crossings(samples, self.pool):
                if change.abrupt and (problem := self.family.at(change.value)):
                    self._search(problem, [change.before, change.after])

    def renew(self) -> None:
        """Solve afresh where v has kept to a neighbour's network, along which its grid is fine."""
        for (k, old), sample in zip(list(self._results.items()), self.shared(), strict=True):
            best, time_left = sample.found, self._time_left(k)
            stale = old.lifted and old.lifted.rounded_cost > best.price * (1 + _STALE)
            if stale and self._inherited[k] and (time_left is None or time_left > self._limit / 2):
                new = self._solved(k, Relay(best.network, best.price))
                self.pool.add(sample.problem, new.network)
                if new.status != "gap_reached" and new.lower_bound < old.lower_bound:
                    self._results[k] = old

    def shared(self) -> list[Sample]:
        """Give each result the cheapest of all networks."""
        samples = []
        for k, result in self._results.items():
            problem = self.family.problems[k]
            best = self.pool.cheapest(problem)
            assert best is not None
            if best.price < (result.cost + result.forgone) * (1 - TIE):
                self._results[k] = self._improved(result, best)
            samples.append(Sample(float(self.family.values[k]), problem, best))
        return samples

    def outcome(self, found: list[Transition]) -> Sweep:
        """The results in the order of the costs."""
        done = sorted(self._results)
        results = [self._results[k] for k in done]
        return Sweep(results, self.family.parameter, self.family.values[done], found)

    def _solved(self, k: int, relay: Relay) -> Result:
        began, problem = self.control.elapsed, self.family.problems[k]
        result = solve(problem, start=relay, time_limit=self._time_left(k), **self._options)
        self._results[k], self._inherited[k] = result, relay.lifted is not None
        self._spent[k] = self._spent.get(k, 0.0) + self.control.elapsed - began
        self.control.interrupted |= result.status == "interrupted"
        return result

    def _search(self, problem: Problem, starts: list[Network]) -> None:
        if self.control.expired():
            return
        control = Control(self.control.comm, self._limit)
        with control.catching_signals(), control.share(_SEARCH_SHARE):
            self.pool.search(problem, starts, control)
        self.control.interrupted |= control.interrupted

    def _time_left(self, k: int) -> float | None:
        if self.control.expired():
            return 0.0
        if self._limit is None:
            return None
        return self.control.comm.bcast(max(self._limit - self._spent.get(k, 0.0), 0.0))

    def _improved(self, result: Result, best: Found) -> Result:
        better = result.with_network(best.network)
        better.history = [*result.history, better.history[-1]]
        if better.gap <= self._gap and better.status != "interrupted":
            better.status = "gap_reached"
        return better
