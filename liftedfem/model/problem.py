"""What is asked: sources, sinks, a transport cost and the ground."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import (
    MAGNITUDE,
    MAX_TERMINALS,
    as_rows,
    check_count,
    rounding_of,
)
from liftedfem.model.costs import Cost, Steiner
from liftedfem.model.errors import InputError
from liftedfem.model.ground import Ground, Shapes, open_ground, shapes_of
from liftedfem.model.ground_cells import is_mesh, mesh_of
from liftedfem.model.ground_polygons import checked_obstacles, checked_regions, place_name
from liftedfem.model.lines import check_lines
from liftedfem.model.merging import merged
from liftedfem.model.mesh_data import Groups, is_mesh_data, mesh_in, plain_mesh
from liftedfem.model.mesh_weights import checked_triangles, weighted_cells
from liftedfem.model.raster import Raster
from liftedfem.model.raster_grid import checked_grid, is_raster
from liftedfem.model.streets import MOST_TERMINALS, Streets
from liftedfem.model.supply import SUPPLIES
from liftedfem.model.terminals import Terminals
from liftedfem.model.walls import Walls


class Problem:
    """Sources and sinks, the ground between them, and the cost of transport.

    Repeated points are merged, a source on a sink cancels, and zero masses are dropped. The order
    is kept otherwise. Totals that differ only by rounding are balanced.

    Args:
        sources: Rows (x, y, mass). A lone source (x, y) supplies all the demand. Data frames and
            other tables with known labels are read by label.
        sinks: Rows (x, y, mass), with positive masses too.
        cost: `Branched`, `UrbanPlanning`, `Steiner`, `Concave` or `Catalogue`.
        line_sources: Rows (x0, y0, x1, y1, mass), the mass spread evenly along the segment. With
            any line, all sources and sinks must lie on the boundary of their convex hull.
        line_sinks: Likewise.
        domain: Where the network must stay: the corners of a simple polygon, or a connected
            dolfinx triangle mesh, which may have holes. The default is the whole plane. With a
            mesh the call is collective. With a Gmsh `MeshData`, sources, sinks and weight may be
            dicts from its physical groups to masses or weights, and obstacles may name groups.
        obstacles: Polygons that the network may touch but not enter.
        clearance: The distance that the network keeps from the obstacles. They are replaced by
            grown polygons, and a terminal that is nearer than this moves out to their sides.
        regions: Entries ``{"polygon": corners, "weight": w}``. Length inside counts w times. A
            later region wins over an earlier one, and an obstacle over both.
        weight: A dolfinx Function or UFL expression on the domain's mesh, taken at the centroid
            of each cell. It holds wherever no region lies. Or a raster: the path of a GeoTIFF,
            with ``:BAND`` if it has several, or ``{"values": array, "origin": (x, y),
            "pixel_size": (dx, dy)}``, which may also have a ``"crs"`` or be a tuple of those three.
            Pixel [i, j] reaches from (x + j dx, y + i dy) to the next, so dy is negative for an
            image with north at the top. Pixels that are masked, NaN or infinite are forbidden.
        streets: The lines that the network must follow: ``{"points": rows (x, y), "edges": rows
            (i, j) or (i, j, length)}``, optionally with ``"existing"``: rows (edge, capacity).
            Or shapely lines, a GeoDataFrame, a networkx graph or a dolfinx mesh of intervals.
            Any of those may stand in ``{"lines": …, "existing": …, "tolerance": …}``, with the
            further keys as in `read_problem`.
        supply: ``"exact"`` for equal totals, or ``"capacity"``: a source gives at most its mass.
        revenues: One for each sink, which is then served only if that pays, or None for a sink
            that must be served. With revenues the sources' masses are capacities.
        crs: The coordinates' reference system, such as ``"EPSG:32632"``. Longitudes and latitudes
            are projected to metres, and the attribute `crs` then names the new system.
        names: One text for each row of `sources`, then of `sinks`.
        attributes: Columns such as ``"id"``, with one value for each of those rows. The outputs
            carry them along.

    Attributes:
        terminals, cost, ground: The three values that the solver's stages ask.
        names, attributes: Those of the terminals that remain, or None.
        revenues: Those of the sinks that remain, infinite where one must be served, or None.
        notes: Sentences that say what was merged, dropped or balanced.
        terms: Puts messages into the coordinates and ids of the user's input.
        pieces: For a problem made by `quantised`, the number of pieces per line. Otherwise None.

    Raises:
        InputError: If the problem is not valid. The message names the cause.
    """

    def __init__(
        self,
        sources: ArrayLike = (),
        sinks: ArrayLike = (),
        cost: Cost | None = None,
        *,
        line_sources: ArrayLike = (),
        line_sinks: ArrayLike = (),
        domain: Any = None,
        obstacles: Iterable[ArrayLike] | None = None,
        clearance: float | None = None,
        regions: Iterable[Mapping[str, Any]] | None = None,
        weight: Any = None,
        streets: Any = None,
        supply: str = "exact",
        revenues: Iterable[float | None] | None = None,
        crs: str | None = None,
        names: Iterable[str] | None = None,
        attributes: Mapping[str, Iterable[Any]] | None = None,
    ) -> None:
        from liftedfem.io.reading.arguments import plain_arguments

        self.cost = _checked_cost(cost)
        if not isinstance(supply, str) or supply not in SUPPLIES:
            raise InputError(f"supply must be 'exact' or 'capacity', not {supply!r:.40}")
        rounding = rounding_of(sources, sinks, line_sources, line_sinks)
        given, self.notes, self.terms = plain_arguments(
            {
                "sources": sources,
                "sinks": sinks,
                "line_sources": line_sources,
                "line_sinks": line_sinks,
                "domain": mesh_of(weight) if domain is None else domain,
                "obstacles": obstacles,
                "clearance": clearance,
                "regions": regions,
                "weight": _raster_in(weight, domain),
                "streets": streets,
                "supply": supply,
                "revenues": revenues,
                "crs": crs,
                "names": names,
                "attributes": attributes,
            }
        )
        self.crs: str | None = given["crs"]
        self.streets: Mapping[str, Any] | None = given["streets"]
        self.pieces: int | None = None
        self._set_terminals(given, rounding)

        self._set_weight(given, weight, domain)
        with self.terms.in_errors():
            self._walls = Walls(checked_obstacles(given["obstacles"]), clearance)
            self.obstacles = self._walls.obstacles
            self.regions = checked_regions(given["regions"])
            self._set_domain(given["domain"])
        own = dict(zip(self.ground.notes, self.terms.in_notes(self.ground.notes), strict=True))
        self.notes = [own.get(note, note) for note in self.notes]
        self._set_cost(self.cost)

    def _set_terminals(self, given: Mapping[str, Any], rounding: float) -> None:
        most = MAX_TERMINALS if self.streets is None else MOST_TERMINALS
        found = merged(given, rounding, most, keep_lone=isinstance(self.cost, Steiner))
        self.sources, self.sinks, self.line_sources, self.line_sinks = found[:4]
        self.supply, self.revenues, self.names, self.attributes = found[4:8]
        self.notes = self.notes + found.notes
        if self.total_mass:
            extent = float(np.ptp(self.terminals.support, axis=0).max())
            if min(self.total_mass, extent) < 1 / MAGNITUDE:
                raise InputError(f"lengths or masses are below the limit of {1 / MAGNITUDE:g}")
        check_lines(self.lines, self.points)

    def _set_weight(self, given: Mapping[str, Any], weight: Any, data: Any) -> None:
        """Turn the weight into regions or into a grid. `data` is the domain as the user gave it."""
        self.weight, self._cells, self._grid = weight, [], None
        if given["weight"] is not None:
            self._grid = checked_grid(given["weight"])
        elif isinstance(weight, Mapping) and "cells" in weight and not is_mesh_data(data):
            self._grid = checked_triangles(weight)
        elif weight is not None and not is_mesh(given["domain"]):
            raise InputError(
                "weight must be a GeoTIFF's path or (values, origin, pixel_size), or have a "
                "dolfinx mesh as the domain. To weight polygons, give regions"
            )
        elif isinstance(weight, Mapping):
            self._cells = Groups(data, "weight").regions(weight)
        elif weight is not None:
            alone = not given["regions"] and self.streets is None
            self._cells, self._grid = weighted_cells(given["domain"], weight, alone)
        if self._grid is not None:
            self.weight = self._grid.statement()

    def _set_domain(self, domain: Any) -> None:
        domain = plain_mesh(domain)
        self._set_ground(shapes_of(domain, self.obstacles, self._cells + self.regions))
        self.domain = domain if is_mesh(domain) else self.ground.outline

    def _reach_terminals(self, outline: Floats | None) -> None:
        """Move the terminals that the walls keep a network from, and merge any that then meet."""
        points, notes = self._walls.reached(self.points, outline, self.terminal_name)
        self.notes = self.notes + self._walls.notes + self.terms.in_notes(notes)
        if notes:
            rows = np.column_stack([points, np.abs(self.masses)])
            given = dict(
                zip(("sources", "sinks"), np.split(rows, [len(self.sources)]), strict=True)
            )
            kept = "line_sources", "line_sinks", "supply", "revenues", "names", "attributes"
            self._set_terminals(given | {key: getattr(self, key) for key in kept}, rounding_of())

    def _set_ground(self, shapes: Shapes) -> None:
        self._reach_terminals(shapes.outline)
        terminals = self.terminals
        self.ground: Ground
        if self._grid is not None:
            if self.streets is not None:
                raise InputError("streets cannot be combined with a raster: give one of the two")
            self.ground = Raster(terminals.support, shapes, self._grid)
            places = np.split(self.ground.terminals[: len(terminals.points)], [len(self.sources)])
            self.sources = np.column_stack([places[0], self.sources[:, 2]])
            self.sinks = np.column_stack([places[1], self.sinks[:, 2]])
        elif self.streets is None:
            self.ground = open_ground(terminals.support, shapes)
        else:
            sources, name = len(self.sources), self.terminal_name
            self.ground = Streets(terminals.points, shapes, self.streets, sources, name)
        if len(self.lines) and not self.ground.takes_lines:
            raise InputError(
                "streets, obstacles, weights and domains that are not convex need point masses: "
                "cut the line measures into points"
            )
        with self._walls.in_errors():
            terminals.check_parts(self.ground.parts, self.terminal_name, self.ground.barrier_hint)
        self.notes = list(dict.fromkeys(self.notes + self.ground.notes))

    def _set_cost(self, cost: Cost) -> None:
        self.cost = self.terms.units.converted(cost).limited_to(self.ground.pipes_per_edge)
        if len(self.lines) and not cost.concave:
            raise InputError("a catalogue needs point masses: cut the line measures into points")
        masses = np.abs(np.append(self.masses, self.lines[:, 4]))
        self._cost_notes = self.cost.check(masses.min(), self.total_mass) if masses.any() else []
        self.notes = self.notes + self._cost_notes

    @classmethod
    def steiner(
        cls,
        points: ArrayLike,
        *,
        domain: Any = None,
        obstacles: Iterable[ArrayLike] | None = None,
        clearance: float | None = None,
        regions: Iterable[Mapping[str, Any]] | None = None,
        weight: Any = None,
        streets: Any = None,
        supply: str = "exact",
        crs: str | None = None,
        names: Iterable[str] | None = None,
        attributes: Mapping[str, Iterable[Any]] | None = None,
    ) -> "Problem":
        """The shortest network that connects the points, given as rows (x, y).

        The first point becomes a source that sends one unit to each of the others.
        """
        from liftedfem.io.reading.arguments import plain_arguments

        domain = mesh_of(weight) if domain is None else domain
        given = {"points": points, "domain": domain, "obstacles": obstacles, "regions": regions}
        given |= {"streets": streets, "supply": supply, "crs": crs, "clearance": clearance}
        given["weight"] = _raster_in(weight, domain)
        given, notes, terms = plain_arguments(given | {"names": names, "attributes": attributes})
        given |= {"domain": domain} if is_mesh_data(domain) else {}
        given["weight"] = weight if given["weight"] is None else given["weight"]
        rows = as_rows(given.pop("points"), "points", ("x", "y"))
        if not len(rows):
            raise InputError("a Steiner problem needs at least one point")
        terminals = np.column_stack([rows, np.ones(len(rows))])
        terminals[0, 2] = len(rows) - 1
        with terms.in_errors():
            problem = cls(terminals[:1], terminals[1:], Steiner(), **given)
        problem.terms, problem.notes = terms, notes + terms.in_notes(problem.notes)
        return problem

    def __repr__(self) -> str:
        counts = {
            "source": len(self.sources),
            "line source": len(self.line_sources),
            "sink": len(self.sinks),
            "line sink": len(self.line_sinks),
            "obstacle": len(self.obstacles),
            "region": len(self.regions),
            "street": 0 if self.streets is None else len(self.streets["edges"]),
        }
        counts["pixel"] = 0 if self._grid is None else self._grid.weights.size
        parts = [f"{n} {what}{'s' * (n > 1)}" for what, n in counts.items() if n]
        return f"<Problem: {', '.join(parts) or 'no terminals'}; {self.cost}>"

    @property
    def points(self) -> Floats:
        """The terminals' positions: the sources, then the sinks."""
        return np.vstack([self.sources[:, :2], self.sinks[:, :2]])

    @property
    def masses(self) -> Floats:
        """The terminals' masses, positive at sources and negative at sinks."""
        return np.concatenate([self.sources[:, 2], -self.sinks[:, 2]])

    @property
    def lines(self) -> Floats:
        """The line measures as rows (x0, y0, x1, y1, signed mass)."""
        return np.vstack([self.line_sources, self.line_sinks * [1, 1, 1, 1, -1]])

    @property
    def total_mass(self) -> float:
        """The mass that leaves the sources. With capacities it is the sinks' demand."""
        if self.supply == "capacity":
            return float(self.sinks[:, 2].sum())
        return float(self.sources[:, 2].sum() + self.line_sources[:, 4].sum())

    @property
    def terminals(self) -> Terminals:
        """The sources and sinks as the stages ask them."""
        masses = self.masses
        revenues = np.full(len(masses), np.inf)
        if self.revenues is not None:
            revenues[len(self.sources) :] = self.revenues
        open_amount = np.where(masses > 0, self.supply == "capacity", np.isfinite(revenues))
        least = np.where(open_amount, 0, np.abs(masses))
        return Terminals(self.points, masses, least, revenues, self.lines, self.total_mass)

    def terminal_name(self, terminal: int) -> str:
        """A source or sink as messages give it, with the user's id or name if it has one."""
        labels = (self.attributes or {}).get("id") or self.names
        label = "" if not labels or labels[terminal] in (None, "") else f" {labels[terminal]}"
        kind = "source" if terminal < len(self.sources) else "sink"
        return f"the {kind}{label} at {place_name(self.points[terminal])}"

    def with_cost(self, cost: Cost) -> "Problem":
        """The same site under another cost."""
        other = copy.copy(self)
        other.notes = [note for note in self.notes if note not in self._cost_notes]
        other._set_cost(_checked_cost(cost))
        return other

    def with_domain(self, domain: Any) -> "Problem":
        """The same problem on another domain. Obstacles and weights stay where they are."""
        from liftedfem.io.reading.dataframes import by_label

        other = copy.copy(self)
        other._set_domain(by_label(mesh_in(domain), "the domain", ("x", "y")))
        return other

    def without_mesh(self) -> "Problem":
        """The same problem as a file holds it, with polygons in place of a mesh and its weight."""
        other = copy.copy(self)
        if is_mesh(self.domain):
            other.obstacles, other.regions = self.ground.obstacles, self.ground.regions
            other.domain, other._cells = self.ground.outline, []
            other.weight = None if self._grid is None else self.weight
        return other

    def with_points(
        self, sources: ArrayLike, sinks: ArrayLike, names: Any = None, *, revenues: Any = None
    ) -> "Problem":
        """Other point masses on the same ground, with the same cost and kind of supply.

        The sinks have this problem's revenues, in the same order, unless others are given.
        """
        from liftedfem.io.reading.arguments import plain_arguments

        given: dict[str, Any] = {"sources": sources, "sinks": sinks, "names": names}
        given |= {"line_sources": (), "line_sinks": (), "domain": None, "crs": self.crs}
        given["supply"] = self.supply
        given["revenues"] = self.revenues if revenues is None else revenues
        other = copy.copy(self)
        given, other.notes, _ = plain_arguments(given)
        other._set_terminals(given, rounding_of(sources, sinks))
        other.pieces = None
        other._set_ground(self.ground.shapes)
        other._set_cost(self.cost)
        return other

    def quantised(self, pieces: int) -> "Quantisation":
        """Cut each line measure into equal pieces, and put each piece's mass at its middle."""
        if not isinstance(pieces, int | np.integer) or pieces < 1:
            raise InputError(f"the number of pieces must be a positive integer, not {pieces!r}")
        check_count(pieces * len(self.lines), "pieces")
        along = (np.arange(pieces)[:, None] + 0.5) / pieces

        def cut(lines: Floats) -> Floats:
            middles = lines[:, None, :2] + along * (lines[:, None, 2:4] - lines[:, None, :2])
            return np.column_stack([middles.reshape(-1, 2), (lines[:, 4] / pieces).repeat(pieces)])

        sources = np.vstack([self.sources, cut(self.line_sources)])
        sinks = np.vstack([self.sinks, cut(self.line_sinks)])
        names = None
        if self.names is not None:
            names = self.names + [""] * (len(sinks) - len(self.sinks))
            names[len(self.sources) : len(self.sources)] = [""] * (len(sources) - len(self.sources))
        problem = self.with_points(sources, sinks, names)
        problem.pieces = int(pieces)

        # Towards a piece's middle the flow grows evenly from nothing to half the piece's mass.
        # The midpoint rule overestimates the mean of a concave τ, which is the safe side.
        flows = np.outer(self.lines[:, 4] / (2 * pieces), (np.arange(256) + 0.5) / 256)
        lengths = np.linalg.norm(self.lines[:, 2:4] - self.lines[:, :2], axis=1)
        return Quantisation(problem, float(lengths @ self.cost(flows).mean(axis=1)))


class Quantisation(NamedTuple):
    """Point masses that stand in for line measures.

    Attributes:
        problem: The problem with those point masses.
        gathering_cost: At least the cost of moving the lines' mass to the points. Added to the
            cost of a network for `problem`, it bounds the optimum for the lines from above.
    """

    problem: Problem
    gathering_cost: float


def _raster_in(weight: Any, domain: Any) -> Any:
    """The argument `weight` if it is a raster. A Gmsh mesh's groups may have any names."""
    groups = isinstance(weight, Mapping) and is_mesh_data(domain)
    return weight if is_raster(weight) and not groups else None


def _checked_cost(cost: Any) -> Cost:
    if not isinstance(cost, Cost):
        raise InputError(
            "the cost must be Branched(alpha), UrbanPlanning(a, b), Steiner(), Concave(function) "
            f"or Catalogue(capacities, prices), not {cost!r:.60}"
        )
    return cost
