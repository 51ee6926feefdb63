"""The arguments of `Problem`, which may be data frames or in degrees, as rows in the plane."""

from typing import Any

from liftedfem.model.cleaning import with_supply
from liftedfem.model.placement import in_plane


def plain_arguments(given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The same arguments without labels and projected, and notes on what was assumed."""
    notes: list[str] = []
    if "points" not in given:
        lines = given["line_sources"], given["line_sinks"]
        sources, sinks, notes = with_supply(given["sources"], given["sinks"], *lines)
        given = given | {"sources": sources, "sinks": sinks}
    given, crs, placing = in_plane(given, given["crs"])
    return given | {"crs": crs}, placing + notes
