"""The one table that every text file, worksheet, GIS layer and data frame is read into."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from liftedfem.io.reading import headers
from liftedfem.io.reading.headers import Heading
from liftedfem.io.reading.numbers import Cell, cell_text, read_numbers
from liftedfem.model.errors import InputError

WKT = re.compile(
    r"(SRID=\d+;)?((MULTI)?(POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION)"
    r"\s*Z?M?\s*(\([-+.\d\s(PLM]|EMPTY)",
    re.IGNORECASE,
)
"""The start of a geometry in well-known text."""

_SAMPLE = 10
"""So many filled cells tell whether a column holds geometries."""

_SHAPEFILE_NAME = 10
_UNIT_COLUMN = re.compile("(mass|demand|load|capacity|coord|xy)?(units?|einheit)")
_IDS = ("id", "name", r".*[\W_]id|(object|f|g|uu|obj)id")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns under headings. The rows of a layer also have a geometry each.

    Attributes:
        headings: One for each column.
        values: Gives a column by its index, as texts or as whatever the file stores.
        rows: What each row is called in a message, such as "line 3".
        file: What the table is called in a note.
        decimal_mark: The one that the file's delimiter suggests, if it suggests one.
        shapes: For a layer, each row's shapely geometry, or None where it has none.
        crs: The reference system that the file states.
        layer: Whether it is from a GIS, where the geometries count and no columns of coordinates.
        geojson: Whether it is GeoJSON, whose standard implies WGS 84 if no system is stated.
        cuts_names: Whether it is a shapefile, which keeps only the start of a long heading.
        notes: What was assumed in reading. Whoever interprets the table adds to them.
    """

    headings: list[Heading]
    values: Callable[[int], Sequence[Any]]
    rows: list[str]
    file: str = ""
    decimal_mark: str = ""
    shapes: np.ndarray | None = None
    crs: str | None = None
    layer: bool = False
    geojson: bool = False
    cuts_names: bool = False
    notes: list[str] = field(default_factory=list)
    _cells: dict[int, list[Cell]] = field(default_factory=dict, init=False, repr=False)

    @property
    def listed(self) -> str:
        """The headings, for a message that says what there is."""
        return (", ".join(item.text for item in self.headings if item.text) or "none")[:200]

    def column(self, name: str) -> int | None:
        """The index of the column of this name."""
        found = headers.column(self.headings, name)
        if found is not None or not self.cuts_names or len(name) <= _SHAPEFILE_NAME:
            return found
        cut = name.encode()[:_SHAPEFILE_NAME].decode(errors="ignore")
        # Names that are alike once they are cut get a number in place of their last letters.
        numbered = re.compile(
            rf"{re.escape(cut[:-2])}(_\d|\d\d)|{re.escape(cut[:-1])}\d", re.IGNORECASE
        )
        alike = [
            h.text for h in self.headings if h.name == cut.casefold() or numbered.fullmatch(h.text)
        ]
        if len(alike) > 1:
            raise InputError(
                f"a shapefile cuts names to {_SHAPEFILE_NAME} letters, so {name!r} may be any of "
                f"{', '.join(alike)}: name the one that you mean"
            )
        return headers.column(self.headings, cut)

    def cells(self, index: int | None) -> list[Cell]:
        """A column as texts that know their place. It is empty if there is no such column."""
        if index is None:
            return []
        if index not in self._cells:
            name, pairs = self.headings[index].name, zip(self.rows, self.values(index), strict=True)
            self._cells[index] = [Cell(row, name, cell_text(item)) for row, item in pairs]
        return self._cells[index]

    def texts(self, name: str) -> list[str]:
        """The column of this name as texts, which are all empty if there is none."""
        return [str(cell.text) for cell in self.cells(self.column(name))] or [""] * len(self.rows)

    def unit_cells(self) -> list[list[Cell]]:
        """The filled cells of each column that is called `unit` or the like, and has any."""
        names = (headers.letters(item.name) for item in self.headings)
        columns = (self.cells(k) for k, name in enumerate(names) if _UNIT_COLUMN.fullmatch(name))
        return [filled for cells in columns if (filled := [cell for cell in cells if cell.text])]

    def numbers(
        self, needed: Sequence[int], optional: Sequence[int] = ()
    ) -> list[list[Decimal | None]]:
        """Columns as numbers with the digits typed. An empty cell of an optional one is None.

        Ask for all columns at once: together they tell which decimal mark the table uses.
        """
        columns = [self.cells(k) for k in (*needed, *optional)]
        wanted = [
            (row, k)
            for row in range(len(self.rows))
            for k, cells in enumerate(columns)
            if k < len(needed) or cells[row].text
        ]
        values, notes = read_numbers([columns[k][row] for row, k in wanted], self.decimal_mark)
        self.notes.extend(notes)
        found: list[list[Decimal | None]] = [[None] * len(self.rows) for _ in columns]
        for (row, k), number in zip(wanted, values, strict=True):
            found[k][row] = number
        return found

    def without(self, columns: Iterable[int]) -> "Table":
        """The table in which these columns have no heading, so that nothing reads them."""
        headings, blank = list(self.headings), Heading("", "")
        for k in columns:
            headings[k] = blank
        return replace(self, headings=headings)

    def with_column(self, index: int, column: Sequence[Any]) -> "Table":
        """The table with other values in one column."""
        return replace(self, values=lambda k: column if k == index else self.values(k))

    def with_shapes(self) -> "Table":
        """The table with the geometries of its first column that holds any, such as WKT."""
        for k in range(len(self.headings) if self.shapes is None else 0):
            first = list(itertools.islice(filter(cell_text, self.values(k)), _SAMPLE))
            found = [hasattr(item, "geom_type") or bool(WKT.match(str(item))) for item in first]
            if 2 * sum(found) >= len(first) > 0:
                from liftedfem.io.reading.shapes import column_as_shapes

                return column_as_shapes(self, k)
        return self

    def with_ids(self) -> "Table":
        """The table in which a geometry's row is also called by the user's id or name for it."""
        found = (
            k for name in _IDS for k, h in enumerate(self.headings) if re.fullmatch(name, h.name)
        )
        if self.shapes is None or (index := next(found, None)) is None:
            return self
        cells = self.cells(index)
        rows = [f"{c.row} ({c.column} {c.text:.40})" if c.text else c.row for c in cells]
        return replace(self, rows=rows)

    def take(self, rows: Iterable[int]) -> "Table":
        """The table with these rows, which may repeat."""
        chosen = list(rows)

        def values(index: int) -> list[Any]:
            column = self.values(index)
            return [column[k] for k in chosen]

        shapes = None if self.shapes is None else self.shapes[chosen]
        return replace(self, values=values, rows=[self.rows[k] for k in chosen], shapes=shapes)


