"""The pipeline: problem → lifted solve → network → certificate → result."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.bounds.proof import Proof
from liftedfem.bounds.stage import is_small, prove
from liftedfem.lifting import LiftedSolution
from liftedfem.lifting.loop import MOST_RESOLUTION
from liftedfem.lifting.stage import Lifting
from liftedfem.model.errors import InputError, checked_number
from liftedfem.model.problem import Problem
from liftedfem.model.statement import fingerprint
from liftedfem.model.units import UnitProblem
from liftedfem.network.designs.comparison import compared
from liftedfem.network.designs.tracing import Design, traced
from liftedfem.network.graph import Network
from liftedfem.network.line import covers_line, solve_collinear
from liftedfem.network.stage import Networks
from liftedfem.network.tidying import to_user
from liftedfem.network.validation import checked
from liftedfem.relay import Relay
from liftedfem.result import Result
from liftedfem.runtime.checkpoint import Stages
from liftedfem.runtime.control import Control
from liftedfem.runtime.petsc import log_event, using_options
from liftedfem.runtime.ranks import on_root
from liftedfem.salvage import Salvage

_LIFTED_SHARE, _SEARCH_SHARE, _DESIGN_SHARE, _CERTIFY_SEARCH_SHARE = 0.5, 0.8, 0.2, 0.5
"""The shares of the time limit by which those stages end."""
_LARGE_SEARCH_SHARE = 0.6
"""The search's, if the bound's first round is not short and gains more from the time."""


def solve(
    problem: Problem,
    *,
    gap: float | None = None,
    resolution: int | None = None,
    lifted_gap: float | None = None,
    time_limit: float | Control | None = None,
    domain: Any = None,
    start: Network | Relay | None = None,
    lifted: LiftedSolution | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    petsc_options: Mapping[str, Any] | None = None,
    progress: Callable[[str], None] | None = None,
    bar: bool | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Minimise Σ τ(mass)·length over all networks from the sources to the sinks. Collective.

    The result always holds the best network and the best proven bound so far, also after Ctrl-C or
    SIGTERM. Its `status` says why the run ended.

    Args:
        problem: The same on all ranks.
        gap: Stop once (cost − lower bound) / cost is at most this. The default is 0.01, or 0.001
            along streets.
        resolution: Refine the lifted solution until the cells along the network have a size of at
            most 1/resolution of the terminals' extent. The default is 64, or 32 on ground with
            regions, or 16 for more than 64 terminals or 100 levels.
        lifted_gap: The discrete gap of the lifted solution. The default is 0.002, and 0.003 where
            one network is chosen from a mixture.
        time_limit: In seconds. The lifted solve may use half of it. The command passes its clock.
        domain: Replaces the problem's: a simple polygon, or a connected dolfinx triangle mesh.
        start: A network to begin from, which makes the search brief. It may be that of an earlier
            version of the site, with other terminals, masses or ground.
        lifted: A lifted solution of this problem from one's own loop. It is refined further only
            if a resolution is given.
        checkpoint: A folder that keeps the best network and the state after each round. If it has a
            better network or proof of this problem than the run finds, the result takes that.
        resume: Go on from that folder's state, if it has one.
        petsc_options: Names and values for the bounds' KSPs, such as ``{"pc_type": "lu"}``.
        progress: Called on rank 0 with each line of progress, for example `print`.
        bar: Whether a long stage shows a progress bar. The default is to show it on a terminal and
            in a notebook.
        comm: The ranks.

    Raises:
        InputError: If an argument is not valid, the checkpoint is another problem's, or another
            run is using its folder.
    """
    if domain is not None and isinstance(problem, Problem):
        problem = problem.with_domain(domain)
    control, gap = checked_control(problem, gap, time_limit, progress, bar, comm)
    if resolution is not None:
        checked_number(resolution, "the resolution", 1, MOST_RESOLUTION, whole=True)
    if lifted_gap is not None:
        checked_number(lifted_gap, "the lifted gap", 1e-12, 1)
    if resume and checkpoint is None:
        raise InputError("resume needs the folder to resume from, as checkpoint=")
    store = Stages(checkpoint, problem, comm, resume)
    relay = start if isinstance(start, Relay) else Relay(start)

    with (
        store.claimed(),
        using_options(petsc_options),
        control.catching_signals(),
        problem.terms.in_errors(),
    ):
        if exact := _exact(problem, control):
            return exact
        unit = UnitProblem(problem)
        lifting, networks = Lifting(problem, control, lifted_gap), Networks(unit, control)
        salvage = Salvage(store, networks, control)
        relay.hand_over(networks, lifting)
        with control.stage("lifted"), control.share(_LIFTED_SHARE):
            lifting.solve(lifted, resolution, *store.stage("lifted"))
        search_share = _SEARCH_SHARE if is_small(unit) else _LARGE_SEARCH_SHARE
        with control.stage("network"), control.share(search_share):
            lifting.round(networks.unit, networks.round)
            with log_event("NetworkSearch"):
                relay.search(networks, lifting)
            hurried = control.expired()
            salvage.take_network()
        with control.stage("certificate"):
            proof = prove(unit, networks, gap, control, *store.stage("certificate"), relay.proof)
            relay.proof = proof
            salvage.complete(proof)
        with control.stage("lifted"):
            lifting.sharpen(networks.best(), networks.unit, networks.round)
        lifting.compare(proof.lower_bound)
        proof.notes += store.notes
        return _result(networks, proof, hurried, lifting)


