"""One document in one plane, from a document, tables of terminals and files of ground."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from liftedfem.io.reading import plausible
from liftedfem.io.reading.buildings import interiors, reached_at_walls
from liftedfem.io.reading.headers import METRE
from liftedfem.io.reading.own_terms import OwnTerms, named_errors
from liftedfem.io.reading.placement import GROUND, TERMINALS, moved, points_in
from liftedfem.io.reading.planes import PLANE, Coordinates, common_plane
from liftedfem.io.reading.rates import SiteUnits, column_unit, mass_unit
from liftedfem.io.reading.terminals import Roles, terminal_keys
from liftedfem.io.reference import Move
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError

if TYPE_CHECKING:
    from liftedfem.io.reading.outlines import Outlines


class GroundFile(Protocol):
    """What a file says about the ground, in its own coordinates. Polygons are `Outlines`."""

    @property
    def coordinates(self) -> Coordinates:
        """Its points, and what it says about their system."""

    def keys(
        self, move: Move, terminals: Floats, document: dict[str, Any], notes: list[str]
    ) -> dict[str, Any]:
        """The keys that it changes in a document, once `move` has brought it to the terminals.

        The document's "units" are the site's `SiteUnits`. What was assumed is added to the notes.
        """


@dataclass
class Inputs:
    """All that was read for one problem, each part in its own coordinates.

    Attributes:
        document: A problem file's keys, or those arguments of `Problem` that are no tables.
        name: What the document is called in messages.
        roles: The tables of terminals.
        ground: The files of ground, in the order in which they change the document.
        outlines: The files of polygons. They come last, since the rest decides which ones matter.
        terms: Once all is joined, what the user calls its parts.
        notes: What was assumed.
    """

    document: dict[str, Any] = field(default_factory=dict)
    name: str = ""
    roles: Roles = field(default_factory=dict)
    ground: list[GroundFile] = field(default_factory=list)
    outlines: list["Outlines"] = field(default_factory=list)
    terms: OwnTerms = field(default_factory=OwnTerms)
    notes: list[str] = field(default_factory=list)

    def joined(self, crs: str | None, *, steiner: bool) -> dict[str, Any]:
        """The document with all the parts in it.

        Args:
            crs: The system of the parts that state none. The default is the document's.
            steiner: Whether the cost needs no masses.
        """
        document = dict(self.document)
        own_crs = document.pop("crs", None)
        if not isinstance(own_crs, str | None):
            raise InputError('crs must be a text such as "EPSG:32632"')
        own_points = points_in(document, [*TERMINALS, *GROUND] if self.roles else TERMINALS)
        own = [Coordinates(self.name, own_points, crs=own_crs)] if len(own_points) else []
        tables = [sites.coordinates for sites in self.roles.values()]
        files = [*tables, *own, *(part.coordinates for part in self.ground)]
        files += [outlines.coordinates for outlines in self.outlines]
        if not (count := len(tables or own)):
            raise InputError("the problem has no points: give its sources and sinks")
        system, moves = self._place(files, count, crs or own_crs)
        self.terms.units = units = self._units(files, system)
        points, first = self.terms.points, len(tables + own)
        if own or not tables:
            document = moved(document, moves[len(tables)])
        if tables:
            keys, notes = terminal_keys(self.roles, points, document, steiner=steiner)
            document, self.notes = document | keys, self.notes + notes
        for part, move in zip(self.ground, moves[first:], strict=False):
            notes = []
            with named_errors(part.coordinates.file):
                document |= part.keys(move, points, document | {"units": units}, notes)
            self.notes += self.terms.in_notes(notes)
        inner, layered = interiors(list(self.roles.values()), moves, points), range(0)
        if self.outlines:
            from liftedfem.io.reading.polygons import with_polygons

            placed = list(zip(self.outlines, moves[first + len(self.ground) :], strict=True))
            document, layered = with_polygons(document, placed, inner, self.terms, self.notes)
        document = reached_at_walls(document, inner, layered, self.terms, self.notes)
        return document | ({"crs": system} if system else {})

    def _units(self, files: list[Coordinates], system: str | None) -> SiteUnits:
        masses, revenues = (
            [read(sites.table, k) for sites in self.roles.values() for k in sites.used[role]]
            for read, role in ((mass_unit, "masses"), (column_unit, "revenues"))
        )
        lengths = {file.unit for file in files if file.unit}
        length = METRE if len(lengths) > 1 else next(iter(lengths), None)
        mass, revenue = (next(filter(None, stated[::-1]), "") for stated in (masses, revenues))
        return SiteUnits(mass, revenue, system, length)

    def _place(
        self, files: list[Coordinates], count: int, crs: str | None
    ) -> tuple[str | None, list[Move]]:
        """The common plane and each file's way there. The first `count` files hold terminals."""
        terms, tables = self.terms, [sites.table for sites in self.roles.values()]
        terms.rows = [f"{table.file}, {row}" for table in tables for row in table.rows]
        terms.given = np.vstack([file.points for file in files[:count]])
        try:
            system, moves, notes = common_plane(files[:count], files[count:], crs)
        except InputError as error:
            zero = [row for row, at in zip(terms.rows, terms.given, strict=False) if not at.any()]
            if zero and any(f.crs or f.geojson or (f.unit and f.unit.angle) for f in files[:count]):
                raise InputError(f"{error}. Or {zero[0]} {plausible.AT_ZERO}") from None
            raise
        terms.points = np.vstack([moves[k](files[k].points) for k in range(count)])
        terms.moves = [moves[k] for k in range(count) for _ in files[k].points]
        self.notes += notes + (plausible.check_places(terms, system) if tables else [])
        undeclared = tables and not system and crs != PLANE and not any(file.unit for file in files)
        if undeclared and plausible.look_like_degrees(terms.points):
            self.notes.append(
                "Took the coordinates to be plane. If they are longitudes and latitudes, pass "
                "--crs EPSG:4326."
            )
        return system, moves