class Header(NamedTuple):
    """How the header of a text or a worksheet is told from the titles above it.

    Attributes:
        places: Whether a row that names two coordinates is a header.
        names: If there are any, a row with all these names is a header.
        numeric: The names of further columns that hold numbers, if they are there.
    """

    places: bool = True
    names: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ("mass",)

    def columns(self, headings: list[Heading]) -> list[int]:
        """The columns that make a header of these headings. There are none if they are not one."""
        named = [k for name in self.names if (k := headers.column(headings, name)) is not None]
        if named and len(named) == len(self.names):
            return named
        return [k for axis in headers.axis_columns(headings) or () for k in axis if self.places]

    def numeric_columns(self, headings: list[Heading]) -> list[int]:
        """The header's `columns`, and then the others that hold numbers."""
        further = (headers.column(headings, name) for name in self.numeric)
        return self.columns(headings) + [k for k in further if k is not None]

    def missing(self, found: str) -> InputError:
        """The error for a file without such a header. `found` says what is there instead."""
        wanted = ["x and y, easting and northing, or longitude and latitude"] * self.places
        wanted += [" and ".join(self.names)] * bool(self.names)
        return InputError(
            f"no header names the columns {', or '.join(wanted)} ({found}): add a line such as "
            f"{','.join(self.names) or 'x,y,mass'} above the numbers"
        )
