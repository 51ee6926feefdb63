"""Check a result folder from its files alone.

This package needs numpy and scipy, asks pyproj if it is there, and imports nothing else
of liftedfem. docs/reference/verifier.md says what is checked, and how rounding is paid for.
"""

import decimal
import hashlib
import json
import math
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .costs import Cost
from .effort import limited
from .exact import EPS
from .ground.raster import RASTER_FILE, with_raster
from .kinds import Arrays, meshless_bound, read_calibration, read_certificate
from .kinds.potentials import Calibration
from .measure import AGREEMENT, Measure
from .network import Costs, network_cost, quantised, served_part
from .problem import FORMATS, holds, read_domain, read_problem
from .reading import Array, Rejected, keys, number, read_arrays, read_json, require, rows

__all__ = [
    "Calibration",
    "Measure",
    "Rejected",
    "Verdict",
    "check_certificate",
    "check_network",
    "read_calibration",
    "tightness",
    "verify",
]

CHECKED_KEYS = ("format", "problem", "network", "cost", "lower_bound", "gap", "bound_method")
OPTIONAL_KEYS = ("quantisation", "supplied", "served", "forgone", "potential")
REPORT_KEYS = ("bound_kind", "status", "notes", "lifted", "seconds", "history")
"""The keys of result.json that tell how the run went. Nothing rests on them."""


class Verdict(NamedTuple):
    """What the files prove: the optimal cost, with any forgone revenue, lies between the bounds."""

    lower_bound: float
    upper_bound: float
    gap: float
    method: str
    folder: str = ""
    problem: str = ""

    def __str__(self) -> str:
        lower = _rounded(self.lower_bound, 10, decimal.ROUND_FLOOR)
        upper = _rounded(self.upper_bound, 10, decimal.ROUND_CEILING)
        return (
            f"verified: the optimal cost lies between {lower} ({self.method}) and {upper}, "
            f"a gap of {_rounded(100 * self.gap, 3, decimal.ROUND_CEILING)} %\n"
            f"folder:   {self.folder}\nproblem:  {self.problem}"
        )


def verify(folder: str | PathLike[str]) -> Verdict:
    """Check the network, its cost, the lower bound and the gap in a result folder.

    Raises:
        Rejected: If a statement does not hold, or a file is missing or damaged.
    """
    try:
        files = [Path(folder) / name for name in ("result.json", "certificate.npz", RASTER_FILE)]
        size = sum(path.stat().st_size for path in files if path.is_file())
        with np.errstate(all="ignore"), limited(size):
            return _verify(Path(folder))
    except Rejected:
        raise
    except Exception as error:  # Damaged archives raise errors of many kinds.
        raise Rejected(f"the result is damaged or unreadable: {error!s:.200}") from None


def check_certificate(
    problem: Mapping[str, Any],
    arrays: Arrays,
    *,
    cost: Cost | None = None,
    share: tuple[int, int] = (0, 1),
    largest: Callable[[float], float] = float,
) -> float:
    """The lower bound that a certificate of any kind proves, in the user's units.

    Args:
        problem: The `problem` of result.json. Arrays may stand in for its lists. A raster
            has the `values` of raster.npz in place of its `sha256`.
        arrays: The content of certificate.npz.
        cost: A concave τ for arrays of positive masses, or a catalogue, in place of the problem's.
        share: The rank and the number of ranks, if several share the cells.
        largest: Takes the maximum of a number over those ranks.

    Raises:
        Rejected: If this is no certificate for that problem, on all ranks alike.
    """
    with np.errstate(all="ignore"):
        proof, factor = read_certificate(read_problem(problem, cost), arrays)
        return factor * proof.prove(0.0, share, largest)[0]


def check_network(
    problem: Mapping[str, Any], result: Mapping[str, Any], *, cost: Cost | None = None
) -> float:
    """The cost of a result's network for a problem with point masses.

    Args:
        problem, cost: As in `check_certificate`.
        result: The content of a result.json, whose own problem is ignored.

    Raises:
        Rejected: If the network does not serve that problem.
    """
    with np.errstate(all="ignore"):
        served = served_part(read_problem(problem, cost), result.get("served"))[0]
        return network_cost(served, result["network"]).stated


def tightness(
    problem: Mapping[str, Any],
    arrays: Arrays,
    *,
    cost: Cost | None = None,
    cells: Array | slice = slice(None),
) -> Array:
    """For some cells of a certificate, at least the largest ratio of a field to its limit."""
    with np.errstate(all="ignore"):
        return read_certificate(read_problem(problem, cost), arrays)[0].tightness(cells)


