"""Data frames, dicts of columns and structured arrays as tables. pandas is not imported."""

from typing import Any

import numpy as np

from liftedfem.io.reading import headers
from liftedfem.io.reading.table import Table
from liftedfem.model.errors import InputError

_NO_MASSES = ("name", "id", "type", "geometry")


def frame_table(given: Any, what: str, wanted: tuple[str, ...]) -> Table | None:
    """The table of a data frame, or None if its columns are to be taken in their order.

    Args:
        given: Anything that a user may pass as rows.
        what: The argument's name.
        wanted: The columns that plain rows would have.
    """
    if isinstance(given, np.ndarray):
        labels = list(given.dtype.names or ())
    else:
        labels = list(given.keys() if hasattr(given, "keys") else getattr(given, "columns", ()))
    headings = [headers.heading(str(label)) for label in labels]
    found = _columns(headings, wanted)
    in_order = len(labels) == len(wanted) and all(wanted[k] == name for name, k in found.items())
    if not found or (in_order and len(found) < len(wanted) - 1):
        return None
    for name in (name for name in wanted if name not in (*found, "mass")):
        listed = ", ".join(map(str, labels))
        raise InputError(f"{what} needs a column {name!r}, and has {listed:.200}")
    # No option names a frame's masses, so they may be in the only column that is nothing else.
    taken = [*found.values(), headers.height_column(headings)]
    spare = [k for k, item in enumerate(headings) if k not in taken and item.name not in _NO_MASSES]
    if "mass" in wanted and "mass" not in found and len(spare) == 1:
        headings[spare[0]] = headings[spare[0]]._replace(name="mass")

    columns = [np.atleast_1d(np.asarray(given[label])) for label in labels]
    for k in (k for name, k in found.items() if name != "mass" and columns[k].dtype.kind == "f"):
        columns[k] = columns[k].astype(float)  # Or single precision would count by its digits.
    count = len(columns[taken[0] or 0])
    if any(len(columns[k]) != count for k in _columns(headings, wanted).values()):
        raise InputError(f"the columns of {what} differ in length")
    kept = [k for k, column in enumerate(columns) if column.shape == (count,)]
    rows = [f"row {k + 1}" for k in range(count)]
    return Table([headings[k] for k in kept], lambda k: list(columns[kept[k]]), rows, what)


def by_label(given: Any, what: str, wanted: tuple[str, ...]) -> Any:
    """A data frame's wanted columns as plain rows. Anything else is returned as it is."""
    if (table := frame_table(given, what, wanted)) is None:
        return given
    columns = map(table.values, _columns(table.headings, wanted).values())
    return list(zip(*columns, strict=True))


def _columns(headings: list[headers.Heading], wanted: tuple[str, ...]) -> dict[str, int]:
    found = {name: headers.column(headings, name) for name in wanted}
    if "x" in wanted and headers.axis_columns(headings):
        found["x"], found["y"] = headers.axes(headings).columns
    return {name: k for name, k in found.items() if k is not None}
