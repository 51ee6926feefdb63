"""Reading a problem from files of any kind: a document, tables and layers."""

from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from liftedfem.io.documents import problem_from
from liftedfem.io.reading import files
from liftedfem.io.reading.frames import PLANE, Coordinates, common_frame
from liftedfem.io.reading.terminals import Roles, balanced_keys, read_sites, terminal_keys
from liftedfem.model import reference
from liftedfem.model.costs import Cost, Steiner
from liftedfem.model.errors import InputError
from liftedfem.model.placement import moved, terminal_points
from liftedfem.model.problem import Problem

if TYPE_CHECKING:
    from liftedfem.io.reading.outlines import Outlines

type File = str | PathLike[str]

_TERMINAL_KEYS = ("sources", "sinks", "points", "line_sources", "line_sinks", "names")


def read_problem(
    path: File | None = None,
    cost: Cost | None = None,
    *,
    sources: File | None = None,
    sinks: File | None = None,
    mass: str | None = None,
    domain: File | None = None,
    obstacles: File | None = None,
    supply: str | None = None,
    crs: str | None = None,
) -> Problem:
    """Read a problem from a JSON or TOML document, from tables or from GIS layers.

    A table is a text file or an .xlsx workbook. A layer is GeoJSON, a GeoPackage or a shapefile,
    zipped or not. ``"FILE:NAME"`` picks one sheet or layer.

    Args:
        path: A document, or a table or layer with both sources and sinks. Beside `sources` and
            `sinks`, it may be a document with the rest of the problem.
        cost: Overrides the document's cost. Tables and layers have none of their own.
        sources: A table or layer of sources. A lone source needs no mass.
        sinks: A table or layer of sinks.
        mass: The name of the column of masses, if it is not "mass".
        domain: A file with the polygon in which the network must stay.
        obstacles: A file with polygons that the network must not enter.
        supply: ``"exact"`` or ``"capacity"``, as for `Problem`. Overrides the document's.
        crs: The reference system of the files that state none. If it is projected, all files are
            brought into it. With ``"none"``, all coordinates are taken as they stand.

    Raises:
        InputError: If a file cannot be read or is ambiguous, or the problem is not valid.
    """
    if (sources is None) != (sinks is None) or (path is None and sources is None):
        raise InputError("give a problem file, or both --sources and --sinks")
    if crs is not None:
        crs = PLANE if str(crs).casefold() == PLANE else reference.short_name(str(crs))
    reading = _Reading(mass)
    if path is not None:
        reading.add_problem(path)
    if sources is not None and sinks is not None:
        reading.add_terminals(sources, sinks)
    for role, file in (("domain", domain), ("obstacles", obstacles)):
        if file is not None:
            reading.add_outlines(file, role)

    alone = path is not None and sources is None
    with files.named_errors(path) if path and alone else nullcontext():
        problem = problem_from(reading.as_document(cost, supply, crs), cost)
    problem.notes += dict.fromkeys(reading.notes)
    if reading.windows_text and not "".join(problem.names or []).isascii():
        problem.notes.append("Read the names as Windows-1252. If they look wrong, save as UTF-8.")
    return problem


