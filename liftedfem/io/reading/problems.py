"""Reading a problem from files of any kind: a document, tables and layers."""

from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from liftedfem.io import reference
from liftedfem.io.documents import problem_from
from liftedfem.io.reading import files
from liftedfem.io.reading.joining import Inputs
from liftedfem.io.reading.placement import TERMINALS
from liftedfem.io.reading.planes import PLANE
from liftedfem.io.reading.sites import Sites, read_sites
from liftedfem.io.reading.table import Header, Table
from liftedfem.io.reading.terminals import balanced_keys
from liftedfem.io.text import suggestion
from liftedfem.model.costs import Cost, Steiner
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Problem

type File = str | PathLike[str]

_SHAPEFILE_NAME = 10
"""A shapefile cuts the names of attributes to this length."""


def read_problem(
    path: File | None = None,
    cost: Cost | None = None,
    *,
    sources: File | None = None,
    sinks: File | None = None,
    mass: str | None = None,
    revenue: str | None = None,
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
        revenue: The name of a column of revenues. A sink with one is served only if that pays, and
            a sink whose cell is empty must be served.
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
    reading = _Reading({"mass": mass, "revenue": revenue})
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


class _Reading(Inputs):
    """The inputs of a problem, gathered file by file."""

    def __init__(self, columns: dict[str, str | None]) -> None:
        super().__init__()
        self.windows_text = False
        self._columns = {flag: name for flag, name in columns.items() if name}
        self._missing = dict(self._columns)
        self._header = Header(numeric=(*({"mass": "mass"} | self._columns).values(),))

    def add_problem(self, file: File) -> None:
        with files.opened(file, self._header) as parts:
            pair = {role: files.named_for(parts, role) for role in ("sources", "sinks")}
            if all(len(found) == 1 for found in pair.values()):
                used = [found[0] for found in pair.values()]
                for role, part in zip(pair, used, strict=True):
                    with files.named_errors(part.name):
                        self.roles[role] = self._sites(part.read())
            else:
                used = [part := files.choose(parts, None)]
                if isinstance(content := part.read(), dict):
                    self.document, self.name = content, Path(file).name
                else:
                    self.roles[None] = self._sites(content)
            self.windows_text |= part.windows_text
            if len(used) < len(parts):
                names = " and ".join(part.name for part in used)
                self.notes.append(f"Took the terminals from {names} in {Path(file).name}.")

    def add_terminals(self, sources: File, sinks: File) -> None:
        if self.roles or any(self.document.get(key) for key in (*TERMINALS, "names")):
            raise InputError("the problem file has terminals: give it, or --sources and --sinks")
        labels = []
        for role, file in (("sources", sources), ("sinks", sinks)):
            with files.opened(file, self._header) as parts:
                part = files.choose(parts, role)
                labels.append((files.split_name(file)[0].resolve(), part.name))
                self.roles[role] = self._sites(part.read())
                self.windows_text |= part.windows_text
        if labels[0] == labels[1]:  # Its signs or types tell the sources from the sinks.
            self.roles = {None: self.roles["sinks"]}

    def add_outlines(self, file: File, role: str) -> None:
        from liftedfem.io.reading.outlines import document_outlines, read_outlines

        with files.opened(file, Header()) as parts:
            if isinstance(content := files.choose(parts, role).read(), dict):
                self.ground.append(document_outlines(content, Path(file).name, role))
            else:
                self.ground.append(read_outlines(content, role))
                self.notes += content.notes

    def as_document(self, cost: Cost | None, supply: str | None, crs: str | None) -> dict[str, Any]:
        """One document, with all coordinates in one plane."""
        self.document |= {"supply": supply} if supply else {}
        if not self.roles:
            for flag in self._columns:
                raise InputError(
                    f"--{flag} names a column of a table or layer, and this is neither"
                )
            keys, notes = balanced_keys(self.document)
            self.document, self.notes = self.document | keys, self.notes + notes
            return self.joined(crs, steiner=False) if crs or self.ground else self.document
        for name in self._missing.values():
            last = [*self.roles.values()][-1].table
            where = f" in {last.file}" if len(self.roles) > 1 else ""
            columns = [item.text for item in last.headings]
            advice = suggestion(name, columns) if columns else "there are none"
            raise InputError(f"no column{where} is called {name!r}: {advice:.300}")
        stated = self.document.get("cost")
        kind = str(stated.get("kind")).lower() if isinstance(stated, dict) else None
        document = self.joined(
            crs, steiner=isinstance(cost, Steiner) if cost else kind == "steiner"
        )
        if cost is None and stated is None:
            raise InputError(
                "a table or layer does not state the cost: pass --cost, such as branched:0.5"
            )
        return document

    def _sites(self, table: files.Content) -> Sites:
        """A table's terminals. Their masses are in the named column, or else in "mass"."""
        if isinstance(table, dict):
            raise InputError("this is neither a table nor GeoJSON: give a problem file as PROBLEM")
        found = {flag: _named_column(table, name) for flag, name in self._columns.items()}
        self._missing = {flag: name for flag, name in self._missing.items() if found[flag] is None}
        weighed = table.column("mass") if found.get("mass") is None else found["mass"]
        return read_sites(table, weighed, found.get("revenue"))


def _named_column(table: Table, name: str) -> int | None:
    if (found := table.column(name)) is None and table.layer and not table.geojson:
        return table.column(name[:_SHAPEFILE_NAME])
    return found
