"""A design beside the best network that was found for the same problem."""

from typing import NamedTuple

from liftedfem.model.problem import Problem
from liftedfem.network.graph import Network
from liftedfem.network.tidying import total_price


class Comparison(NamedTuple):
    """The verdict on a design.

    Attributes:
        design, best: The two networks.
        design_cost, best_cost: What they cost, with any revenue that they forgo.
        covered: Whether the problem allows the design, so that the lower bound holds for it too.
    """

    design: Network
    best: Network
    design_cost: float
    best_cost: float
    covered: bool

    @property
    def saving(self) -> float:
        """What the best network saves. Only a design that is not covered can make it negative."""
        return self.design_cost - self.best_cost

    def summary(self, revenues: bool) -> list[tuple[str, str]]:
        """Labelled lines for people."""
        forgone = " (the cost and the forgone revenue)" * revenues
        share = (
            f" ({100 * self.saving / self.design_cost:.3g} % of the design)"
            if self.design_cost
            else ""
        )
        rows = [("design", f"{self.design_cost:.9g}{forgone}")]
        rows += [("best network", f"{self.best_cost:.9g}{forgone}")]
        return [*rows, ("saving", f"{self.saving:.9g}{share}")]


def compared(problem: Problem, design: Network, best: Network, covered: bool) -> Comparison:
    """Price both networks. A covered design that nothing beats is itself the best."""
    own, other = total_price(problem, design), total_price(problem, best)
    if covered and own <= other * (1 + 1e-12):
        best, other = design, own
    return Comparison(design, best, own, other, covered)
