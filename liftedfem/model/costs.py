"""Transport costs τ(m): the price of moving mass m along one unit of length."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError
from liftedfem.model.hull import convex_hull

_SHAPE_TOLERANCE = 1e-9
"""A dent or a drop below this share of the largest value is rounding in the user's function."""

_SAMPLES = 1024


class Cost(ABC):
    """A non-decreasing function with τ(0) = 0.

    Attributes:
        concave: Whether τ is. A catalogue's steps are not.
        largest_flow: The most that an edge can carry at any price.
        format: The first format of stored files that can state this kind of cost.
    """

    concave = True
    largest_flow = math.inf
    format = 1

    def __call__(self, mass: ArrayLike) -> Floats:
        """τ(|mass|), element by element."""
        size = np.abs(np.asarray(mass, dtype=float))
        return np.where(size > 0, self._positive(size), 0.0)

    def least_rate(self, total: float) -> float:
        """The least price per unit of mass and of length, among flows up to `total`."""
        return float(self(total)) / total

    def steps(self, total: float) -> tuple[Floats, Floats]:
        """Where τ is a staircase: the largest flow of each step up to `total`, and its price."""
        return np.zeros(0), np.zeros(0)

    def limited_to(self, pipes: float) -> "Cost":
        """The same cost where at most so many pipes lie side by side."""
        return self

    def check(self, smallest: float, total: float) -> list[str]:
        """Refuse a cost that does not suit flows between these masses, or give notes on it."""
        return []

    @abstractmethod
    def _positive(self, mass: Floats) -> Floats:
        """τ where the mass is positive. Other entries are ignored."""


@dataclass(frozen=True)
class Branched(Cost):
    """Branched transport, τ(m) = m^alpha with 0 ≤ alpha ≤ 1."""

    alpha: float

    def __post_init__(self) -> None:
        if not 0 <= _parameter(self, "alpha") <= 1:
            raise InputError(
                "alpha must lie between 0 and 1 for m^alpha to be concave and non-decreasing, "
                f"but it is {self.alpha}"
            )

    def __str__(self) -> str:
        return f"branched transport, alpha = {self.alpha:g}"

    def _positive(self, mass: Floats) -> Floats:
        return mass**self.alpha


@dataclass(frozen=True)
class UrbanPlanning(Cost):
    """Urban planning, τ(m) = min(a m, m + b) with a ≥ 1 and b ≥ 0.

    b is a mass: when the masses change their unit, b has to change with them.
    """

    a: float
    b: float

    def __post_init__(self) -> None:
        if _parameter(self, "a") < 1:
            raise InputError(f"urban planning needs a >= 1, but a is {self.a}")
        if _parameter(self, "b") < 0:
            raise InputError(f"urban planning needs b >= 0, but b is negative: {self.b}")

    def __str__(self) -> str:
        return f"urban planning, a = {self.a:g}, b = {self.b:g}"

    def _positive(self, mass: Floats) -> Floats:
        return np.minimum(self.a * mass, mass + self.b)


@dataclass(frozen=True)
class Steiner(Cost):
    """The length of the network, whatever it carries: τ(m) = 1."""

    def __str__(self) -> str:
        return "Steiner"

    def _positive(self, mass: Floats) -> Floats:
        return np.ones_like(mass)


@dataclass(frozen=True)
class Concave(Cost):
    """A function of one's own, which takes a positive mass and returns a number.

    τ(0) is 0 whatever the function says, so it may start with a fixed charge. A `Problem` samples
    it up to its total mass and refuses it unless it is positive, non-decreasing and concave there.
    """

    function: Callable[[float], float]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"Concave needs a function of the mass, not {self.function!r}")

    def __str__(self) -> str:
        return "custom concave cost"

    def check(self, smallest: float, total: float) -> list[str]:
        """Refuse a function that is not finite, positive, non-decreasing and concave."""
        _check_samples(self, smallest, total)
        return []

    def _positive(self, mass: Floats) -> Floats:
        distinct, where = np.unique(mass, return_inverse=True)
        values = np.array([self.function(float(m)) if m > 0 else 0.0 for m in distinct], float)
        return values[where].reshape(mass.shape)


