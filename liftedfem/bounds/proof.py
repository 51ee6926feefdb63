"""The best bound so far, held against the best network."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, cast

from mpi4py import MPI

from liftedfem.bounds.certificate import Certificate
from liftedfem.bounds.shared_certificate import SharedCertificate
from liftedfem.model.arrays import Floats
from liftedfem.model.flows import Incumbent
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.control import Control

if TYPE_CHECKING:
    from liftedfem.bounds.kind import Kind

_AIM = 0.999
"""The share of the gap that the solver aims at, which leaves the verifier room for rounding."""

type Held = Certificate | SharedCertificate


@dataclass
class Proof:
    """A bound that no network can beat. Its properties are at unit scale.

    Attributes:
        unit, incumbent, gap, control: As in `prove`.
        lower_bound: What the verifier confirms, in the user's units.
        held: The calibration, or None for the transport bound. It is whole in the end.
        potential: That of the best transport bound at the sinks, unless it is evident.
        tried: The kinds of bound so far.
        stop_reason: Why the last of them stopped short.
        late: Whether the clock or a signal has ended the last of them.
        status: As in `Result`.
        history: Rows (seconds, lower bound, upper bound).
        notes: Sentences that say what was skipped, and why the bound stopped.
    """

    unit: UnitProblem
    incumbent: Incumbent
    gap: float
    control: Control
    lower_bound: float = 0.0
    held: Held | None = None
    potential: Floats | None = None
    tried: list["Kind[Any]"] = field(default_factory=list)
    stop_reason: str = ""
    late: bool = False
    status: str = "stalled"
    history: list[tuple[float, float, float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def certificate(self) -> Certificate | None:
        """The calibration of a proof that has ended."""
        return cast("Certificate | None", self.held)

    @property
    def method(self) -> str:
        """Where the bound comes from."""
        return "transport" if self.held is None else "calibration"

    @property
    def lower(self) -> float:
        """The confirmed bound."""
        return self.lower_bound / self.unit.cost_scale

    @property
    def upper(self) -> float:
        """The best network's cost."""
        return self.incumbent.upper_bound / self.unit.cost_scale

    @property
    def goal(self) -> float:
        """The bound to aim at."""
        return self.upper * (1 - _AIM * self.gap)

    @property
    def reached(self) -> bool:
        """Whether the gap is proven."""
        return self.lower >= self.upper * (1 - self.gap)

    def offer(self, bound: float, certificate: Held | None) -> None:
        """Keep a confirmed bound in the user's units, if it is the best."""
        if bound > self.lower_bound:
            self.lower_bound, self.held = bound, certificate

    def record(self, lower: float) -> None:
        """Add a row to the history, and show on the bar how far the gap has come."""
        scale = self.unit.cost_scale
        self.history.append((self.control.elapsed, lower * scale, self.upper * scale))
        gap = max(1 - lower / self.upper, self.gap) if self.upper else self.gap
        # The work grows at least in inverse proportion to the gap.
        self.control.show(self.gap / gap, f"gap {100 * gap:.3g} %")

    def conclude(self) -> None:
        """Set the status, and say what kept the gap open. Collective."""
        if isinstance(self.held, SharedCertificate):
            self.held = self.held.whole()
        self.record(self.lower)
        control = self.control
        cut = control.comm.allreduce(control.cut, MPI.LOR)
        if self.late and self.certificate is None and not self.reached:
            self.notes.append(
                "This run had no time for a certificate, without which a bound may be far too low."
            )
        # A caller's loop must learn of a signal, even if what was left to do proved the gap.
        if control.comm.allreduce(control.interrupted, MPI.LOR):
            self.status = "interrupted"
        elif self.reached:
            self.status = "gap_reached"
            if cut:
                self.notes.append("The time limit cut a stage short, but the gap is proven.")
        elif cut:
            self.status = "time_limit"
        elif self.tried or self.stop_reason:
            reason = self.stop_reason or "rounding errors used up the gap"
            self.notes.append(f"The bound stopped because {reason}.")
        else:
            self.notes.append(
                "No calibration covers this problem, so the bound may be far too low."
            )
