"""The names and attributes that go with the terminals, and that no stage looks at."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from liftedfem.model.arrays import Ints
from liftedfem.model.errors import InputError

type Columns = dict[str, list[Any]]


class Descriptions:
    """A name and a value of each attribute for each of `count` rows. Either may be None."""

    def __init__(self, names: Any, attributes: Any, count: int) -> None:
        self._names: list[str] | None = None
        if names is not None:
            self._names = [_text(name) for name in _column(names, "names", count)]
        if not isinstance(attributes, Mapping | None):
            raise InputError("attributes must map the name of each column to its values")
        self._columns = {
            _text(key): [_storable(value) for value in _column(values, f"values of {key!r}", count)]
            for key, values in (attributes or {}).items()
        }

    def merged(
        self, rows: Ints, place: Ints, kept: Ints
    ) -> tuple[list[str] | None, Columns | None]:
        """The names and attributes once the rows at one place have become one terminal.

        It gets all their names and ids, and the other attributes of the row that stands for it.

        Args:
            rows: The rows that are left.
            place: The place of each of those.
            kept: The positions among them of the rows that stand for the terminals.
        """
        groups: dict[int, list[int]] = {}
        for row, where in zip(rows.tolist(), place.tolist(), strict=True):
            groups.setdefault(where, []).append(row)
        members = [groups[where] for where in place[kept].tolist()]

        def joined(labels: list[Any], blank: str | None) -> list[Any]:
            found = [{labels[row]: 0 for row in group if labels[row] != blank} for group in members]
            return [" + ".join(map(str, x)) if len(x) > 1 else next(iter(x), blank) for x in found]

        columns = {
            key: joined(values, None) if key == "id" else [values[row] for row in rows[kept]]
            for key, values in self._columns.items()
        }
        return None if self._names is None else joined(self._names, ""), columns or None


def _column(values: Any, what: str, count: int) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{what} must be a list with one for each source and sink")
    if len(values := list(values)) != count:
        raise InputError(f"there are {len(values)} {what} for {count} sources and sinks")
    return values


def _storable(value: Any) -> Any:
    """A number, a truth value, a text or None, as every output format can hold them."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | None) else _text(value)


def _text(value: Any) -> str:
    """As a text without lone surrogates, which JSON can spell but no font or other format holds."""
    return str(value).encode("utf-16", "surrogatepass").decode("utf-16", "replace")
