"""The network for spreadsheets and maps, and the lifted solution for ParaView."""

import csv
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from liftedfem.result import Result, served
from liftedfem.runtime.formats import FORMAT
from liftedfem.runtime.ranks import Ask

WEDGE = 13
"""VTK's number for a triangular prism."""

# What a spreadsheet would not keep as text: whatever starts with no letter, truth values, dates.
_NOT_TEXT = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d",
    re.IGNORECASE,
)


def write_csv(path: Path, result: Result) -> None:
    """One row per edge."""
    names = served(result).names
    columns = ["from", "to", "x0", "y0", "x1", "y1", "mass", "length", "cost"]
    points = result.network.points.tolist()
    labels = [_as_text(name) for name in names or []]
    # Excel takes a file for UTF-8 only if it is marked, and other readers trip over the mark.
    encoding = "utf-8" if "".join(labels).isascii() else "utf-8-sig"
    labels += [""] * (len(points) - len(labels))
    with path.open("w", newline="", encoding=encoding, errors="replace") as file:
        csv.writer(file).writerow(columns + (["from_name", "to_name"] if names else []))
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for tail, head, *numbers in _edges(result):
            ends = [labels[tail], labels[head]] if names else []
            writer.writerow([tail, head, *points[tail], *points[head], *numbers, *ends])


def write_geojson(path: Path, result: Result) -> None:
    """A line for each edge, then a point for each terminal, in the user's coordinates."""
    problem = served(result)
    points = result.network.points.tolist()

    def feature(shape: str, coordinates: Any, properties: dict[str, Any]) -> dict[str, Any]:
        geometry = {"type": shape, "coordinates": coordinates}
        return {"type": "Feature", "geometry": geometry, "properties": properties}

    features = []
    for edge in _edges(result):
        properties = dict(zip(("from", "to", "mass", "length", "cost"), edge, strict=True))
        features.append(feature("LineString", [points[edge[0]], points[edge[1]]], properties))
    for k, mass in enumerate(problem.masses.tolist()):
        properties = {"index": k, "type": "source" if mass > 0 else "sink", "mass": abs(mass)}
        if problem.names:
            properties["name"] = problem.names[k]
        features.append(feature("Point", points[k], properties))
    document = {"type": "FeatureCollection", "format": FORMAT, "features": features}
    path.write_text(json.dumps(document) + "\n", encoding="ascii")


def write_vtkhdf(path: Path, ranks: int, fetch: Ask) -> None:
    """One grid of wedges from the ranks' `points`, `cells` and point data, a share at a time."""
    import h5py

    layouts = [fetch(rank, None) for rank in range(ranks)]
    starts = {
        name: np.cumsum([0, *(layout[name][0][0] for layout in layouts)]) for name in layouts[0]
    }
    points, cells = starts["points"], starts["cells"]
    with h5py.File(path, "w", locking=False) as file:
        file.attrs["format"] = FORMAT
        grid = file.create_group("VTKHDF")
        grid.attrs["Version"] = (2, 0)
        grid.attrs["Type"] = np.bytes_("UnstructuredGrid")
        grid["NumberOfPoints"] = points[-1:]
        grid["NumberOfCells"] = cells[-1:]
        grid["NumberOfConnectivityIds"] = 6 * cells[-1:]
        index = np.int32 if max(6 * cells[-1], points[-1]) < 2**31 else np.int64
        corners = grid.create_dataset("Connectivity", (6 * cells[-1],), index)
        offsets = grid.create_dataset("Offsets", (cells[-1] + 1,), index)
        types = grid.create_dataset("Types", (cells[-1],), np.uint8)
        fields = {"points": grid.create_dataset("Points", (points[-1], 3), float)}
        for name in sorted(starts.keys() - {"points", "cells"}):
            shape = (points[-1], *layouts[0][name][0][1:])
            fields[name] = grid.create_dataset(f"PointData/{name}", shape, float)
        for rank in range(ranks):
            first, last = cells[rank : rank + 2]
            corners[6 * first : 6 * last] = fetch(rank, "cells").ravel() + index(points[rank])
            offsets[first : last + 1] = np.arange(6 * first, 6 * last + 1, 6, dtype=index)
            types[first:last] = np.full(last - first, WEDGE, np.uint8)
            for name, dataset in fields.items():
                dataset[points[rank] : points[rank + 1]] = fetch(rank, name)


def _edges(result: Result) -> list[tuple[Any, ...]]:
    """Rows (from, to, mass, length, cost)."""
    network = result.network
    costs = result.problem.cost(network.masses) * network.weighted_lengths
    columns = (*network.edges.T, network.masses, network.lengths, costs)
    return list(zip(*(column.tolist() for column in columns), strict=True))


def _as_text(name: str) -> str:
    """Keep a spreadsheet from reading a name as a formula, a number or a date."""
    # A spreadsheet that expects semicolons starts a new cell inside the quotes.
    name = re.sub(r"(?<=[;\t\r\n])(?=[\s\"]*[=+@-])", "'", name)
    return f"'{name}" if _NOT_TEXT.match(name) else name
