"""The costs of a sweep as a path with one parameter."""

import dataclasses
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from liftedfem.model.costs import Cost
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Problem


class Family:
    """A site under each of the costs.

    Attributes:
        problems: In the order of the costs.
        parameter: The one number in which the costs differ, such as ``"alpha"``, or else None.
        values: That number for each cost, or else its index.
        order: The indices of the costs, by rising value.

    Raises:
        InputError: If there is no cost, or one does not suit the problem.
    """

    def __init__(self, problem: Problem, costs: Iterable[Cost]) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"expected a liftedfem.Problem, not {problem!r:.60}")
        if not isinstance(costs, Iterable) or not (given := list(costs)):
            raise InputError(
                f"costs must be a list such as [Branched(0.5), Branched(0.6)], not {costs!r:.60}"
            )
        self.problems = [_site_under(problem, cost, k) for k, cost in enumerate(given)]
        self.parameter = name = _parameter(given)
        values = [getattr(cost, name) for cost in given] if name else range(len(given))
        self.values = np.array(values, float)
        self.order: list[int] = np.argsort(self.values, kind="stable").tolist()

    def at(self, value: float) -> Problem | None:
        """The site at a value between the costs, or None if they have no parameter."""
        if self.parameter is None:
            return None
        cost: Any = self.problems[0].cost
        return self.problems[0].with_cost(dataclasses.replace(cost, **{self.parameter: value}))


def _site_under(problem: Problem, cost: Cost, index: int) -> Problem:
    try:
        return problem.with_cost(cost)
    except InputError as error:
        raise InputError(f"costs[{index}]: {error}") from None


def _parameter(costs: list[Any]) -> str | None:
    first = costs[0]
    if not dataclasses.is_dataclass(first) or any(type(cost) is not type(first) for cost in costs):
        return None
    names = [field.name for field in dataclasses.fields(first)]
    if not all(isinstance(getattr(first, name), numbers.Real) for name in names):
        return None
    varied = [name for name in names if len({getattr(cost, name) for cost in costs}) > 1]
    return varied[0] if len(varied) == 1 else None
