"""What a sweep returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, overload

from liftedfem.model.arrays import Floats
from liftedfem.result import Result, percent
from liftedfem.sweeps.transitions import Transition

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Sequence[Result]):
    """A result for each cost. It indexes and iterates like a list.

    Attributes:
        results: In the order of the costs. After Ctrl-C only those that were begun.
        parameter: The one number in which the costs differ, such as ``"alpha"``, or else None.
        values: That number for each result, or else its index among the costs.
        transitions: Where the cheapest of the networks found changes its topology, by rising value.
    """

    results: list[Result]
    parameter: str | None
    values: Floats
    transitions: list[Transition]

    def __len__(self) -> int:
        return len(self.results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: Any) -> Result | list[Result]:
        return self.results[index]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the phase diagram, on a new pyplot figure unless axes are given."""
        from liftedfem.plot.phases import phases

        return phases(self, ax)

    def __repr__(self) -> str:
        rows = [
            (value, f"{value:<10.6g} {x.cost:<14.9g} {x.lower_bound:<14.9g} {percent(x.gap)}")
            for value, x in zip(self.values, self.results, strict=True)
        ]
        for change in self.transitions:
            how = "abruptly" if change.abrupt else "gradually"
            rows.append((change.value, f"{change.value:<10.6g} the topology changes {how}"))
        heading = f"{self.parameter or 'index':<10} {'cost':<14} {'lower bound':<14} gap"
        return "\n".join([heading, *(text for _, text in sorted(rows))])
