"""The pipeline: problem → lifted solve → network → certificate → result."""

from collections.abc import Callable
from os import PathLike
from typing import Any

from mpi4py import MPI

from numpy.typing import ArrayLike

from liftedfem.lifting import LiftedSolution
from liftedfem.lifting.loop import MOST_RESOLUTION
from liftedfem.model.errors import InputError, checked_number
from liftedfem.model.problem import Problem
from liftedfem.network.graph import Network, checked
from liftedfem.result import Result
from liftedfem.runtime.archives import fingerprint
from liftedfem.runtime.checkpoint import Checkpoint
from liftedfem.runtime.control import Control
from liftedfem.stages import Run


def solve(
    problem: Problem,
    *,
    gap: float = 0.01,
    resolution: int | None = None,
    time_limit: float | None = None,
    domain: Any = None,
    lifted: LiftedSolution | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    progress: Callable[[str], None] | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Minimise Σ τ(mass)·length over all networks from the sources to the sinks. Collective.

    The result always holds the best network and the best proven bound so far, also after Ctrl-C or
    SIGTERM. Its `status` says why the run ended.

    Args:
        problem: The same on all ranks.
        gap: Stop once (cost − lower bound) / cost is at most this.
        resolution: Refine the lifted solution until the cells along the network have a size of at
            most 1/resolution of the terminals' extent. The default is 64, or 16 for more than 64
            terminals or 100 levels.
        time_limit: In seconds. The lifted solve may use half of it.
        domain: Replaces the problem's: a convex polygon, or a dolfinx triangle mesh of one.
        lifted: A lifted solution of this problem from one's own loop. It is refined further only
            if a resolution is given.
        checkpoint: A folder in which the state is kept after each round of refinement.
        resume: Go on from that folder's state, if it has one.
        progress: Called on rank 0 with each line of progress, for example `print`.
        comm: The ranks.

    Raises:
        InputError: If an argument is not valid, or the checkpoint is another problem's.
    """
    if domain is not None and isinstance(problem, Problem):
        problem = problem.with_domain(domain)
    control = _control(problem, gap, time_limit, progress, comm)
    if resolution is not None:
        checked_number(resolution, "the resolution", 1, MOST_RESOLUTION, whole=True)
    if resume and checkpoint is None:
        raise InputError("resume needs the folder to resume from, as checkpoint=")
    store = None if checkpoint is None else Checkpoint(checkpoint, problem, comm)

    with control.catching_signals():
        run = Run(problem, control, store, resume)
        if exact := run.exact():
            return exact
        with control.stage("lifted"), control.share(0.5):
            run.lift(lifted, resolution)
        with control.stage("network"), control.share(0.8):
            run.read_networks()
            run.search()
        return run.prove(gap)


def certify(
    problem: Problem,
    points: ArrayLike,
    edges: ArrayLike,
    *,
    gap: float = 0.01,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Prove how far from optimal a network of one's own can be. Collective.

    The result holds that network unchanged. The bound is raised until it is within ``gap`` of the
    best network that a search finds, so the result's gap measures the design, not the bound.

    Args:
        problem: With point masses only.
        points: Rows (x, y): the problem's sources, then its sinks, then any other points.
        edges: Rows (from, to, mass).
        gap, time_limit, progress, comm: As in `solve`.

    Raises:
        InputError: If the network does not carry the problem's masses.
    """
    control = _control(problem, gap, time_limit, progress, comm)
    network = checked(problem, points, edges)
    with control.catching_signals():
        run = Run(problem, control)
        if (best := run.exact()) is None:
            with control.stage("network"), control.share(0.5):
                run.search(network)
            best = run.prove(gap)
    return _judged(best, network, gap)


def _judged(best: Result, network: Network, gap: float) -> Result:
    """The bound of a result, held against another network."""
    cheapest, best.network, best.cost = best.cost, network, network.cost(best.problem.cost)
    best.history = [(seconds, lower, best.cost) for seconds, lower, _ in best.history]
    if cheapest < best.cost * (1 - 1e-9):
        best.notes.append(f"A cheaper network exists: the search found one of cost {cheapest:.9g}.")
    if best.status == "gap_reached" and best.gap > gap:
        best.status = "stalled"
    return best


def _control(
    problem: Problem,
    gap: float,
    time_limit: float | None,
    progress: Callable[[str], None] | None,
    comm: MPI.Intracomm,
) -> Control:
    """The run's clock, once the arguments that both entry points take are seen to be valid."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a liftedfem.Problem, not {problem!r:.60}")
    if len(set(comm.allgather(fingerprint(problem, problem.cost(problem.total_mass / 3))))) > 1:
        raise InputError("the ranks have different problems: is a random generator unseeded?")
    if not problem.ground.plain or problem.supply != "exact":
        raise NotImplementedError("obstacles, weights and capacities cannot be solved yet")
    checked_number(gap, "the gap", 1e-12, 1)
    if time_limit is not None:
        checked_number(time_limit, "the time limit", 0)
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function such as print, not {progress!r:.40}")
    return Control(comm, time_limit, progress)
