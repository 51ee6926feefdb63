"""The key `streets` of a problem, from lines as people have them and from existing pipes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from liftedfem.io.reading.graphs import graph_streets, is_graph
from liftedfem.io.reading.joining import GroundFile
from liftedfem.io.reading.lines import LineLayer, lines_table, read_lines
from liftedfem.io.reading.own_terms import named_errors
from liftedfem.io.reading.planes import Coordinates
from liftedfem.io.reading.rates import mass_unit
from liftedfem.io.reading.table import Table
from liftedfem.io.reference import Move
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError
from liftedfem.model.junctions import Lines, joined
from liftedfem.model.matching import matched
from liftedfem.model.street_plan import checked_plan

_FAR = 10
"""Lines belong elsewhere if they are this many times their extent away from the terminals."""


@dataclass
class _LinesFile:
    """A layer of lines, and the tolerance, if the user has stated one."""

    layer: LineLayer
    tolerance: float | None

    @property
    def coordinates(self) -> Coordinates:
        """See `GroundFile`."""
        return self.layer.coordinates

    def _placed(
        self, move: Move, weights: Floats, terminals: Floats, crs: str | None
    ) -> tuple[Lines, float]:
        """The lines in the terminals' plane, and the tolerance there."""
        lines = self.layer.placed(move, weights)
        _check_overlap(lines.vertices, terminals)
        return lines, lines.tolerance(self.tolerance, self.layer.metres(crs))


class StreetLines(_LinesFile):
    """Streets as they are drawn."""

    def keys(
        self, move: Move, terminals: Floats, document: dict[str, Any], notes: list[str]
    ) -> dict[str, Any]:
        """See `GroundFile`."""
        if document.get("streets") is not None:
            raise InputError("the problem has streets already: give them only once")
        layer = self.layer
        weights = layer.numbers("weight", 1.0)
        lines, tolerance = self._placed(move, weights, terminals, document["units"].crs)
        plan, crossings, gaps = joined(lines, tolerance)
        widest = f", up to {gaps.max():.3g} wide" if len(gaps) else ""
        notes += layer.table.notes
        notes.append(
            f"Joined the {len(layer.ids):,} lines of {layer.table.file} where they touch or cross, "
            f"within a tolerance of {tolerance:.3g}. Crossings without a common vertex: "
            f"{crossings:,}. Gaps closed: {len(gaps):,}{widest}."
        )
        if raised := len(np.unique(layer.row[lines.tiers != 0])):
            notes.append(
                f"Bridges and tunnels, which join other levels only at their ends: {raised:,}."
            )
        row = layer.row[plan.ids]
        return {"streets": plan._replace(ids=layer.ids[row], closed=layer.closed[row]).statement()}


class ExistingPipes(_LinesFile):
    """Pipes in the ground, each with a capacity."""

    def keys(
        self, move: Move, terminals: Floats, document: dict[str, Any], notes: list[str]
    ) -> dict[str, Any]:
        """See `GroundFile`."""
        if document.get("streets") is None:
            raise InputError("existing pipes need streets: give those too, with --streets")
        layer, streets = self.layer, checked_plan(document["streets"])
        units, unit = document["units"], mass_unit(layer.table, layer.table.column("capacity"))
        capacities = layer.numbers("capacity") * units.per_capacity(
            unit, "the existing pipes", notes
        )
        # With these weights, the largest of several pipes in one place stays.
        lines, tolerance = self._placed(move, 1 / capacities, terminals, units.crs)
        pipes = joined(lines, tolerance, terminals, ends_only=True).plan
        plan, street, drawn, edge = matched(streets, pipes, tolerance)
        row = layer.row[pipes.ids[drawn]]
        np.maximum.at(plan.existing, edge, capacities[row])
        names = np.full(len(street), None)
        names[edge] = layer.ids[row]
        plan.ids[street < 0] = [f"existing {name}" for name in names[street < 0]]

        named, laid = plan._replace(ids=names), np.isin(np.arange(len(street)), edge)
        notes += layer.table.notes
        notes.append(
            f"The {len(layer.ids):,} existing pipes of {layer.table.file} have a length of "
            f"{lines.lengths().sum():.6g}. Within a tolerance of {tolerance:.3g} they lie along "
            f"{plan.chords[laid & (street >= 0)].sum():.6g} of the streets. Where several share a "
            "street, the largest counts."
        )
        pieces = plan.pieces()[plan.edges[:, 0]]
        stranded = ~np.isin(pieces, pieces[street >= 0])
        for what, chosen in (
            ("follow no street, and become edges of their own", (street < 0) & ~stranded),
            ("meet no street, and so can serve only the terminals beside them", stranded),
        ):
            if parts := named.parts(chosen):
                notes.append(f"Parts of the existing pipes that {what}: {parts}.")
        if len(lost := np.setdiff1d(np.arange(len(layer.ids)), row)):
            notes.append(
                "Existing pipes that lie on a larger one or are shorter than the tolerance, and "
                f"add nothing: {len(lost):,}, such as line {layer.ids[lost[0]]}."
            )
        return {"streets": plan.statement() | {"applied": document["streets"].get("applied")}}


def ground_file(table: Table, role: str, tolerance: float | None) -> GroundFile:
    """The "streets" or the "existing" pipes in a table."""
    if role == "existing":
        return ExistingPipes(read_lines(table), tolerance)
    return StreetLines(read_lines(table, roads_only=True), tolerance)


def given_streets(given: Any) -> list[GroundFile]:
    """What the argument `streets` holds, unless it is None or has points and edges already."""
    plain = isinstance(given, Mapping) and not {"lines", "geometry"} & given.keys()
    if given is None or plain:
        return []
    given = given if isinstance(given, Mapping) and "lines" in given else {"lines": given}
    for key in given.keys() - {"lines", "existing", "tolerance"}:
        raise InputError(
            f"streets: beside 'lines' the keys are existing and tolerance, not {key!r}"
        )
    found: list[GroundFile] = []
    for role, lines in (("streets", given["lines"]), ("existing", given.get("existing"))):
        if role == "streets" and is_graph(lines):
            found.append(graph_streets(lines))
        elif role == "streets" or lines is not None:
            table = lines_table(lines, "streets" if role == "streets" else "existing pipes")
            with named_errors(table.file):
                found.append(ground_file(table, role, given.get("tolerance")))
    return found


def _check_overlap(vertices: Floats, terminals: Floats) -> None:
    apart = np.maximum(vertices.min(0) - terminals.max(0), terminals.min(0) - vertices.max(0))
    if apart.max() > _FAR * max(np.ptp(vertices, axis=0).max(), np.ptp(terminals, axis=0).max()):
        raise InputError(
            f"the lines lie {apart.max():.3g} away from all the terminals: are both of one place, "
            "and in the reference systems that they state?"
        )
