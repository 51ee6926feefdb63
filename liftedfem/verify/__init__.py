"""Check a result folder from its files alone.

This package needs numpy and scipy, and imports nothing else of liftedfem. A calibration for point
masses rests on this file, `measure`, `mesh` and `potentials`. Only the other kinds of result reach
`levels` and `meshless`. docs/certificates.md proves each bound and each allowance for rounding.
"""

import json
import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .levels import by_level, gathering_cost
from .measure import (
    AGREEMENT,
    NO_MASS,
    Array,
    Measure,
    Rejected,
    norm,
    read_cost,
    read_measure,
    require,
    rows,
)
from .mesh import Mesh
from .meshless import projection_bound, transport_bound
from .potentials import Calibration, by_terminal

__all__ = ["Calibration", "Measure", "Rejected", "Verdict", "read_calibration", "verify"]


class Verdict(NamedTuple):
    """What the files prove: the optimal cost lies between the two bounds."""

    lower_bound: float
    upper_bound: float
    gap: float
    method: str

    def __str__(self) -> str:
        return (
            f"verified: the optimal cost lies between {self.lower_bound:.9g} ({self.method}) and "
            f"{self.upper_bound:.9g}, a gap of {100 * self.gap:.3g} %"
        )


def verify(folder: str | PathLike[str]) -> Verdict:
    """Check the network, its cost, the lower bound and the gap in a result folder.

    Raises:
        Rejected: If a statement does not hold, or a file is missing or damaged.
    """
    try:
        with np.errstate(all="ignore"):
            return _verify(Path(folder))
    except Rejected:
        raise
    except KeyError as error:
        raise Rejected(f"the result is damaged: {error} is missing") from None
    except Exception as error:  # Damaged archives raise errors of many kinds.
        raise Rejected(f"the result is damaged or unreadable: {error!s:.200}") from None


def _verify(folder: Path) -> Verdict:
    result = json.loads((folder / "result.json").read_bytes())
    require(result["format"] == 1, "result.json has a format that this verifier does not know")
    cost, claim, gap = (float(result[key]) for key in ("cost", "lower_bound", "gap"))
    problem = served = read_measure(result["problem"], read_cost(result["problem"]["cost"]))
    gathering = 0.0
    if len(problem.lines):
        served = read_measure(result["quantisation"], problem.cost)
        gathering = gathering_cost(problem, served, result["quantisation"])
    upper = network_cost(served, result["network"])
    require(
        abs(cost - upper) <= AGREEMENT * upper,
        f"the stated cost {cost:.12g} is not that of the network, {upper:.12g}",
    )
    upper += gathering

    method, cause = result["bound_method"], ""
    if method == "calibration":
        with np.load(folder / "certificate.npz", allow_pickle=False) as file:
            require(file.get("format", 1) == 1, "certificate.npz has an unknown format")
            calibration = read_calibration(problem, file)
        ratios = calibration.ratios(calibration.mesh.cells)
        lower = calibration.bound(ratios.max())
        cause = (
            f": the potentials reach {ratios.max():.9g} times a split's limit in cell "
            f"{ratios.argmax()}, and vary by {calibration.oscillation:.3g} on massless splits"
        )
    else:
        require(method in ("exact", "transport"), f"the bound method {method!r:.40} is unknown")
        recompute = projection_bound if method == "exact" else transport_bound
        lower = recompute(problem) if len(problem.points) and not len(problem.lines) else 0.0
    require(
        claim <= lower + AGREEMENT * upper,
        f"the stated lower bound {claim:.12g} exceeds the proven {lower:.12g} ({method}){cause}",
    )
    proven = max(1 - lower / upper, 0.0) if upper else 0.0
    require(gap >= proven - 10 * AGREEMENT, f"the stated gap {gap:.9g} is below {proven:.9g}")
    return Verdict(lower, upper, proven, method)


def network_cost(measure: Measure, network: dict[str, Any]) -> float:
    """The cost of a network that takes the sources to the sinks."""
    points = rows(network["points"], 2, "the network's points")
    edges = rows(network["edges"], 3, "the network's edges")
    require(np.isin(edges[:, :2], np.arange(len(points))), "an edge ends at no point")
    require(edges[:, 2] > 0, "an edge has no positive mass")
    count = len(measure.points)
    require(
        np.array_equal(points[:count], measure.points),
        "a terminal has moved: the network does not start with the problem's terminals",
    )
    (tails, heads), masses = edges[:, :2].T.astype(int), edges[:, 2]
    leaks = np.append(measure.masses, np.zeros(len(points) - count))
    leaks += np.bincount(heads, masses, len(points)) - np.bincount(tails, masses, len(points))
    for k in np.flatnonzero(~(np.abs(leaks) <= 10 * NO_MASS * measure.total)):
        raise Rejected(f"mass is not conserved: the network leaks {leaks[k]:.3g} at its point {k}")
    return math.fsum(measure.cost(masses) * norm(points[heads] - points[tails]))


def read_calibration(measure: Measure, arrays: Mapping[str, Array]) -> Calibration:
    """What the arrays of certificate.npz prove about a problem."""
    mesh = Mesh(arrays["points"], arrays["cells"], measure)
    anchors = rows(arrays.get("anchors", measure.points), 2, "the anchors")
    require(len(anchors) == len(measure.points), "there should be one anchor per terminal")
    require(len(arrays["potentials"]) == len(mesh.points), "the potentials need one row per point")
    if "levels" in arrays:
        return by_level(measure, mesh, anchors, arrays["potentials"], arrays["levels"])
    require(not len(measure.lines), "the potentials for line measures need levels")
    return by_terminal(measure, mesh, anchors, arrays["potentials"])
