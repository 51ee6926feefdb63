"""The keys of a problem that state its terminals, from one table or layer or from two."""

from contextlib import nullcontext
from decimal import Decimal
from typing import Any

import numpy as np

from liftedfem.io.reading import headers, masses
from liftedfem.io.reading.attributes import attributes_of
from liftedfem.io.reading.own_terms import named_errors
from liftedfem.io.reading.placement import points_in
from liftedfem.io.reading.sites import PlacedTable
from liftedfem.model.arrays import Bools, Floats
from liftedfem.model.cleaning import places
from liftedfem.model.errors import InputError

type Roles = dict[str | None, PlacedTable]
"""The files of "sources" and of "sinks", or under None the one file of both."""


def terminal_keys(
    roles: Roles, points: Floats, document: dict[str, Any], *, steiner: bool
) -> tuple[dict[str, Any], list[str]]:
    """`sources` and `sinks`, or bare `points`, with what else the rows say; and notes.

    Args:
        roles: What was read.
        points: The places of all their rows, in one plane.
        document: The rest of the problem.
        steiner: Whether the cost needs no masses.
    """
    files = list(roles.values())
    tables = [sites.table for sites in files]
    notes = [note for table in tables for note in table.notes]
    rows = [f"{t.file}, {row}" if len(files) > 1 else row for t in tables for row in t.rows]
    heights = np.concatenate([sites.heights for sites in files])
    priced = any(sites.used["revenues"] for sites in files)
    _check_columns(files, (steiner and not priced) or list(roles) == ["sources"])

    keys: dict[str, Any]
    if files[-1].mass_column is None and steiner and not priced:
        keys, order = {"points": points.tolist()}, np.arange(len(points))
    else:
        is_sink = np.concatenate([_are_sinks(sites, role) for role, sites in roles.items()])
        typed = [mass for sites in files for mass in sites.masses]
        if len(points_in(document, ("line_sources", "line_sinks"))):
            sizes = np.abs(np.array(typed, dtype=float))  # They balance only with the lines.
        else:
            sizes, remarks = masses.completed(typed, is_sink, rows, priced or _capacities(document))
            notes += remarks
        heights, order = np.where(sizes, heights, np.nan), np.argsort(is_sink, kind="stable")
        table = np.column_stack([points, sizes])
        keys = {"sources": table[~is_sink].tolist(), "sinks": table[is_sink].tolist()}
        if priced:
            keys["revenues"] = _revenues(files, is_sink, rows, notes)
    attributes, remarks = attributes_of(files)
    if attributes:
        keys["attributes"] = {key: [own[k] for k in order] for key, own in attributes.items()}
    if any(table.column("name") is not None for table in tables):
        names = [name for table in tables for name in table.texts("name")]
        keys["names"] = [names[k] for k in order]
    return keys, notes + remarks + _check_heights(points, heights, rows)


def balanced_keys(document: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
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
    is_sink = np.arange(len(rows)) >= len(sources)
    sizes, notes = masses.completed(typed, is_sink, labels, _capacities(document))
    rows = [[*row[:2], size] for row, size in zip(rows, sizes.tolist(), strict=True)]
    return {"sources": rows[: len(sources)], "sinks": rows[len(sources) :]}, notes


def _capacities(document: dict[str, Any]) -> bool:
    return document.get("supply") == "capacity" or document.get("revenues") is not None


def _revenues(
    files: list[PlacedTable], is_sink: Bools, rows: list[str], notes: list[str]
) -> list[float | None]:
    """The sinks' revenues, and None where one must be served."""
    typed = [revenue for sites in files for revenue in sites.revenues]
    for row, revenue in zip(rows, typed, strict=True):
        if revenue and revenue < 0:
            raise InputError(f"{row}: the revenue is {revenue}, and it must not be negative")
    if ignored := sum(bool(typed[k]) for k in np.flatnonzero(~is_sink)):
        notes.append(f"Only sinks have revenues, so those of sources are ignored: {ignored}.")
    return [None if (r := typed[k]) is None else float(r) for k in np.flatnonzero(is_sink)]


def _are_sinks(sites: PlacedTable, role: str | None) -> Bools:
    with named_errors(sites.coordinates.file) if role else nullcontext():
        return masses.are_sinks(sites, role)


def _check_columns(files: list[PlacedTable], needless: bool) -> None:
    """There must be masses where they are needed, and in one unit."""
    last, columns = files[-1].table, [sites.mass_column for sites in files if sites.mass_column]
    lone_sink = len(files) > 1 and len(last.rows) == 1 and columns
    if files[-1].mass_column is None and not (needless or lone_sink):
        where = f" in {last.file}" if len(files) > 1 else ""
        raise InputError(
            f"no column{where} is called 'mass' (there are {last.listed}). Name the masses' column "
            "with --mass, or pass --cost steiner to connect bare points"
        )
    units = {headers.mass_unit(column) for column in columns} - {""}
    if len(units) > 1:
        raise InputError(
            f"the masses are in different units, {columns[0].text!r} and {columns[1].text!r}: "
            "write both in one"
        )


def _check_heights(points: Floats, heights: Floats, rows: list[str]) -> list[str]:
    """Refuse terminals that only their heights keep apart. Otherwise note that these are unused."""
    known = np.flatnonzero(~np.isnan(heights))
    if not len(known) or not np.ptp(heights[known]):
        return []
    place = places(points)[known]
    order = np.lexsort((heights[known], place))
    clash = (np.diff(place[order]) == 0) & (np.diff(heights[known][order]) != 0)
    if clash.any():
        a, b = sorted(known[order[clash.argmax() :][:2]])
        raise InputError(
            f"{rows[a]} and {rows[b]} differ only in their height z ({heights[a]:g} and "
            f"{heights[b]:g}). Networks are planar and heights are ignored, which would merge the "
            "two: move one, or remove the heights if that is what you want"
        )
    return ["The heights (z) are ignored: all lengths are measured in the plane."]
