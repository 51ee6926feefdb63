"""The last stage: prove how far from optimal the best network can be."""

from collections.abc import Callable
from typing import Any

from liftedfem.bounds import transport
from liftedfem.bounds.adaptive import AdaptiveLoop
from liftedfem.bounds.choice import candidates, named, resumed
from liftedfem.bounds.kind import Kind
from liftedfem.bounds.proof import Proof
from liftedfem.model.arrays import State
from liftedfem.model.flows import Incumbent
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.control import Control
from liftedfem.runtime.petsc import log_event
from liftedfem.verify import Rejected

_ROUNDING = 1e-12
"""The share of a confirmed bound that is not claimed, so that any machine confirms the rest."""
_THIN_FLOW = 1e-6
"""If so little mass costs no more per unit than all of it, the cost is as good as linear."""
_QUICK = 300
"""The most terminals for which a first round is short."""


def prove(
    unit: UnitProblem,
    incumbent: Incumbent,
    gap: float,
    control: Control,
    state: State | None = None,
    on_round: Callable[[State], None] | None = None,
) -> Proof:
    """Raise the lower bound until the gap is proven, the bound stalls or time is up. Collective.

    Args:
        unit: The problem.
        incumbent: The best network, which is handed the bounds' flows.
        gap: The relative gap to prove.
        control: The ranks, and when to stop.
        state: What `on_round` got in an earlier run.
        on_round: Gets this rank's share of the best certificate whenever that has changed.
    """
    proof = Proof(unit, incumbent, gap, control)
    # Under a nearly linear cost the transport bound is nearly exact, and needs no mesh.
    if unit.tau(_THIN_FLOW) <= _THIN_FLOW * (1 + gap):
        _take_transport_bound(proof)
    late, kinds = False, iter(candidates(proof))
    if state is not None and not proof.reached and (kind := resumed(proof, state)):
        try:
            late = _calibrate(proof, kind, state, on_round).late
        except Rejected as cause:
            # A round is kept before the verifier has seen it.
            proof.tried.clear()
            proof.notes.append(f"The checkpoint's bound was dropped, as it is refused: {cause}.")
    # Making a kind takes time too, so the clock is asked first.
    while not (late or proof.reached) and _has_time(proof) and (kind := next(kinds, None)):
        late = _calibrate(proof, kind, None, on_round).late
    if not proof.reached:
        _take_transport_bound(proof)
    proof.conclude()
    return proof


def _has_time(proof: Proof) -> bool:
    """Past the time limit a short first round is still worth it, but not once interrupted."""
    control, quick = proof.control, not proof.tried and len(proof.unit.points) <= _QUICK
    return not control.expired() or (quick and control.reason != "interrupted")


def _calibrate(
    proof: Proof, kind: Kind[Any], state: State | None, on_round: Callable[[State], None] | None
) -> AdaptiveLoop:
    """Do rounds until there is a reason to stop, and keep the bound if it is the best."""
    control, unit = proof.control, proof.unit
    proof.tried.append(kind)
    loop = AdaptiveLoop(kind, state)
    while loop.bound < proof.goal:
        before, cells = max(loop.bound, proof.lower), kind.cell_count
        loop.solve(proof.upper, proof.goal)
        best = max(loop.bound, proof.lower)
        proof.record(best)
        gap = 100 * (1 - best / proof.upper)
        control.report(f"certificate: {kind.name} on {cells:,} cells, gap {gap:.3g} %")
        if on_round and loop.best is not None and best > before:
            on_round(named(loop.best, kind, control.comm))
        if loop.bound >= proof.goal or loop.late or control.expired():
            break
        stalled = loop.stalled(proof.goal)
        if kind.wants_search(loop.bound, stalled):
            good_enough = loop.bound * proof.upper / proof.goal * unit.cost_scale
            with log_event("NetworkSearch"):
                stalled &= not proof.incumbent.improve(kind.flow(), good_enough)
        if loop.bound >= proof.goal or loop.enrich(proof.goal):
            continue
        if reason := "it no longer moved" if stalled else loop.advance():
            proof.stop_reason = reason
            break
    _confirm(proof, loop)
    return loop


@log_event("BoundVerify")
def _confirm(proof: Proof, loop: AdaptiveLoop) -> None:
    """Take a calibration's bound, as far as the solver and the verifier both find it."""
    if loop.best is None or loop.bound <= proof.lower or not loop.kind.worth_keeping(loop.bound):
        return
    certificate = loop.kind.certificate(loop.best)
    try:
        confirmed = certificate.bound(proof.unit.problem, proof.control.comm)
    except Rejected as cause:
        proof.stop_reason = f"the verifier refused it ({cause})"
        return
    proof.offer(min(confirmed, loop.bound * proof.unit.cost_scale) * (1 - _ROUNDING), certificate)


@log_event("BoundTransport")
def _take_transport_bound(proof: Proof) -> None:
    if transport.covers(proof.unit.problem):
        proof.offer(transport.transport_bound(proof.unit) * proof.unit.cost_scale, None)
