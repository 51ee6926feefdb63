"""The columns that go with the terminals into the outputs, as values that JSON can hold."""

import json
import re
from typing import Any

import numpy as np

from liftedfem.io.reading.numbers import Stored, cell_text
from liftedfem.io.reading.sites import SIGNS, PlacedTable

MOST_VALUES = 1_000_000
"""Exports of maps have hundreds of columns that are nearly empty. The fullest are kept."""

_PLAIN_NUMBER = re.compile(r"0|-?[1-9]\d{0,14}|-?(0|[1-9]\d*)\.\d+", re.ASCII)


def attributes_of(files: list[PlacedTable]) -> tuple[dict[str, list[Any]], list[str]]:
    """By column, a value for each row of all the tables, and notes.

    Left out is what the outputs have anyway: places, names, revenues, "mass" and the roles.
    """
    count, start = sum(len(sites.table.rows) for sites in files), 0
    filled: dict[str, dict[int, Any]] = {}
    for sites in files:
        table, seen = sites.table, set()
        own = [k for role, found in sites.used.items() for k in found if role != "masses"]
        for k, item in enumerate(table.headings):
            if item.text and item.name != "mass" and k not in own and not _are_roles(sites, k):
                key = "id" if item.text.casefold() == "id" else item.text
                key += f"_{k + 1}" if key in seen else ""
                seen.add(key)
                cells = enumerate(table.values(k), start)
                values = {row: value for row, value in cells if value is not None}
                filled.setdefault(key, {}).update(plain_values(values))
        start += len(table.rows)
    fullest = sorted(filled, key=lambda key: (key != "id", -len(filled[key])))
    kept, notes = set(fullest[: max(1, MOST_VALUES // count)]), []
    if len(kept) < len(filled):
        notes.append(f"The outputs carry only the {len(kept)} fullest of {len(filled)} columns.")
    rows = range(count)
    return {key: [*map(own.get, rows)] for key, own in filled.items() if own and key in kept}, notes


def _are_roles(sites: PlacedTable, index: int) -> bool:
    if sites.table.headings[index].name != "type":
        return False
    return all(cell.text.casefold() in SIGNS for cell in sites.table.cells(index))


def plain_values(values: dict[int, Any]) -> dict[int, Any]:
    """A column's filled cells. They are numbers if none loses a digit by that, as 007 would."""
    texts = {row: text for row, value in values.items() if (text := cell_text(value))}
    if all(isinstance(values[row], bool | np.bool_) for row in texts):
        return {row: bool(values[row]) for row in texts}
    if all(map(_is_plain_number, texts.values())):
        return {row: json.loads(text) for row, text in texts.items()}
    return {row: str(text) for row, text in texts.items()}


def _is_plain_number(text: str) -> bool:
    if isinstance(text, Stored):
        return not text.lstrip("-").isdecimal() or abs(int(text)) < 2**63
    return bool(_PLAIN_NUMBER.fullmatch(text)) and str(json.loads(text)) == text
