"""Reading a problem from files of any kind: a document, tables and layers."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from liftedfem.io import reference
from liftedfem.io.documents import problem_from
from liftedfem.io.reading import files, headers
from liftedfem.io.reading.catalogues import read_cost
from liftedfem.io.reading.joining import Inputs
from liftedfem.io.reading.own_terms import named_errors
from liftedfem.io.reading.placement import TERMINALS
from liftedfem.io.reading.planes import PLANE
from liftedfem.io.reading.sites import PlacedTable, read_sites
from liftedfem.io.reading.table import Header
from liftedfem.io.reading.terminals import balanced_keys
from liftedfem.io.stored_rasters import stored_raster
from liftedfem.io.text import suggestion
from liftedfem.model.costs import Cost, Steiner
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Problem

type File = str | PathLike[str]

_BUILDINGS = "buildings?|houses|consumers|customers"
_PLAIN_COLUMNS = {"x", "y", "mass", "name", "type"}


def read_problem(
    path: File | None = None,
    cost: Cost | File | None = None,
    *,
    sources: File | None = None,
    sinks: File | None = None,
    mass: str | None = None,
    revenue: str | None = None,
    domain: File | None = None,
    obstacles: File | None = None,
    clearance: float | None = None,
    regions: File | None = None,
    weights: File | None = None,
    streets: File | None = None,
    existing: File | None = None,
    tolerance: float | None = None,
    supply: str | None = None,
    crs: str | None = None,
) -> Problem:
    """Read a problem from a JSON or TOML document, from tables or from GIS layers.

    A table is a text file or an .xlsx workbook. A layer is GeoJSON, a GeoPackage or a shapefile,
    zipped or not. ``"FILE:NAME"`` picks one sheet or layer. If one file holds all terminals and no
    layer is picked, its layers "domain", "obstacles", "regions", "streets" and "existing" belong to
    the problem too.

    Args:
        path: A document, or a table or layer with both sources and sinks. Beside `sources` and
            `sinks`, it may be a document with the rest of the problem.
        cost: Overrides the document's cost. Tables and layers have none of their own. It may be a
            file with a price list, as for `read_catalogue`.
        sources: A table or layer of sources. A lone source needs no mass.
        sinks: A table or layer of sinks.
        mass: The name of the column of masses, if it is not "mass".
        revenue: The name of a column of revenues. A sink with one is served only if that pays, and
            a sink whose cell is empty must be served.
        domain: A file with the polygon in which the network must stay.
        obstacles: A file with polygons that the network must not enter. A terminal in one
            of them is reached at its wall.
        clearance: The distance to keep from the obstacles. Overrides the document's.
        regions: A file with polygons, whose column "weight" says how often length counts there.
        weights: A GeoTIFF whose pixels say that. ``"FILE:BAND"`` picks one of several bands. It
            replaces the document's `weight`.
        streets: A file with the lines that the network must follow. With ``"none"``, a layer of
            streets beside the terminals is not used.
        existing: A file with lines that have a "capacity", which they carry for nothing.
        tolerance: The widest gap between lines that is closed, and how far an existing pipe may
            lie from its street. The default is 1 m.
        supply: ``"exact"`` or ``"capacity"``, as for `Problem`. Overrides the document's.
        crs: The reference system of the files that state none. If it is projected, all files are
            brought into it, or into a raster's own if that is fair. With ``"none"``, all
            coordinates are taken as they stand.

    Raises:
        InputError: If a file cannot be read or is ambiguous, or the problem is not valid.
    """
    if (sources is None) != (sinks is None) or (path is None and sources is None):
        raise InputError("give a problem file, or both --sources and --sinks")
    if crs is not None:
        crs = PLANE if str(crs).casefold() == PLANE else reference.short_name(str(crs))
    if isinstance(cost, str | PathLike):
        cost = read_cost(cost)
    reading = _Reading({"mass": mass, "revenue": revenue}, crs)
    if path is not None:
        reading.add_problem(path)
    if sources is not None and sinks is not None:
        reading.add_terminals(sources, sinks)
    if clearance is not None:
        reading.document["clearance"] = clearance
    for role, file in {"domain": domain, "obstacles": obstacles, "regions": regions}.items():
        # A domain replaces the file's own, and other polygons are added to its own.
        own = [] if role == "domain" and file is not None else reading.own_layers(role)
        for layer in own + ([] if file is None else [file]):
            reading.add_outlines(layer, role)
    for role, file in {"streets": streets, "existing": existing}.items():
        if file is None and (role == "streets" or reading.ground):
            file = reading.own_lines(role)
        if file is not None and file != "none":
            reading.add_lines(file, role, tolerance)
    reading.add_raster(weights)

    alone = path is not None and sources is None
    with named_errors(path) if path and alone else nullcontext():
        document = reading.as_document(cost, supply)
        if cost is not None and len(reading.terms.points):
            cost = reading.terms.units.converted(cost)
        with reading.terms.in_errors():
            problem = problem_from(document, cost)
    if len(reading.terms.points):
        problem.terms, problem.notes = reading.terms, reading.terms.in_notes(problem.notes)
    problem.notes += dict.fromkeys(reading.notes)
    if reading.windows_text and not str([problem.names, problem.attributes]).isascii():
        problem.notes.append("Read the names as Windows-1252. If they look wrong, save as UTF-8.")
    problem.notes += reading.account()
    return problem


class _Reading(Inputs):
    """The inputs of a problem, gathered file by file."""

    def __init__(self, columns: dict[str, str | None], crs: str | None) -> None:
        super().__init__()
        self.windows_text, self._crs = False, crs
        self._columns = {flag: name for flag, name in columns.items() if name}
        self._missing = dict(self._columns)
        self._header = Header(numeric=(*({"mass": "mass"} | self._columns).values(),))
        self._own: tuple[Path, list[files.Part]] = Path(), []
        self._parts: dict[Path, list[str]] = {}
        self._used: dict[tuple[Path, str], list[str | None]] = {}

    @contextmanager
    def opened(self, file: File, header: Header) -> Iterator[list[files.Part]]:
        """As `files.opened`, with a record of which parts there are."""
        path = files.split_name(file)[0].resolve()
        with files.opened(file, header, self._parts.setdefault(path, [])) as parts:
            yield parts

    def read(self, file: File, part: files.Part, role: str | None) -> files.Content:
        """A part's content, with a record of its use."""
        self._used.setdefault((files.split_name(file)[0].resolve(), part.name), []).append(role)
        self.windows_text |= part.windows_text
        return part.read()

    def own_layers(self, role: str) -> list[File]:
        """The unused layers with this role's name in the file that holds all terminals."""
        path, parts = self._own
        named = files.named_for(parts, role)
        if role == "domain" and len(named) > 1:
            raise InputError(f"{path}: it has two borders: name one, as in --domain FILE:NAME")
        return [f"{path}:{p.name}" for p in named if (path.resolve(), p.name) not in self._used]

    def own_lines(self, role: str) -> File | None:
        """The one layer of lines among the `own_layers` for this role, if there is any."""
        lines = {
            f"{self._own[0]}:{part.name}" for part in self._own[1] if part.kind in ("Line", "")
        }
        found = [layer for layer in self.own_layers(role) if layer in lines]
        if len(found) > 1:
            raise InputError(f"two layers may hold the {role}: name one, as in --{role} {found[0]}")
        return found[0] if found else None

    def add_lines(self, file: File, role: str, tolerance: float | None) -> None:
        from liftedfem.io.reading.lines import HEADER
        from liftedfem.io.reading.streets import ground_file

        with self.opened(file, HEADER) as parts:
            if isinstance(table := self.read(file, files.choose(parts, role), role), dict):
                raise InputError("this is no layer of lines: give a problem file as PROBLEM")
            self.ground.append(ground_file(table, role, tolerance))

    def add_raster(self, file: File | None) -> None:
        """Take this GeoTIFF, or else the document's raster, whose paths start from its folder."""
        from liftedfem.io.reading.rasters import RasterFile

        folder, own = self._own[0].parent, self.document.pop("weight", None)
        if file is not None:
            self.ground.append(RasterFile(file))
        elif own is not None:
            with named_errors(self._own[0]):
                if isinstance(own, dict) and "sha256" in own:
                    own = stored_raster({"weight": own}, folder)["weight"]
                if isinstance(own, dict) and "cells" in own:  # A mesh is in the document's plane.
                    self.document["weight"] = own
                    return
                given = folder / own if isinstance(own, str) else own
                self.ground.append(RasterFile(given, self.document.get("crs")))

    def add_problem(self, file: File) -> None:
        with self.opened(file, self._header) as parts:
            self._own = files.split_name(file)[0], parts
            sources, sinks = (files.named_for(parts, role) for role in ("sources", "sinks"))
            points = [part for part in parts if part.kind in ("Point", "")]
            houses = [part for part in parts if re.fullmatch(_BUILDINGS, part.name.casefold())]
            if not sinks and len(sources) == 1 and all(p in sources + houses for p in points):
                sinks = houses
            if len(sources) == len(sinks) == 1:
                for role, part in (("sources", sources[0]), ("sinks", sinks[0])):
                    with named_errors(part.name):
                        self.roles[role] = self._sites(self.read(file, part, role))
            elif isinstance(content := self.read(file, files.choose(parts, None), None), dict):
                self.document, self.name = content, Path(file).name
            else:
                self.roles[None] = self._sites(content)

    def add_terminals(self, sources: File, sinks: File) -> None:
        if self.roles or any(self.document.get(key) for key in (*TERMINALS, "names")):
            raise InputError("the problem file has terminals: give it, or --sources and --sinks")
        for role, file in (("sources", sources), ("sinks", sinks)):
            with self.opened(file, self._header) as parts:
                self.roles[role] = self._sites(self.read(file, files.choose(parts, role), role))
        if Path(sources).resolve() == Path(sinks).resolve():
            self._own = files.split_name(sinks)[0], parts
        if ["sources", "sinks"] in self._used.values():  # Its signs or types tell them apart.
            self.roles = {None: self.roles["sinks"]}

    def add_outlines(self, file: File, role: str) -> None:
        from liftedfem.io.reading.outlines import document_outlines, read_outlines

        with self.opened(file, Header(numeric=("weight",))) as parts:
            part = files.choose(parts, role)
            if role in self._used.get((files.split_name(file)[0].resolve(), part.name), []):
                return
            if isinstance(content := self.read(file, part, role), dict):
                self.outlines.append(document_outlines(content, Path(file).name, role))
            else:
                self.outlines.append(read_outlines(content, role))
                self.notes += content.notes

    def account(self) -> list[str]:
        """Which layers and columns were used, wherever there was any choice."""
        notes = []
        for role, sites in self.roles.items():
            table, texts = sites.table, [item.text for item in sites.table.headings]
            if not (
                set(texts) <= _PLAIN_COLUMNS and table.shapes is None and ":" not in table.file
            ):
                used = {"places": ["the geometries"]}
                used |= {what: [repr(texts[k]) for k in own] for what, own in sites.used.items()}
                listed = (f"{what} from {' and '.join(own)}" for what, own in used.items() if own)
                notes.append(
                    f"Read the {role or 'terminals'} in {table.file}: {', '.join(listed)}."
                )
        for path, names in self._parts.items():
            uses = {name: self._used.get((path, name), []) for name in names if len(names) > 1}
            for name, roles in uses.items():
                others = (role for role in roles if role not in (None, "sources", "sinks"))
                notes += [f"Read the {role} in {path.name}:{name}." for role in others]
            if unused := [name for name, roles in uses.items() if not roles]:
                notes.append(f"Did not use these parts of {path.name}: {', '.join(unused):.200}.")
        return notes

    def as_document(self, cost: Cost | None, supply: str | None) -> dict[str, Any]:
        """One document, with all coordinates in one plane."""
        self.document |= {"supply": supply} if supply else {}
        if not self.roles:
            for flag in self._columns:
                raise InputError(
                    f"--{flag} names a column of a table or layer, and this is neither"
                )
            keys, notes = balanced_keys(self.document)
            self.document, self.notes = self.document | keys, self.notes + notes
            placing = self._crs or self.ground or self.outlines
            return self.joined(self._crs, steiner=False) if placing else self.document
        for name in self._missing.values():
            last = [*self.roles.values()][-1].table
            where = f" in {last.file}" if len(self.roles) > 1 else ""
            columns = [item.text for item in last.headings]
            advice = suggestion(name, columns) if columns else "there are none"
            raise InputError(f"no column{where} is called {name!r}: {advice:.300}")
        stated = self.document.get("cost")
        kind = str(stated.get("kind")).lower() if isinstance(stated, dict) else None
        document = self.joined(
            self._crs, steiner=isinstance(cost, Steiner) if cost else kind == "steiner"
        )
        if cost is None and stated is None:
            raise InputError(
                "a table or layer does not state the cost: pass --cost, such as branched:0.5"
            )
        return document

    def _sites(self, table: files.Content) -> PlacedTable:
        """A table's terminals. Their masses are in the named column, or else in "mass"."""
        if isinstance(table, dict):
            raise InputError("this is neither a table nor GeoJSON: give a problem file as PROBLEM")
        found = {flag: table.column(name) for flag, name in self._columns.items()}
        self._missing = {flag: name for flag, name in self._missing.items() if found[flag] is None}
        weighed = table.column("mass") if found.get("mass") is None else found["mass"]
        if self._crs == PLANE:
            table = table.without(headers.spare_degrees(table.headings))
        return read_sites(table, weighed, found.get("revenue"))
