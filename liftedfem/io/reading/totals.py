"""Rows of totals, subtotals and means, which a spreadsheet has among its rows."""

import re

import numpy as np

from liftedfem.io.reading.numbers import value
from liftedfem.io.reading.table import Table
from liftedfem.model.arrays import Bools, Floats

_WORDS = (
    r"(grand |sub|sub-|sous-)?(totals?|totale|totaal|totalt)|sum|summa|somme|suma|soma|"
    r"(zwischen|teil|gesamt|end)?(summe|ergebnis)|(ins)?gesamt|mean|average|mittelwert"
)
_LABEL = re.compile(rf"\W*({_WORDS})\W*", re.IGNORECASE)
_IN_LABEL = re.compile(rf"\b({_WORDS})\b", re.IGNORECASE)
_MOST_TOTALS = 1000
"""A word that stands in more rows than this says something else about them."""

_ROUNDING = 1e-3
"""The share by which a total may differ from the sum of the rounded numbers above it."""


def without_totals(table: Table, axes: tuple[int, ...], weighed: int | None) -> Table:
    """The table without rows that are called a total, and that are one by their numbers.

    Such a row has no place, or the sum or the mean of the others' places, or the sum of the masses
    in the rows next to it. A filling station that is called Total has none of these.
    """
    if len(table.rows) < 2:
        return table
    called, only_called = np.zeros((2, len(table.rows)), bool)
    for k in range(len(table.headings)):
        for row, item in enumerate(table.values(k)):
            if isinstance(item, str) and len(item) < 100 and _IN_LABEL.search(item):
                called[row] = True
                only_called[row] |= bool(_LABEL.fullmatch(item))
    if called.sum() > _MOST_TOTALS:
        called = only_called & (only_called.sum() <= _MOST_TOTALS)
    types = np.array([text.casefold() for text in table.texts("type")])
    totals, last = np.zeros(len(called), bool), np.arange(len(called)) == len(called) - 1
    suspect = only_called
    for mark in ".,":
        masses = np.full(len(called), np.nan) if weighed is None else _numbers(table, weighed, mark)
        # A last row that sums up masses and places alike may be a total in another language.
        unlabelled = len(called) > 3 and _sums_up_masses(types, masses, -1, last)
        if not (called.any() or unlabelled):
            continue
        places = np.array([_numbers(table, k, mark) for k in axes]).reshape(-1, len(called)).T
        for row in np.flatnonzero(called).tolist():
            by_place = only_called[row] and _sums_up_places(places, row, ~called)
            totals[row] |= by_place or _sums_up_masses(types, masses, row, called)
        suspect = suspect | (last & (unlabelled and _sums_up_places(places, -1, ~last)))
    for row in np.flatnonzero(only_called).tolist():
        digits = any(re.search(r"\d", table.cells(k)[row].text) for k in axes)
        totals[row] |= not digits if axes else np.asarray(table.shapes)[row] is None

    for found, note in (
        (totals, "Skipped the totals in {}."),
        (suspect & ~totals, "Check {}: it looks like a total, but was read like the others."),
    ):
        if found.any() and not totals.all():
            table.notes.append(note.format(f"{', '.join(np.array(table.rows)[found]):.200}"))
    return table.take(np.flatnonzero(~totals)) if 0 < totals.sum() < len(totals) else table


def _numbers(table: Table, index: int, mark: str) -> Floats:
    found = (value(cell.text, mark) for cell in table.cells(index))
    return np.array([np.nan if number is None else number for number in found], dtype=float)


def _sums_up_places(places: Floats, row: int, others: Bools) -> bool:
    if others.sum() < 2 or not places.size:
        return False
    total, count = places[others].sum(axis=0), others.sum()
    slack = _ROUNDING * np.ptp(places[others], axis=0).max()
    return any(
        (np.abs(places[row] - x) <= n * slack).all()
        for x, n in ((total, count), (total / count, 1))
    )


def _sums_up_masses(types: np.ndarray, masses: Floats, row: int, called: Bools) -> bool:
    """Whether a mass is the sum of the like ones above or below: of all, or up to a total."""
    row, rows, groups = row % len(masses), np.arange(len(masses)), np.cumsum(called)
    kinds = [types[row]] if types[row] in types[~called] else [*set(types[~called])][:10]
    least = 1 if called.sum() > 1 else 2
    for run in (rows < row, rows > row, groups == groups[row] - 1, groups == groups[row]):
        for like in (*(types == kind for kind in kinds), *[~called] * (len(kinds) > 1)):
            parts = masses[run & like & ~called & (masses * masses[row] > 0)]
            if len(parts) >= least and abs(parts.sum() / masses[row] - 1) <= _ROUNDING:
                return True
    return False