def _verify(folder: Path) -> Verdict:
    result = read_json(folder / "result.json")
    version = result.get("format", 1) if isinstance(result, dict) else 1
    require(version in FORMATS, f"result.json has the unknown format {version!r:.40}")
    keys(result, CHECKED_KEYS, [*OPTIONAL_KEYS, *REPORT_KEYS], "result.json")
    cost, claim, gap = (number(result[key], f"`{key}`") for key in ("cost", "lower_bound", "gap"))
    require(claim >= 0 and gap <= 1, "the stated lower bound or gap is out of range")

    problem = served = read_problem(with_raster(result["problem"], folder))
    gathering, misplaced = Costs(0.0, 0.0), 0.0
    if len(problem.lines):
        served, gathering, misplaced = quantised(problem, result.get("quantisation"))
    else:
        require(not result.get("quantisation"), "there is a quantisation, but no line measure")
    served, forgone = served_part(served, result.get("served"))
    require(
        abs(number(result.get("forgone") or 0, "`forgone`") - forgone) <= AGREEMENT * forgone,
        f"`forgone` is not the revenue of the sinks that are left out, {forgone:.12g}",
    )
    network = network_cost(served, result["network"], result.get("supplied"), misplaced)
    require(
        abs(cost - network.stated) <= AGREEMENT * network.stated,
        f"the stated cost {cost:.12g} is not that of the network, {network.stated:.12g}",
    )
    if version > 1 and problem.ground is None and result["problem"].get("domain") is not None:
        points = rows(result["network"]["points"], 2, "the network's points")
        require(
            holds(read_domain(result["problem"]), points, problem), "the network leaves the domain"
        )
    stated = network.stated + gathering.stated + forgone
    upper = network.safe + gathering.safe + forgone * (1 + 4 * EPS)

    method = str(result["bound_method"])
    potential = result.get("potential")
    require(potential is None or method == "transport", "only `transport` has a `potential`")
    lower, cause = _lower_bound(problem, method, potential, folder, max(claim, (1 - gap) * stated))
    require(
        claim <= lower * (1 + AGREEMENT),
        f"the stated lower bound {claim:.12g} exceeds the proven {lower:.12g} ({method}){cause}",
    )
    require(0 <= lower <= upper < math.inf, f"the bounds {lower:g} and {upper:g} are no interval")
    least = 1 - lower / stated if stated else 0.0
    require(gap >= least - 10 * AGREEMENT, f"the stated gap {gap:.9g} is below {least:.9g}")
    proven = 1 - lower / upper if upper else 0.0
    return Verdict(lower, upper, proven, method, str(folder), _name(result["problem"], problem))


def _lower_bound(
    problem: Measure, method: str, potential: Any, folder: Path, claim: float
) -> tuple[float, str]:
    """The bound that a method proves, and what keeps it from being higher."""
    if method != "calibration":
        return meshless_bound(problem, method, potential), ""
    proof, factor = read_certificate(problem, read_arrays(folder / "certificate.npz"))
    bound, cause = proof.prove(claim / factor, (0, 1), float)
    return factor * bound, f": {cause}"


def _rounded(value: float, digits: int, direction: str) -> str:
    """A number for print, rounded so that the printed statement is true as well."""
    return f"{float(decimal.Context(digits, direction).create_decimal(value)):.{digits}g}"


def _name(document: Mapping[str, Any], problem: Measure) -> str:
    """A line that tells the problem from others."""
    cost = document["cost"]
    parameters = [f"{key} = {cost[key]:g}" for key in ("alpha", "a", "b") if key in cost]
    counted = ("sources", "sinks", "line_sources", "line_sinks", "obstacles", "regions")
    parts = [f"{key}: {len(document[key])}" for key in counted if document.get(key)]
    parts += ["a domain"] * bool(document.get("domain"))
    parts += ["a raster"] * bool(document.get("weight"))
    parts += [key for key in ("streets", "revenues") if document.get(key)]
    parts += ["capacities"] * (document.get("supply") == "capacity")
    parts += [f"mass: {problem.total:.9g}", f"cost: {' '.join([cost['kind'], *parameters])}"]
    digest = hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()
    return f"{', '.join(parts)}, SHA-256: {digest[:16]}"