def certify(
    problem: Problem,
    points: Any = None,
    edges: ArrayLike | None = None,
    *,
    design: Any = None,
    tolerance: float | None = None,
    gap: float | None = None,
    time_limit: float | Control | None = None,
    progress: Callable[[str], None] | None = None,
    bar: bool | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Prove how far from optimal a network of one's own can be. Collective.

    Call it as ``certify(problem, design)`` or as ``certify(problem, points, edges)``. The bound is
    raised until it is within ``gap`` of the best network that a search finds, and the result's
    `comparison` holds both networks. The result's own network is the design, so that its gap
    measures the design. Only if the problem does not allow the design is it the best one.

    Args:
        problem: With point masses only.
        points: Rows (x, y): the problem's sources, then its sinks, then any other points.
        edges: Rows (from, to, mass). Such a network is judged unchanged.
        design: Lines without directions or flows: a file with a layer, a network.csv, shapely
            lines, a GeoDataFrame or a `Network`. They are joined, oriented and sized.
        tolerance: How far the design's lines may miss one another, the terminals and the streets.
        gap, time_limit, progress, bar, comm: As in `solve`.

    Raises:
        InputError: If the network does not carry the problem's masses.
    """
    control, gap = checked_control(problem, gap, time_limit, progress, bar, comm)
    if (design is None) == (points is None) or (design is not None and edges is not None):
        raise InputError("certify needs either a design, or points and edges")
    if edges is not None:
        own = Design(checked(problem, points, edges), True, [])
    else:
        from liftedfem.io.reading.designs import read_drawing

        lines = points if design is None else design
        drawing = on_root(comm, lambda: read_drawing(problem, lines, tolerance))
    with control.catching_signals(), problem.terms.in_errors():
        if edges is None:
            with control.stage("design"), control.share(_DESIGN_SHARE):
                own = traced(problem, drawing, control)
        if (best := _exact(problem, control)) is None:
            unit = UnitProblem(problem)
            networks = Networks(unit, control)
            with control.stage("network"), control.share(_CERTIFY_SEARCH_SHARE):
                if own.allowed:
                    networks.add(own.network)
                networks.search()
                hurried = control.expired()
            with control.stage("certificate"):
                proof = prove(unit, networks, gap, control)
            best = _result(networks, proof, hurried)
    return _judged(best, own, gap)


def _exact(problem: Problem, control: Control) -> Result | None:
    """The result, if nothing moves or the terminals lie on one line."""
    with control.stage("network"):
        network = Network(problem.points, np.empty((0, 2), np.int64), np.empty(0))
        if problem.total_mass:
            unit = UnitProblem(problem)
            if not covers_line(problem) or (chain := solve_collinear(unit)) is None:
                return None
            network = to_user(unit, chain)
    cost = network.cost(problem.cost)
    return Result(
        problem=problem,
        network=network,
        cost=cost,
        lower_bound=cost,
        bound_method="exact",
        status="gap_reached",
        seconds=control.comm.bcast(control.seconds),
        history=[(control.elapsed, cost, cost)],
        comm=control.comm,
    )


def _result(
    networks: Networks, proof: Proof, hurried: bool, lifting: Lifting | None = None
) -> Result:
    """The result of a run, in which the clock or a signal may have `hurried` the search."""
    problem, network, control = proof.unit.problem, networks.best(), proof.control
    notes = [*(lifting.notes if lifting else ()), *networks.notes]
    if hurried and not proof.reached:
        notes.append("The search was cut short, so more time may find a cheaper network.")
    return Result(
        problem=problem,
        network=network,
        cost=network.cost(problem.cost),
        lower_bound=proof.lower_bound,
        bound_method=proof.method,
        status=proof.status,
        lifted=lifting.solution if lifting else None,
        certificate=proof.certificate,
        potential=proof.potential if proof.certificate is None else None,
        seconds=control.comm.bcast(control.seconds),
        notes=notes + proof.notes,
        history=proof.history,
        quantisation=networks.quantisation,
        comm=control.comm,
    )


def _judged(best: Result, design: Design, gap: float) -> Result:
    """The bound of a result, held against a design."""
    verdict = compared(best.problem, design.network, best.network, design.allowed)
    result = best.with_network(design.network) if design.allowed else best
    result.comparison = verdict
    result.notes = result.notes + best.problem.terms.in_notes(design.notes)
    if not design.allowed:
        result.notes.append(
            "The problem does not allow the design, so the lower bound does not cover it, and it "
            "may even cost less. The result's cost and gap are those of the best network."
        )
    elif verdict.best_cost < verdict.design_cost * (1 - 1e-9):
        result.notes.append(
            f"A cheaper network exists: the search found one of cost {best.cost:.9g}."
        )
    if result.status == "gap_reached" and result.gap > gap:
        result.status = "stalled"
    return result


def checked_control(
    problem: Problem,
    gap: float | None,
    time_limit: float | Control | None,
    progress: Callable[[str], None] | None,
    bar: bool | None,
    comm: MPI.Intracomm,
) -> tuple[Control, float]:
    """The run's clock and its gap, once the arguments that both entry points take are valid."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a liftedfem.Problem, not {problem!r:.60}")
    if len(set(comm.allgather(fingerprint(problem, problem.cost(problem.total_mass / 3))))) > 1:
        raise InputError("the ranks have different problems: is a random generator unseeded?")
    gap = checked_number(problem.ground.usual_gap if gap is None else gap, "the gap", 1e-12, 1)
    if isinstance(time_limit, Control):
        return time_limit, gap
    return Control(comm, time_limit, progress, bar), gap
