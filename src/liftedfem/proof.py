"""The last stage: prove how far from optimal the best network can be."""

from collections.abc import Callable
from dataclasses import dataclass, field

from liftedfem.arrays import Floats, State
from liftedfem.certificate.ascent import Ascent
from liftedfem.certificate.calibration import Certificate
from liftedfem.certificate.splits import MOST_SPLITS, find_splits
from liftedfem.certificate.transport import transport_bound
from liftedfem.certificate.verify import Rejected
from liftedfem.control import Control
from liftedfem.network.graph import Network
from liftedfem.units import UnitProblem

_ROUNDING = 1e-12
"""The share of a confirmed bound that is not claimed, so that any machine confirms the rest."""

_TRANSPORT_ACCURACY = 1e-8
"""Likewise for the transport bound, which the verifier recomputes with another method."""


@dataclass
class Proof:
    """The best networks, and a bound in the user's units that no network can beat.

    Attributes:
        networks: In unit coordinates, the best first.
        lower_bound: What the verifier confirms.
        method: ``"calibration"`` or ``"transport"``.
        certificate: The calibration, or None.
        status: As in `Result`.
        history: Rows (seconds, lower bound, upper bound).
        notes: Sentences that say what was skipped, and why the bound stopped.
    """

    networks: list[Network]
    lower_bound: float = 0.0
    method: str = "transport"
    certificate: Certificate | None = None
    status: str = "stalled"
    history: list[tuple[float, float, float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def prove(
    unit: UnitProblem,
    networks: list[Network],
    gap: float,
    control: Control,
    *,
    improve: Callable[[Floats], list[Network]] | None,
    upper_bound: float | None = None,
    state: State | None = None,
    on_round: Callable[[State], None] | None = None,
) -> Proof:
    """Raise the lower bound until the gap is proven, the bound stalls or time is up. Collective.

    Args:
        unit: The problem.
        networks: The best ones known, in unit coordinates, the best first.
        gap: The relative gap to prove.
        control: The ranks, and when to stop.
        improve: Searches for better networks near some points. None keeps the network fixed.
        upper_bound: A unit cost that stands in for the networks', as for line measures.
        state: What `on_round` got in an earlier run.
        on_round: Gets this rank's share of the best certificate whenever that has changed.
    """
    proof = Proof(networks)

    def upper() -> float:
        return proof.networks[0].cost(unit.tau) if upper_bound is None else upper_bound

    def goal() -> float:
        # The verifier's allowances grow with the rounding of the coordinates.
        return upper() * (1 - 0.999 * gap)

    def record(lower: float) -> None:
        proof.history.append((control.elapsed, lower * unit.cost_scale, upper() * unit.cost_scale))

    def take_transport_bound() -> None:
        if not len(unit.lines):
            bound = transport_bound(unit) * (1 - _TRANSPORT_ACCURACY) * unit.cost_scale
            if bound >= proof.lower_bound:
                proof.lower_bound, proof.method, proof.certificate = bound, "transport", None

    def reached() -> bool:
        return proof.lower_bound >= (1 - gap) * upper() * unit.cost_scale

    # Under a nearly linear cost the transport bound is nearly exact, and needs no mesh.
    if len(unit.points) and unit.tau(1e-6) <= 1e-6 * (1 + gap):
        take_transport_bound()
    if not reached():
        length = float(networks[0].lengths.sum())
        slack = min(max(gap, 1e-8), 0.01) / 50 * upper() / max(length, 1.0)
        splits = find_splits(unit, slack)
        if splits is None:
            proof.notes.append(
                f"No calibration was computed, since the terminals inside the hull give more than "
                f"{MOST_SPLITS:,} splits. The transport bound holds, but may be far from tight."
            )
        elif state is not None or len(unit.lines) or not control.expired():
            ascent = Ascent(splits, control, state)
            searched = 0
            while ascent.bound < goal():
                before = ascent.best
                ascent.solve(upper(), goal())
                record(ascent.bound)
                control.report(
                    f"certificate: {ascent.mesh.cell_count:,} cells, "
                    f"gap {100 * (1 - ascent.bound / upper()):.3g} %"
                )
                if on_round and ascent.best is not None and ascent.best is not before:
                    on_round(ascent.best)
                if ascent.bound >= goal() or control.expired():
                    break
                stalled = ascent.stalled(upper(), goal())
                # What refining cannot explain is a cheaper flux: a mixture, or a better network.
                unexplained = stalled or upper() - ascent.bound > 1.5 * ascent.estimate
                cells = ascent.mesh.cell_count
                if improve and upper_bound is None and unexplained and cells > 8 * searched:
                    searched, old = cells, upper()
                    found = improve(ascent.hints())
                    if found and found[0].cost(unit.tau) < old * (1 - 1e-9):
                        proof.networks = found
                        stalled = False
                if ascent.bound >= goal():
                    break
                if obstacle := "it no longer moved" if stalled else ascent.advance():
                    proof.notes.append(f"The calibration stopped because {obstacle}.")
                    break
            _confirm(proof, unit, ascent, control)
        if not reached():
            take_transport_bound()
    record(proof.lower_bound / unit.cost_scale)
    proof.status = "gap_reached" if reached() else control.reason or "stalled"
    return proof


def _confirm(proof: Proof, unit: UnitProblem, ascent: Ascent, control: Control) -> None:
    """Take the calibration's bound, as far as the solver and the verifier both find it."""
    certificate = ascent.certificate()
    if certificate is None:
        return
    try:
        confirmed = certificate.bound(unit.problem)
    except Rejected as cause:
        proof.notes.append(f"The calibration was discarded: {cause}.")
        return
    bound = control.comm.bcast(min(confirmed, ascent.bound * unit.cost_scale) * (1 - _ROUNDING))
    if bound >= proof.lower_bound:
        proof.lower_bound, proof.method, proof.certificate = bound, "calibration", certificate
