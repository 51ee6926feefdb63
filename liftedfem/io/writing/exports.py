"""Tables as CSV files, and the lifted solution for ParaView."""

import csv
import io
from pathlib import Path

import numpy as np

from liftedfem.io.writing.spreadsheets import as_text
from liftedfem.io.writing.tables import Columns, Look, blocks
from liftedfem.runtime.formats import FORMAT
from liftedfem.runtime.ranks import Ask

WEDGE = 13
"""VTK's number for a triangular prism."""


def write_csv(path: Path, table: Columns, look: Look = lambda: None) -> None:
    """Texts are quoted and kept from being run by a spreadsheet. A missing value is empty."""
    text = io.StringIO(newline="")
    csv.writer(text).writerow(map(as_text, table))
    for block in blocks(table, look):
        columns = (
            [as_text(item) if isinstance(item, str) else item for item in column.tolist()]
            for column in block.values()
        )
        csv.writer(text, quoting=csv.QUOTE_STRINGS).writerows(zip(*columns, strict=True))
    content = text.getvalue()
    # Excel takes a file for UTF-8 only if it is marked, and other readers trip over the mark.
    encoding = "utf-8" if content.isascii() else "utf-8-sig"
    path.write_text(content, encoding, errors="replace", newline="")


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
