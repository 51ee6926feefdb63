"""A catalogue from a price list."""

from os import PathLike
from typing import Any

import numpy as np

from liftedfem.io.documents import cost_from_spec
from liftedfem.io.reading import files
from liftedfem.io.reading.dataframes import labelled_table
from liftedfem.io.reading.rates import mass_unit, price_unit
from liftedfem.io.reading.sites import check_units
from liftedfem.io.reading.table import Header, Table
from liftedfem.io.reading.totals import without_totals
from liftedfem.model.catalogue import Catalogue
from liftedfem.model.costs import Cost
from liftedfem.model.errors import InputError

_COLUMNS = ("capacity", "price")
_NAMES = ("name", "size", "dn")
_HEADER = Header(places=False, names=_COLUMNS, numeric=())


def read_catalogue(table: Any) -> Catalogue:
    """Read the sizes in a table with the columns `capacity`, `price` and optionally `name`.

    Units in the headings are converted once the catalogue is the cost of a problem.

    Args:
        table: A data frame, or a file of any kind that `read_problem` takes tables from.

    Raises:
        InputError: If a column is missing, or a row has no positive capacity and price.
    """
    if not isinstance(table, str | PathLike):
        return _catalogue(labelled_table(table, "the catalogue"))
    with files.opened(table, _HEADER) as parts:
        tables = [part.read() for part in parts]
        lists = [t for t in tables if isinstance(t, Table) and _HEADER.columns(t.headings)]
        if len(lists) > 1:
            raise InputError(f"there are several price lists: name one, as in {lists[0].file}")
        if not tables or not isinstance(found := (lists or tables)[0], Table):
            raise InputError("this is no table with the columns capacity and price")
        return _catalogue(found)


def read_cost(given: str | PathLike[str]) -> Cost:
    """The cost of a short form such as ``branched:0.5``, or of a file with a price list."""
    path, spec = files.split_name(given)[0], str(given)
    is_spec = isinstance(given, str) and (":" in spec or not path.suffix) and "/" not in spec
    if is_spec and (spec.strip().casefold() == "steiner" or not path.is_file()):
        return cost_from_spec(spec)
    return read_catalogue(given)


def _catalogue(table: Table) -> Catalogue:
    if not (columns := _HEADER.columns(table.headings)):
        listed = ", ".join(item.text for item in table.headings) or "none"
        raise InputError(f"a catalogue needs the columns capacity and price, and has {listed:.200}")
    if not table.rows:
        raise InputError("the catalogue has no sizes")
    table = without_totals(table, tuple(columns), None)
    check_units(table)
    values = np.array(table.numbers(columns), float)
    for column, row in np.argwhere(values <= 0)[:1]:
        name, value = _COLUMNS[column], values[column, row]
        raise InputError(f"{table.rows[row]}: the {name} must be positive, not {value:g}")
    label = next((name for name in _NAMES if table.column(name) is not None), "name")
    typed = zip(table.texts(label), values[0], strict=True)
    names = [name or f"{capacity:.12g}" for name, capacity in typed]
    catalogue = Catalogue(values[0], values[1], names)
    catalogue.notes = [f"{table.file}: {note}" for note in table.notes]
    catalogue.units = mass_unit(table, columns[0]), price_unit(table, columns[1])
    return catalogue
