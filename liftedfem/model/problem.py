"""What is asked: sources, sinks, a transport cost and the ground."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.cleaning import (
    MAGNITUDE,
    as_rows,
    check_count,
    net_masses,
    places,
    rounding_of,
    with_supply,
)
from liftedfem.model.costs import Cost, Steiner, check_cost
from liftedfem.model.errors import InputError
from liftedfem.model.ground import Ground
from liftedfem.model.ground_cells import is_mesh, mesh_of, weighted_cells
from liftedfem.model.ground_polygons import checked_obstacles, checked_regions
from liftedfem.model.lines import check_lines
from liftedfem.model.placement import in_plane
from liftedfem.model.supply import SUPPLIES, check_parts, net_capacities

MASS_TOLERANCE = 1e-12
"""Sums of masses that differ by less than this share of the total mass count as equal."""

POINT_COLUMNS = ("x", "y", "mass")
LINE_COLUMNS = ("x0", "y0", "x1", "y1", "mass")


class Problem:
    """Sources and sinks, the ground between them, and the cost of transport.

    Repeated points are merged, a source on a sink cancels, and zero masses are dropped. The order
    is kept otherwise. Totals that differ only by rounding are balanced.

    Args:
        sources: Rows (x, y, mass). A lone source (x, y) supplies all the demand. Data frames and
            other tables with known labels are read by label.
        sinks: Rows (x, y, mass), with positive masses too.
        cost: `Branched`, `UrbanPlanning`, `Steiner` or `Concave`.
        line_sources: Rows (x0, y0, x1, y1, mass), the mass spread evenly along the segment. With
            any line, all sources and sinks must lie on the boundary of their convex hull.
        line_sinks: Likewise.
        domain: Where the network must stay: the corners of a simple polygon, or a connected
            dolfinx triangle mesh, which may have holes. The default is the whole plane. With a
            mesh the call is collective.
        obstacles: Polygons that the network may touch but not enter.
        regions: Entries ``{"polygon": corners, "weight": w}``. Length inside counts w times. A
            later region wins over an earlier one, and an obstacle over both.
        weight: A dolfinx Function or UFL expression on the domain's mesh, taken at the centroid
            of each cell. It holds wherever no region lies.
        supply: ``"exact"`` for equal totals, or ``"capacity"``: a source gives at most its mass.
        crs: The coordinates' reference system, such as ``"EPSG:32632"``. Longitudes and latitudes
            are projected to metres, and the attribute `crs` then names the new system.
        names: One text for each row of `sources`, then of `sinks`.

    Attributes:
        ground: The domain, the obstacles and all weights as one object.
        names: The terminals' names, or None.
        notes: Sentences that say what was merged, dropped or balanced.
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
        regions: Iterable[Mapping[str, Any]] | None = None,
        weight: Any = None,
        supply: str = "exact",
        crs: str | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        if not isinstance(cost, Cost):
            raise InputError(
                "the cost must be Branched(alpha), UrbanPlanning(a, b), Steiner() or "
                f"Concave(function), not {cost!r:.60}"
            )
        if not isinstance(supply, str) or supply not in SUPPLIES:
            raise InputError(f"supply must be 'exact' or 'capacity', not {supply!r:.40}")
        sources, sinks, remarks = with_supply(sources, sinks, line_sources, line_sinks)
        rounding = rounding_of(sources, sinks, line_sources, line_sinks)
        domain = mesh_of(weight) if domain is None else domain
        given: dict[str, Any] = {"sources": sources, "sinks": sinks, "line_sources": line_sources}
        given |= {"line_sinks": line_sinks, "domain": domain}
        given, crs, placing = in_plane(given | {"obstacles": obstacles, "regions": regions}, crs)
        sources, sinks, line_sources, line_sinks, domain, obstacles, regions = given.values()
        self.supply, self.crs = supply, crs
        rows = _signed(sources, sinks, "", POINT_COLUMNS)
        lines = _signed(line_sources, line_sinks, "line_", LINE_COLUMNS)
        labels = _labels(names, len(rows))
        lone = _lone_point(rows, labels) if isinstance(cost, Steiner) and not len(lines) else None
        labels = labels[rows[:, 2] != 0]
        empty = np.count_nonzero(rows[:, 2] == 0) + np.count_nonzero(lines[:, 4] == 0)
        rows, lines = rows[rows[:, 2] != 0], lines[lines[:, 4] != 0]
        place = places(rows[:, :2])
        count = place.max(initial=-1) + 1
        check_count(count + len(lines), "terminals")

        if len(lines) and supply == "capacity":
            raise InputError("capacities need point masses: cut the line measures into points")
        net, self.notes = (net_masses if supply == "exact" else net_capacities)(
            np.concatenate([place, count + np.arange(len(lines))]),
            np.concatenate([rows[:, 2], lines[:, 4]]),
            rounding,
            MASS_TOLERANCE,
        )
        self.notes[:0] = placing + remarks
        if empty:
            self.notes.append(f"Dropped rows without mass: {empty}.")
        if count < len(rows):
            self.notes.append(f"Merged rows that repeat an earlier point: {len(rows) - count}.")

        # A place is represented by its first row of the sign that prevails there.
        prevailing = np.flatnonzero(np.sign(rows[:, 2]) == np.sign(net[place]))
        kept = np.sort(prevailing[np.unique(place[prevailing], return_index=True)[1]])
        self.sources, self.sinks = _by_sign(rows[kept], net[place[kept]])
        self.line_sources, self.line_sinks = _by_sign(lines, net[count:])
        self.names = None if names is None else _joined(labels, place, place[kept])
        self.cost = cost
        self.pieces: int | None = None

        if net.any():
            if min(self.total_mass, float(np.ptp(self._support, axis=0).max())) < 1 / MAGNITUDE:
                raise InputError(f"lengths or masses are below the limit of {1 / MAGNITUDE:g}")
            check_cost(cost, np.abs(net[net != 0]).min(), self.total_mass)
        elif lone:
            self.sources, self.names = lone[0], None if names is None else lone[1]
            self.notes = [*placing, "There is only one point, so the network has no edges."]
        else:
            self.notes.append("Nothing has to be moved, so the network is empty.")
        check_lines(self.lines, self.points)

        self.obstacles, self.regions = checked_obstacles(obstacles), checked_regions(regions)
        self.weight = weight
        if weight is not None and not is_mesh(domain):
            raise InputError(
                "weight needs a dolfinx mesh as the domain. To weight polygons, give regions"
            )
        self._cells = [] if weight is None else weighted_cells(domain, weight)
        self._set_domain(domain)

    def _set_domain(self, domain: Any) -> None:
        self.ground = Ground(self._support, domain, self.obstacles, self._cells + self.regions)
        self.domain = domain if is_mesh(domain) else self.ground.outline
        if self.ground.plain:
            return
        if len(self.lines):
            raise InputError(
                "obstacles, weights and domains that are not convex need point masses: cut the "
                "line measures into points"
            )
        slack = MASS_TOLERANCE * self.total_mass
        check_parts(self.points, self.masses, self.ground.parts, self.supply, slack)

    @classmethod
    def steiner(
        cls,
        points: ArrayLike,
        *,
        domain: Any = None,
        obstacles: Iterable[ArrayLike] | None = None,
        regions: Iterable[Mapping[str, Any]] | None = None,
        weight: Any = None,
        supply: str = "exact",
        crs: str | None = None,
        names: Iterable[str] | None = None,
    ) -> "Problem":
        """The shortest network that connects the points, given as rows (x, y).

        The first point becomes a source that sends one unit to each of the others.
        """
        domain = mesh_of(weight) if domain is None else domain
        given = {"points": points, "domain": domain, "obstacles": obstacles, "regions": regions}
        given, crs, placing = in_plane(given, crs)
        rows = as_rows(given.pop("points"), "points", ("x", "y"))
        if not len(rows):
            raise InputError("a Steiner problem needs at least one point")
        terminals = np.column_stack([rows, np.ones(len(rows))])
        terminals[0, 2] = len(rows) - 1
        given |= {"weight": weight, "supply": supply, "crs": crs, "names": names}
        problem = cls(terminals[:1], terminals[1:], Steiner(), **given)
        problem.notes[:0] = placing
        return problem

    def __repr__(self) -> str:
        counts = {
            "source": len(self.sources),
            "line source": len(self.line_sources),
            "sink": len(self.sinks),
            "line sink": len(self.line_sinks),
            "obstacle": len(self.obstacles),
            "region": len(self.regions),
        }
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
    def _support(self) -> Floats:
        return np.vstack([self.points, self.lines[:, :4].reshape(-1, 2)])

    def with_domain(self, domain: Any) -> "Problem":
        """The same problem on another domain. Obstacles and weights stay where they are."""
        other = copy.copy(self)
        other._set_domain(domain)
        return other

    def without_mesh(self) -> "Problem":
        """The same problem as a file holds it, with polygons in place of a mesh and its weight."""
        other = copy.copy(self)
        if is_mesh(self.domain):
            other.obstacles, other.regions = self.ground.obstacles, self.ground.regions
            other.domain, other.weight, other._cells = self.ground.outline, None, []
        return other

    def with_points(self, sources: ArrayLike, sinks: ArrayLike, names: Any = None) -> "Problem":
        """Other point masses on the same ground, with the same cost and kind of supply."""
        other = Problem(sources, sinks, self.cost, supply=self.supply, crs=self.crs, names=names)
        for name in ("domain", "obstacles", "regions", "weight", "_cells"):
            setattr(other, name, getattr(self, name))
        other.ground = ground = self.ground.with_terminals(other.points)
        slack = MASS_TOLERANCE * other.total_mass
        check_parts(other.points, other.masses, ground.parts, other.supply, slack)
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