class _Reading:
    """What the files hold, each in its own coordinates, until `as_document` joins them."""

    def __init__(self, mass: str | None) -> None:
        self.notes: list[str] = []
        self.windows_text = False
        self._mass = mass
        self._document: dict[str, Any] = {}
        self._document_name: str | None = None
        self._roles: Roles = {}
        self._outlines: dict[str, Outlines] = {}

    def add_problem(self, file: File) -> None:
        with files.opened(file, self._mass) as parts:
            pair = {role: files.named_for(parts, role) for role in ("sources", "sinks")}
            if all(len(found) == 1 for found in pair.values()):
                used = [found[0] for found in pair.values()]
                for role, part in zip(pair, used, strict=True):
                    with files.named_errors(part.name):
                        self._roles[role] = read_sites(part.read(), _label(file, part), self._mass)
            else:
                used = [part := files.choose(parts, None)]
                if isinstance(content := part.read(), dict):
                    self._document, self._document_name = content, _label(file, part)
                else:
                    self._roles[None] = read_sites(content, _label(file, part), self._mass)
            self.windows_text |= part.windows_text
            if len(used) < len(parts):
                names = " and ".join(part.name for part in used)
                self.notes.append(f"Took the terminals from {names} in {Path(file).name}.")

    def add_terminals(self, sources: File, sinks: File) -> None:
        if self._roles or any(self._document.get(key) for key in _TERMINAL_KEYS):
            raise InputError("the problem file has terminals: give it, or --sources and --sinks")
        labels = []
        for role, file in (("sources", sources), ("sinks", sinks)):
            with files.opened(file, self._mass) as parts:
                part = files.choose(parts, role)
                labels.append((files.split_name(file)[0].resolve(), part.name))
                self._roles[role] = read_sites(part.read(), _label(file, part), self._mass)
                self.windows_text |= part.windows_text
        if labels[0] == labels[1]:  # Its signs or types tell the sources from the sinks.
            self._roles = {None: self._roles["sinks"]}

    def add_outlines(self, file: File, role: str) -> None:
        from liftedfem.io.reading.outlines import read_outlines

        with files.opened(file) as parts:
            part = files.choose(parts, role)
            self._outlines[role] = read_outlines(part.read(), _label(file, part), role)
        self.notes += self._outlines[role].notes

    def as_document(self, cost: Cost | None, supply: str | None, crs: str | None) -> dict[str, Any]:
        """One document, with all coordinates in one plane."""
        document = self._document | ({"supply": supply} if supply else {})
        capacity = document.get("supply") == "capacity"
        if not self._roles:
            if self._mass:
                raise InputError("--mass names a column of a table or layer, and this is neither")
            keys, notes = balanced_keys(document, capacity)
            document, self.notes = document | keys, self.notes + notes
            if crs is None and not self._outlines:
                return document

        own_crs = document.pop("crs", None)
        if not isinstance(own_crs, str | None):
            raise InputError('crs must be a text such as "EPSG:32632"')
        terminals = [sites.coordinates for sites in self._roles.values()]
        if not terminals:
            points = terminal_points(document)
            terminals = [Coordinates(self._document_name or "", points, crs=own_crs)]
        others = [outlines.coordinates for outlines in self._outlines.values()]
        drawn = bool(self._roles) and any(map(document.get, ("domain", "obstacles", "regions")))
        if drawn:
            corners = terminal_points(document, polygons=True)
            others.append(Coordinates(self._document_name or "", corners, crs=own_crs))
        system, moves, notes = common_frame(terminals, others, crs or own_crs)
        self.notes += notes
        points = np.vstack([move(own.points) for move, own in zip(moves, terminals, strict=False)])
        if drawn or not self._roles:
            document = moved(document, moves[-1 if drawn else 0])

        if self._roles:
            stated = document.get("cost")
            kind = str(stated.get("kind")).lower() if isinstance(stated, dict) else None
            steiner = isinstance(cost, Steiner) if cost else kind == "steiner"
            keys, notes = terminal_keys(
                self._roles, points, self._mass, steiner=steiner, capacity=capacity
            )
            if cost is None and stated is None:
                raise InputError(
                    "a table or layer does not state the cost: pass --cost, such as branched:0.5"
                )
            document, self.notes = document | keys, self.notes + notes
        for (role, outlines), move in zip(
            self._outlines.items(), moves[len(terminals) :], strict=False
        ):
            with files.named_errors(outlines.coordinates.file):
                document |= outlines.keys(role, move, points, document)
        return document | ({"crs": system} if system else {})


def _label(file: File, part: files.Part) -> str:
    """A short name for notes, which are stored and so hold no folder."""
    path = files.split_name(file)[0]
    return path.name if part.name in ("", path.stem) else f"{path.name}:{part.name}"
