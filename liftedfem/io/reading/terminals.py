"""The keys of a problem that state its terminals, from one table or layer or from two."""

from decimal import Decimal
from typing import Any

import numpy as np

from liftedfem.io.reading import masses
from liftedfem.io.reading.cells import Table
from liftedfem.io.reading.files import Content
from liftedfem.io.reading.sites import Sites, layer_sites, table_sites
from liftedfem.io.text import suggestion
from liftedfem.model import headers
from liftedfem.model.arrays import Bools, Floats
from liftedfem.model.cleaning import check_heights
from liftedfem.model.errors import InputError

type Roles = dict[str | None, Sites]
"""The files of "sources" and of "sinks", or under None the one file of both."""


def read_sites(content: Content, file: str, mass: str | None) -> Sites:
    """The rows of a table or a layer."""
    if isinstance(content, dict):
        raise InputError("this is neither a table nor GeoJSON: give a problem file as PROBLEM")
    if isinstance(content, Table):
        return table_sites(content, file, mass)
    return layer_sites(content, file, mass)


def terminal_keys(
    roles: Roles, points: Floats, mass: str | None, *, steiner: bool, capacity: bool
) -> tuple[dict[str, Any], list[str]]:
    """`sources` and `sinks`, or bare `points`, and `names`; and notes on what was assumed.

    Args:
        roles: What was read.
        points: The places of all their rows, in one plane.
        mass: The column that the user named.
        steiner: Whether the cost needs no masses.
        capacity: Whether a source's mass is only the most that it can give.
    """
    files = list(roles.values())
    notes = [note for sites in files for note in sites.notes]
    prefixes = [f"{sites.coordinates.file}, " if len(files) > 1 else "" for sites in files]
    rows = [lead + row for lead, sites in zip(prefixes, files, strict=True) for row in sites.rows]
    names = [name for sites in files for name in sites.names or [""] * len(sites.rows)]
    heights = np.concatenate([sites.heights for sites in files])
    _check_columns(files, mass, steiner)

    if files[-1].masses is None and steiner:
        notes += check_heights(points, heights, rows)
        keys, order = {"points": points.tolist()}, np.arange(len(points))
    else:
        is_sink = np.concatenate([_are_sinks(sites, role) for role, sites in roles.items()])
        typed = [m for sites in files for m in sites.masses or [None] * len(sites.rows)]
        sizes, remarks = masses.completed(typed, is_sink, rows, capacity)
        notes += remarks + check_heights(points, np.where(sizes, heights, np.nan), rows)
        table, order = np.column_stack([points, sizes]), np.argsort(is_sink, kind="stable")
        keys = {"sources": table[~is_sink].tolist(), "sinks": table[is_sink].tolist()}
    if any(sites.names for sites in files):
        keys["names"] = [names[k] for k in order]
    return keys, notes


def balanced_keys(document: dict[str, Any], capacity: bool) -> tuple[dict[str, Any], list[str]]:
    """A document's own sources and sinks, completed and balanced as those of a table are.

    Whatever is malformed is left for the document's reader to name.
    """
    sources, sinks = document.get("sources"), document.get("sinks")
    if document.get("line_sources") or document.get("line_sinks"):
        return {}, []
    if not (isinstance(sources, list) and isinstance(sinks, list) and sources and sinks):
        return {}, []
    rows = sources + sinks
    if not all(isinstance(row, list) and len(row) in (2, 3) for row in rows):
        return {}, []
    given = [row[2] if len(row) == 3 else None for row in rows]
    if not all(m is None or (type(m) in (int, float) and 0 <= m < 1e100) for m in given):
        return {}, []
    labels = [f"sources, row {k + 1}" for k in range(len(sources))]
    labels += [f"sinks, row {k + 1}" for k in range(len(sinks))]
    typed = [None if m is None else Decimal(str(m)) for m in given]
    sizes, notes = masses.completed(typed, np.arange(len(rows)) >= len(sources), labels, capacity)
    rows = [[*row[:2], size] for row, size in zip(rows, sizes.tolist(), strict=True)]
    return {"sources": rows[: len(sources)], "sinks": rows[len(sources) :]}, notes


def _are_sinks(sites: Sites, role: str | None) -> Bools:
    try:
        return masses.are_sinks(sites, role)
    except InputError as error:
        raise InputError(f"{sites.coordinates.file}: {error}" if role else str(error)) from None


def _check_columns(files: list[Sites], mass: str | None, steiner: bool) -> None:
    """The masses must be where the user says, and in one unit."""
    last = files[-1]
    columns = [sites.mass_column for sites in files if sites.mass_column]
    where = f" in {last.coordinates.file}" if len(files) > 1 else ""
    if mass and not any(sites.named_mass for sites in files):
        advice = suggestion(mass, last.columns) if last.columns else "there are none"
        raise InputError(f"no column{where} is called {mass!r}: {advice:.300}")
    lone_sink = len(files) > 1 and len(last.rows) == 1 and columns
    if last.masses is None and not (steiner or lone_sink):
        raise InputError(
            f"no column{where} is called {mass or 'mass'!r} (there are "
            f"{', '.join(last.columns) or 'none':.200}). Name the masses' column with --mass, or "
            "pass --cost steiner to connect bare points"
        )
    units = {headers.mass_unit(column) for column in columns} - {""}
    if len(units) > 1:
        raise InputError(
            f"the masses are in different units, {columns[0].text!r} and {columns[1].text!r}: "
            "write both in one"
        )
