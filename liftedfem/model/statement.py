"""A problem as plain numbers, in the form that files hold and that the verifier reads."""

from typing import Any

import numpy as np

from liftedfem.model.problem import Problem


def statement(problem: Problem) -> dict[str, Any]:
    """The keys of the problem's document, all but the cost."""
    stated: dict[str, Any] = {"sources": problem.sources, "sinks": problem.sinks}
    for key in ("line_sources", "line_sinks"):
        if len(rows := getattr(problem, key)):
            stated[key] = rows
    if problem.names is not None:
        stated["names"] = problem.names
    # A mesh is stored as polygons: its outline, its holes as obstacles, its cells as regions.
    ground = problem.ground
    if isinstance(problem.domain, np.ndarray) or (problem.domain is not None and not ground.plain):
        stated["domain"] = ground.outline
    optional = {
        "obstacles": ground.obstacles,
        "regions": ground.regions,
        "supply": problem.supply if problem.supply != "exact" else None,
        "crs": problem.crs,
    }
    return stated | {key: value for key, value in optional.items() if value}
