"""The problem as the verifier reads it, and the tools that all its checks use."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray

EPS = float(np.finfo(float).eps)
NO_MASS = 1e-12
"""A sum of masses below this share of the total is zero."""
AGREEMENT = 1e-10
"""A stated figure may miss the confirmed one by this share. The verdict has the confirmed one."""


class Rejected(Exception):
    """The folder does not prove what it states. The message names the cause."""


class Measure(NamedTuple):
    """Terminals, their signed masses, lines (x0, y0, x1, y1, signed mass), and τ for m > 0."""

    points: Array
    masses: Array
    lines: Array
    cost: Callable[[Array], Array]

    @property
    def total(self) -> float:
        return float(np.abs(self.masses).sum() + np.abs(self.lines[:, 4]).sum()) / 2

    @property
    def support(self) -> Array:
        return np.vstack([self.points, self.lines[:, :2], self.lines[:, 2:4]])

    def near(self, share: float, roundings: int) -> float:
        """A distance: that share of the problem's size, plus that many last digits."""
        last_digit = np.spacing(np.abs(self.support).max())
        return float(share * np.ptp(self.support, axis=0).max() + roundings * last_digit)

    def tau(self, sums: Array) -> Array:
        """At most τ(|m|), for sums m of masses that were computed in floating point."""
        sizes = np.abs(sums) - 2 * len(self.masses) * EPS * self.total
        return np.where(sizes > NO_MASS * self.total, self.cost(sizes.clip(0)), 0.0)


def require(condition: Any, cause: str) -> None:
    """Reject unless the condition holds everywhere. Comparisons with NaN never do."""
    if not np.all(condition):
        raise Rejected(cause)


def rows(given: Any, width: int, what: str) -> Array:
    array = np.array(given, dtype=float) if len(given) else np.empty((0, width))
    require(array.shape[1:] == (width,), f"{what} should have {width} columns")
    require(np.isfinite(array), f"{what} are not all finite")
    return array


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def norm(a: Array) -> Array:
    return np.hypot(a[..., 0], a[..., 1])


def read_cost(cost: dict[str, Any]) -> Callable[[Array], Array]:
    """τ for positive masses, once it is known to be concave and non-decreasing."""
    refusal = "the transport cost is not concave and non-decreasing"
    if cost["kind"] == "urban":
        a, b = float(cost["a"]), float(cost["b"])
        require(0 < a < math.inf and 0 <= b < math.inf, refusal)
        return lambda m: np.minimum(a * m, m + b)
    if cost["kind"] == "table":
        x, y = rows([(0, 0), *zip(cost["masses"], cost["values"], strict=True)], 2, "the costs").T
        require(len(x) > 1 and np.diff(x).min() > 0 and np.diff(y).min() >= 0, refusal)
        # The slopes in falling order give a concave function, which is at least the table.
        order = np.argsort(-np.diff(y) / np.diff(x), kind="stable")
        majorant = np.interp(x[1:], np.cumsum(np.diff(x)[order]), np.cumsum(np.diff(y)[order]))
        require(majorant <= y[1:] * (1 + AGREEMENT / 100), refusal)
        return lambda m: np.interp(m, x, y)
    require(cost["kind"] in ("branched", "steiner"), "the kind of transport cost is unknown")
    alpha = float(cost["alpha"]) if cost["kind"] == "branched" else 0.0
    require(0 <= alpha <= 1, refusal)
    return lambda m: m**alpha


def read_measure(problem: dict[str, Any], cost: Callable[[Array], Array]) -> Measure:
    signed = []
    for prefix, width in (("", 3), ("line_", 5)):
        keys = f"{prefix}sources", f"{prefix}sinks"
        sources, sinks = (rows(problem.get(key, []), width, f"the {key}") for key in keys)
        require(np.vstack([sources, sinks])[:, -1] > 0, "a source or sink has no positive mass")
        sinks[:, -1] *= -1
        signed.append(np.vstack([sources, sinks]))
    measure = Measure(signed[0][:, :2], signed[0][:, 2], signed[1], cost)
    imbalance = abs(math.fsum([*measure.masses, *measure.lines[:, 4]]))
    require(imbalance <= NO_MASS * measure.total, "the sources and sinks do not balance")
    return measure
