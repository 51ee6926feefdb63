"""The last stage: prove how far from optimal the best network can be."""

from collections.abc import Callable
from dataclasses import dataclass, field

from liftedfem.bounds.ascent import Ascent, terminals_of
from liftedfem.bounds.certificate import Certificate
from liftedfem.bounds.splits import MOST_SPLITS, find_splits
from liftedfem.bounds.terminals import Terminals
from liftedfem.bounds.transport import transport_bound
from liftedfem.model.arrays import Floats, State
from liftedfem.model.units import UnitProblem
from liftedfem.network.graph import Network
from liftedfem.runtime.control import Control
from liftedfem.verify import Rejected

_ROUNDING = 1e-12
"""The share of a confirmed bound that is not claimed, so that any machine confirms the rest."""

_TRANSPORT_ACCURACY = 2e-9
"""Likewise a unit cost for the transport bound, which the verifier recomputes in another way."""

_FEW = 4
"""Up to this many terminals a hair inside the hull are first tried where they are."""


@dataclass
class Proof:
    """The best networks, and a bound in the user's units that no network can beat.

    Attributes:
        networks: In unit coordinates, the best first.
        lower_bound: What the verifier confirms.
        certificate: The calibration, or None.
        status: As in `Result`.
        history: Rows (seconds, lower bound, upper bound).
        notes: Sentences that say what was skipped, and why the bound stopped.
    """

    networks: list[Network]
    lower_bound: float = 0.0
    certificate: Certificate | None = None
    status: str = "stalled"
    history: list[tuple[float, float, float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def method(self) -> str:
        """Where the bound comes from."""
        return "transport" if self.certificate is None else "calibration"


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
    prover = _Prover(unit, gap, control, Proof(networks), improve, upper_bound, on_round)
    # Under a nearly linear cost the transport bound is nearly exact, and needs no mesh.
    if unit.tau(1e-6) <= 1e-6 * (1 + gap):
        prover.take_transport_bound()
    if state is not None and not prover.reached:
        prover.calibrate(terminals_of(unit, state, control.comm), state)

    # A terminal inside the hull joins splits that no plane tree has, which can loosen the bound by
    # far more than the detour to the hull costs. So the cheapest detours are tried as well.
    terminals = Terminals(unit)
    near = terminals.moved(gap / 4 * prover.upper)
    if len(terminals.inner) - len(near.inner) <= _FEW:
        prover.attempt(terminals)
    prover.attempt(near)
    if prover.tried and not prover.reached:
        prover.attempt(terminals.moved((prover.upper - prover.lower) / 2))
    return prover.finish()


@dataclass
class _Prover:
    """The arguments of `prove` and the proof so far. Bounds are at unit scale here."""

    unit: UnitProblem
    gap: float
    control: Control
    proof: Proof
    improve: Callable[[Floats], list[Network]] | None
    upper_bound: float | None
    on_round: Callable[[State], None] | None
    tried: set[int] = field(default_factory=set)
    obstacle: str | None = None

    @property
    def lower(self) -> float:
        return self.proof.lower_bound / self.unit.cost_scale

    @property
    def upper(self) -> float:
        given = self.upper_bound
        return self.proof.networks[0].cost(self.unit.tau) if given is None else given

    @property
    def goal(self) -> float:
        return self.upper * (1 - 0.999 * self.gap)

    @property
    def reached(self) -> bool:
        return self.lower >= self.upper * (1 - self.gap)

    def attempt(self, terminals: Terminals) -> None:
        """Calibrate, unless that is needless or was done with as many terminals inside."""
        if self.reached or len(terminals.inner) in self.tried:
            return
        # Past the time limit a short first round is still worth it, but not once interrupted.
        if not self.control.expired() or (self.control.reason == "time_limit" and not self.tried):
            self.calibrate(terminals)

    def calibrate(self, terminals: Terminals, state: State | None = None) -> None:
        """Run rounds until there is a reason to stop, and keep the bound if it is the best."""
        # The slack is lost along the whole network.
        length = max(float(self.proof.networks[0].lengths.sum()), 1.0)
        splits = find_splits(terminals, min(max(self.gap, 1e-8), 0.01) / 50 * self.upper / length)
        if splits is None:
            return
        self.tried.add(len(terminals.inner))
        ascent, searched = Ascent(splits, self.gap, self.control, state), 0
        while self._round(ascent):
            stalled, cells = ascent.stalled(self.goal), ascent.mesh.cell_count
            # What refining cannot explain is a cheaper flux: a mixture, or a better network.
            unexplained = stalled or self.upper - ascent.bound > 1.5 * ascent.estimate
            if unexplained and cells > 8 * searched:
                searched = cells
                stalled &= not self._search(ascent)
            if ascent.bound >= self.goal:
                break
            self.obstacle = "it no longer moved" if stalled else ascent.advance()
            if self.obstacle:
                break
        self._confirm(ascent)

    def take_transport_bound(self) -> None:
        if not len(self.unit.lines):
            bound = transport_bound(self.unit) - _TRANSPORT_ACCURACY
            self._offer(bound * self.unit.cost_scale, None)

    def finish(self) -> Proof:
        if not self.reached:
            self.take_transport_bound()
        self._record(self.lower)
        proof = self.proof
        proof.status = "gap_reached" if self.reached else self.control.reason or "stalled"
        if proof.status == "stalled":
            proof.notes.append(
                f"The bound stopped because {self.obstacle or 'rounding errors used up the gap'}."
                if self.tried
                else f"The calibration was skipped, since the terminals give more than "
                f"{MOST_SPLITS:,} splits. The transport bound holds, but may be far too low."
            )
        return proof

    def _round(self, ascent: Ascent) -> bool:
        """Do one round if it is needed, and say whether another one is."""
        if ascent.bound < self.goal:
            before = max(ascent.bound, self.lower)
            ascent.solve(self.upper, self.goal)
            best = max(ascent.bound, self.lower)
            self._record(best)
            cells, gap = ascent.mesh.cell_count, 1 - best / self.upper
            self.control.report(f"certificate: {cells:,} cells, gap {100 * gap:.3g} %")
            if self.on_round and ascent.best is not None and best > before:
                self.on_round(ascent.best)
        return ascent.bound < self.goal and not self.control.expired()

    def _search(self, ascent: Ascent) -> bool:
        """Look for a better network along the calibration's flux, and say if there was one."""
        if self.improve is None or self.upper_bound is not None:
            return False
        found = self.improve(ascent.hints())
        if better := bool(found and found[0].cost(self.unit.tau) < self.upper * (1 - 1e-9)):
            self.proof.networks = found
        return better

    def _confirm(self, ascent: Ascent) -> None:
        """Take the calibration's bound, as far as the solver and the verifier both find it."""
        certificate = ascent.certificate()
        if certificate is None or ascent.bound <= self.lower:
            return
        # The plain form is easier to check, so anchors have to earn their place.
        earned = ascent.bound >= min(self.goal, (self.lower + self.upper) / 2)
        if certificate.anchors is not None and self.proof.certificate is not None and not earned:
            return
        try:
            confirmed = certificate.bound(self.unit.problem, self.control.comm)
        except Rejected as cause:
            self.obstacle = f"the verifier refused it ({cause})"
            return
        bound = min(confirmed, ascent.bound * self.unit.cost_scale) * (1 - _ROUNDING)
        self._offer(bound, certificate)

    def _offer(self, bound: float, certificate: Certificate | None) -> None:
        if bound > self.proof.lower_bound:
            self.proof.lower_bound, self.proof.certificate = bound, certificate

    def _record(self, lower: float) -> None:
        scale = self.unit.cost_scale
        self.proof.history.append((self.control.elapsed, lower * scale, self.upper * scale))
