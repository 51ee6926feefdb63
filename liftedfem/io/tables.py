"""Problems from tables with the columns x, y and mass, and optionally type and name."""

import numpy as np

from liftedfem.io.cells import Table, split_table
from liftedfem.io.numbers import Cell, read_numbers
from liftedfem.io.text import suggestion
from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import MAGNITUDE
from liftedfem.model.costs import Cost, Steiner
from liftedfem.model.errors import InputError
from liftedfem.model.problem import POINT_COLUMNS, Problem

_SIGNS = {"source": 1, "sink": -1, "supply": 1, "demand": -1}


def problem_from_table(text: str, cost: Cost | None) -> Problem:
    """The problem that a table states. Without masses it is a Steiner problem."""
    table = split_table(text)
    for column in (*POINT_COLUMNS, "type", "name"):
        if table.columns.count(column) > 1:
            raise InputError(f"line {table.header_line}: the column {column!r} appears twice")
    weighted = "mass" in table.columns
    if not weighted and not isinstance(cost, Steiner):
        raise InputError(
            f"line {table.header_line}: no column is called 'mass' (there are "
            f"{', '.join(table.columns):.200}). Rename or add one, or pass --cost steiner to "
            "connect bare points"
        )

    numeric = POINT_COLUMNS if weighted else POINT_COLUMNS[:2]
    by_rows = zip(*(_cells(table, column) for column in numeric), strict=True)
    cells = [cell for row in by_rows for cell in row]
    values, notes = read_numbers(cells, commas_expected=table.delimiter == ";")
    if (sizes := np.abs(values)).max() > MAGNITUDE:
        raise InputError(f"{cells[sizes.argmax()]}, which is beyond the limit of {MAGNITUDE:g}")
    rows = np.reshape(values, (-1, len(numeric)))
    names = [cell.text for cell in _cells(table, "name")] if "name" in table.columns else None

    if weighted:
        is_sink = _are_sinks(table, rows[:, 2])
        if cost is None:
            raise InputError("a table does not state the cost: pass --cost, such as branched:0.5")
        rows[:, 2] = np.abs(rows[:, 2])
        names = names and [names[k] for k in np.argsort(is_sink, kind="stable")]
        problem = Problem(rows[~is_sink], rows[is_sink], cost, names=names)
    else:
        problem = Problem.steiner(rows, names=names)
    problem.notes += notes
    return problem


def _cells(table: Table, column: str) -> list[Cell]:
    index = table.columns.index(column)
    return [Cell(line, column, row[index]) for line, row in table.rows.items()]


def _are_sinks(table: Table, masses: Floats) -> np.ndarray:
    types = _cells(table, "type") if "type" in table.columns else []
    signs = np.array([_SIGNS.get(cell.text.casefold(), 0) for cell in types])
    # A column of that name which never says source or sink is just another extra column.
    if not signs.any() and (masses < 0).any():
        return masses < 0
    if not types:
        raise InputError(
            f"there is no sink among masses that total {masses.sum():.15g}: give sinks a negative "
            "mass, or add a column 'type' that says source or sink"
        )
    if not signs.all():
        unknown = types[np.abs(signs).argmin()]
        raise InputError(f"{unknown}: {suggestion(unknown.text, _SIGNS)}")
    # Beside a type, masses may be sizes or may be signed, but not some of each.
    if (masses < 0).any() and (signs * masses < 0).any():
        k = np.argmax((signs * masses < 0) * (2 + signs))  # A negative source is the worse.
        raise InputError(
            f"{types[k]}, but the mass is {masses[k]:g}. Either make no mass negative, or exactly "
            "those of the sinks"
        )
    return signs < 0