class Tabulated(Cost):
    """Piecewise linear through (0, 0) and the given points, and constant beyond the last.

    This is how a `Concave` function is stored, since files hold no code.
    """

    def __init__(self, masses: ArrayLike, values: ArrayLike) -> None:
        self.masses = np.array(masses, dtype=float)
        self.values = np.array(values, dtype=float)
        if self.masses.ndim != 1 or self.masses.shape != self.values.shape or not len(self.masses):
            raise InputError("a cost table needs as many values as masses, and at least one")
        if not (np.isfinite(self.masses).all() and (np.diff(self.masses, prepend=0) > 0).all()):
            raise InputError("the masses of a cost table must be positive, finite and increasing")
        _check_shape(self.masses, self.values)

    def __repr__(self) -> str:
        return f"tabulated cost, {len(self.masses)} knots"

    def check(self, smallest: float, total: float) -> list[str]:
        """Say so if flows can pass the last knot."""
        if total <= self.masses[-1] * (1 + _SHAPE_TOLERANCE):
            return []
        return [
            f"The cost's table ends at mass {self.masses[-1]:g}, but flows of up to {total:g} can "
            "occur, and these cost no more than its last value. If the table lists pipes or "
            "cables with their capacities, give it as a catalogue."
        ]

    def _positive(self, mass: Floats) -> Floats:
        return np.interp(mass, np.append(0, self.masses), np.append(0, self.values))


def _check_samples(cost: Cost, smallest: float, total: float) -> None:
    # Differences of the terminals' masses occur on edges too, so look well below the smallest.
    grids = np.geomspace(smallest / _SAMPLES, total, _SAMPLES), np.linspace(0, total, _SAMPLES)[1:]
    masses = np.unique(np.concatenate(grids))
    try:
        values = cost(masses)
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"the cost must return one real number for each mass up to {total:g}, but it failed "
            f"with {type(error).__name__}: {error}"
        ) from error
    _check_shape(masses, values)


def tabulate(cost: Cost, masses: ArrayLike) -> Tabulated:
    """The chords of a cost, with knots at |masses| and on a geometric grid between them.

    The table equals the cost at the knots, up to rounding, and lies below it elsewhere.
    """
    knots = np.abs(np.ravel(np.asarray(masses, dtype=float)))
    knots = knots[knots > 0]
    knots = np.union1d(knots, np.geomspace(knots.min(), knots.max(), _SAMPLES))
    # Knots a rounding error apart have arbitrary slopes between them. The envelope has none such.
    return Tabulated(*_envelope(knots, np.maximum.accumulate(cost(knots))))


def _parameter(cost: Cost, name: str) -> float:
    """Turn a field into a finite Python float, which keeps single precision out of τ."""
    given: Any = getattr(cost, name)
    try:
        value = math.nan if isinstance(given, bool | str) else float(given)
    except (TypeError, ValueError, OverflowError):
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {given!r:.40}")
    object.__setattr__(cost, name, value)
    return value


def _envelope(masses: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The corners of the least concave function above (0, 0) and non-negative samples."""
    graph = np.vstack([(0, 0), np.column_stack([masses, values]), (masses[-1], -values.max())])
    corners = np.sort(convex_hull(graph))[1:-1]
    return graph[corners, 0], graph[corners, 1]


def _check_shape(masses: Floats, values: Floats) -> None:
    def sample(k: Any) -> str:
        return f"τ({masses[k]:.6g}) = {values[k]:.6g}"

    if not np.isfinite(values).all():
        raise InputError(f"the cost must be finite, but {sample(np.isfinite(values).argmin())}")
    slack = _SHAPE_TOLERANCE * np.abs(values).max()
    if values.min() < -slack:
        raise InputError(f"the cost must not be negative, but {sample(values.argmin())}")
    drops = np.maximum.accumulate(values) - values
    if drops.max() > slack:
        low = drops.argmax()
        raise InputError(
            f"the cost must be non-decreasing, but {sample(values[:low].argmax())} "
            f"and {sample(low)}"
        )
    if values[-1] <= 0:
        raise InputError(f"the cost is zero up to mass {masses[-1]:g}, so every network is free")
    corners, heights = _envelope(masses, values)
    dents = np.interp(masses, np.append(0, corners), np.append(0, heights)) - values
    if dents.max() > slack:
        deepest = dents.argmax()
        right = np.searchsorted(corners, masses[deepest])
        raise InputError(
            f"the cost is not concave: {sample(deepest)} lies below the chord from mass "
            f"{corners[right - 1] if right else 0:.6g} to mass {corners[right]:.6g}. A list "
            "of pipe sizes need not be concave if it is given as a catalogue"
        )