def _signed(sources: ArrayLike, sinks: ArrayLike, prefix: str, columns: tuple[str, ...]) -> Floats:
    """The sources' rows, then the sinks' with their masses negated."""
    given = as_rows(sources, f"{prefix}sources", columns)
    taken = as_rows(sinks, f"{prefix}sinks", columns)
    taken[:, -1] *= -1
    return np.vstack([given, taken])


def _by_sign(rows: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """The sources and the sinks among the rows, once these have the given signed masses."""
    rows = np.column_stack([rows[:, :-1], np.abs(masses)])
    return rows[masses > 0], rows[masses < 0]


def _labels(names: Iterable[str] | None, count: int) -> np.ndarray:
    if isinstance(names, str) or not isinstance(names, Iterable | None):
        raise InputError("names must be a list with one name for each source and sink")
    labels = [""] * count if names is None else [str(name) for name in names]
    if len(labels) != count:
        raise InputError(f"there are {len(labels)} names for {count} sources and sinks")
    return np.array(labels, dtype=object)


def _lone_point(rows: Floats, labels: np.ndarray) -> tuple[Floats, list[str]] | None:
    """If all rows are one point, that point as a source with nothing to send, and its name."""
    if not len(rows) or (place := places(rows[:, :2])).any():
        return None
    return np.array([[*rows[0, :2], 0.0]]), _joined(labels, place, place[:1])


def _joined(labels: np.ndarray, place: Ints, kept: Ints) -> list[str]:
    """The distinct names of the rows at each kept place."""
    found: dict[int, dict[str, None]] = {k: {} for k in place.tolist()}
    for k, label in zip(place.tolist(), labels, strict=True):
        found[k][label] = None
    return [" + ".join(filter(None, found[k])) for k in kept.tolist()]
