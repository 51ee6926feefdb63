"""A problem as plain numbers, in the form that files hold and that the verifier reads."""

import hashlib
import math
from typing import Any

import numpy as np

from liftedfem.model.problem import Problem


def statement(problem: Problem) -> dict[str, Any]:
    """The keys of the problem's document, all but the cost."""
    optional: dict[str, Any] = {
        "line_sources": problem.line_sources if len(problem.line_sources) else None,
        "line_sinks": problem.line_sinks if len(problem.line_sinks) else None,
        "names": problem.names,
        "attributes": problem.attributes,
        **problem.ground.statement(),
        "supply": None if problem.supply == "exact" else problem.supply,
        "crs": problem.crs,
    }
    if problem.revenues is not None:
        optional["revenues"] = [r if math.isfinite(r) else None for r in problem.revenues.tolist()]
    stated = {key: value for key, value in optional.items() if value is not None}
    return {"sources": problem.sources, "sinks": problem.sinks} | stated


def format_of(problem: Problem) -> int:
    """The first format of stored files that can state the problem."""
    since_2 = problem.supply != "exact" or problem.crs is not None
    since_3 = problem.revenues is not None or problem.attributes is not None
    return max(problem.ground.format, problem.cost.format, 3 if since_3 else 1 + since_2)


def fingerprint(problem: Problem, *more: Any) -> str:
    """A digest of the problem's sources, sinks and ground, and of any further numbers.

    What format 1 could not state adds nothing where it is absent, so its files keep their digests.
    """
    digest = hashlib.sha256(b"" if problem.supply == "exact" else problem.supply.encode())
    more = (*problem.ground.numbers(), *more)
    if not problem.cost.concave:
        more += problem.cost.steps(problem.total_mass)
    if problem.revenues is not None:
        more += (problem.revenues,)
    for part in (problem.points, problem.masses, problem.lines, *more):
        array = np.asarray(part, dtype="<f8")
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()
