"""Columns with labels: data frames, dicts of columns and structured arrays. pandas is not used."""

from typing import Any

import numpy as np

from liftedfem.model import headers
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError

_NO_MASSES = ("name", "id", "type", "geometry")


def by_label(given: Any, what: str, columns: tuple[str, ...]) -> Any:
    """The wanted columns in their order. Without a known label, all is left as it is."""
    labels = _labels_of(given)
    headings = _headings(given)
    found = {name: headers.column(headings, name) for name in columns}
    if "x" in columns and headers.axis_columns(headings):
        found["x"], found["y"] = headers.axes(headings).columns
    known = {name: k for name, k in found.items() if k is not None}
    in_place = len(labels) == len(columns) and all(columns[k] == name for name, k in known.items())
    if not known or (in_place and len(known) < len(columns) - 1):
        return given
    spare = _spare(headings, list(known.values()))
    if found.keys() - known.keys() == {"mass"} and len(spare) == 1:
        known["mass"] = spare[0]
    for name in (name for name in columns if name not in known):
        raise InputError(
            f"{what} needs a column {name!r}, and has {', '.join(map(str, labels)):.200}"
        )
    try:
        return np.stack([np.asarray(given[labels[known[name]]]) for name in columns], axis=-1)
    except ValueError:
        raise InputError(f"the columns of {what} differ in length") from None


def axis_labels(given: Any) -> list[str]:
    """The labels of east and north, with the units that they state."""
    headings = _headings(given)
    if not headers.axis_columns(headings):
        return ["x", "y"]
    return [headings[k].text for k in headers.axes(headings).columns]


def may_hold_masses(given: Any) -> bool:
    """Whether there are labels, and one beside the coordinates might be that of the masses."""
    headings = _headings(given)
    found = headers.axis_columns(headings)
    return bool(found and _spare(headings, [*found[0], *found[1]]))


def heights_of(given: Any) -> Floats | None:
    """The column of heights, if there is one and it holds numbers."""
    if (k := headers.height_column(_headings(given))) is None:
        return None
    try:
        return np.asarray(given[_labels_of(given)[k]], dtype=float)
    except (TypeError, ValueError):
        return None


def stated_unit(tables: dict[str, Any]) -> headers.Unit | None:
    """The unit that the labels give the coordinates. It must be the same in all tables."""
    units = {}
    for what, given in tables.items():
        headings = _headings(given)
        if headers.axis_columns(headings):
            axes = headers.axes(headings)
            for k, unit in zip(axes.columns, axes.units, strict=True):
                if unit:
                    units[unit] = f"{headings[k].text!r} of {what} is in {unit.name}"
    if len(units) > 1:
        raise InputError(f"{' but '.join(units.values())}: convert them to one unit")
    return next(iter(units), None)


def _spare(headings: list[headers.Heading], used: list[int]) -> list[int]:
    taken = [*used, headers.height_column(headings)]
    return [k for k, item in enumerate(headings) if k not in taken and item.name not in _NO_MASSES]


def _headings(given: Any) -> list[headers.Heading]:
    return [headers.heading(str(label)) for label in _labels_of(given)]


def _labels_of(given: Any) -> list[Any]:
    if isinstance(given, np.ndarray):
        return list(given.dtype.names or ())
    return list(given.keys() if hasattr(given, "keys") else getattr(given, "columns", ()))
