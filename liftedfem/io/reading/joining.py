"""One document in one plane, from a document, tables of terminals and files of ground."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from liftedfem.io.reading.placement import GROUND, TERMINALS, moved, points_in
from liftedfem.io.reading.planes import Coordinates, common_plane
from liftedfem.io.reading.terminals import Roles, terminal_keys
from liftedfem.io.reference import Move
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError


class GroundFile(Protocol):
    """What a file says about the ground, still in its own coordinates."""

    @property
    def coordinates(self) -> Coordinates:
        """Its points, and what it says about their system."""

    def keys(self, move: Move, terminals: Floats, document: dict[str, Any]) -> dict[str, Any]:
        """The keys that it changes in a document, once `move` has brought it to the terminals."""


@dataclass
class Inputs:
    """All that was read for one problem, each part in its own coordinates.

    Attributes:
        document: A problem file's keys, or those arguments of `Problem` that are no tables.
        name: What the document is called in messages.
        roles: The tables of terminals.
        ground: The files of ground, in the order in which they change the document.
        notes: What was assumed.
    """

    document: dict[str, Any] = field(default_factory=dict)
    name: str = ""
    roles: Roles = field(default_factory=dict)
    ground: list[GroundFile] = field(default_factory=list)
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
        if not (count := len(tables or own)):
            raise InputError("the problem has no points: give its sources and sinks")
        system, moves, notes = common_plane(files[:count], files[count:], crs or own_crs)
        self.notes += notes
        points = np.vstack([moves[k](files[k].points) for k in range(count)])
        if own or not tables:
            document = moved(document, moves[len(tables)])
        if tables:
            keys, notes = terminal_keys(self.roles, points, document, steiner=steiner)
            document, self.notes = document | keys, self.notes + notes
        for part, move in zip(self.ground, moves[len(tables + own) :], strict=True):
            try:
                document |= part.keys(move, points, document)
            except InputError as error:
                raise InputError(f"{part.coordinates.file}: {error}") from None
        return document | ({"crs": system} if system else {})
