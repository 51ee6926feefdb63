"""Strict reading: no unknown key, no repeated one, and only finite numbers of moderate size."""

import json
import math
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

import numpy as np

Array = np.ndarray

LARGEST = 1e300
"""No number in a folder may be larger, so that sums of them stay finite."""
MAX_JSON_BYTES = 256 * 2**20
FREE_ENTRIES, ENTRIES_PER_BYTE = 2**20, 4
"""The numbers that any archive may unpack to, and more for each of its bytes."""
_WIDEST_ENTRY = 16


class Rejected(Exception):
    """The folder does not prove what it states. The message names the cause."""


def require(condition: Any, cause: str) -> None:
    """Reject unless the condition holds everywhere. Comparisons with NaN never do."""
    if not np.all(condition):
        raise Rejected(cause)


def keys(given: Any, required: Collection[str], optional: Collection[str], what: str) -> None:
    """Reject a mapping that lacks a required key, or has one that would go unchecked."""
    require(isinstance(given, Mapping), f"{what} should be an object with keys")
    for key in required:
        require(key in given, f"{what} is damaged: {key!r} is missing")
    for key in given:
        require(key in required or key in optional, f"{what} has the unknown key {key!r:.40}")


def numbers(given: Any, what: str, limit: float = LARGEST) -> Array:
    """A new array of doubles, from an array or nested lists that hold numbers and nothing else."""
    if isinstance(given, np.ndarray):
        numeric = given.dtype.kind in "fiu"
    else:
        given = np.array(given, dtype=object)
        kinds = set(map(type, given.flat))
        numeric = all(kind is int or issubclass(kind, float | np.number) for kind in kinds)
    require(numeric, f"{what} should be numbers")
    require(np.abs(given) <= np.float64(limit), f"{what} are not all finite and within {limit:g}")
    return given.astype(float)


def number(given: Any, what: str) -> float:
    """One finite number."""
    array = numbers(given, f"the figures for {what}")
    require(array.ndim == 0, f"{what} should be one number")
    return float(array)


def rows(given: Any, width: int, what: str, limit: float = LARGEST) -> Array:
    """A table of finite numbers."""
    array = numbers(given, what, limit)
    array = array.reshape(0, width) if array.shape == (0,) else array
    require(array.shape[1:] == (width,), f"{what} should have {width} columns")
    return array


def integers(given: Any, what: str) -> Array:
    """An array that has an integer type."""
    array = np.asarray(given)
    require(array.dtype.kind in "iu", f"{what} should be integers")
    return array.astype(np.int64)


def read_json(path: Path) -> Any:
    """The content of a JSON file."""
    require(path.is_file(), f"{path.name} is missing")
    require(path.stat().st_size <= MAX_JSON_BYTES, f"{path.name} is too large")

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content = dict(pairs)
        require(len(content) == len(pairs), f"{path.name} states a key twice")
        return content

    try:
        return json.loads(path.read_bytes(), object_pairs_hook=unique)
    except ValueError as error:
        raise Rejected(f"{path.name} is not valid JSON: {error!s:.200}") from None


def read_arrays(path: Path, free: int = FREE_ENTRIES) -> dict[str, Array]:
    """The arrays of an .npz file that has no pickles, and unpacks to little more than its size."""
    require(path.is_file(), f"{path.name} is missing")
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    arrays, room = {}, free + ENTRIES_PER_BYTE * path.stat().st_size
    swollen = f"{path.name} unpacks to far more than it holds"
    with ZipFile(path) as archive:
        members = archive.infolist()
        # The other methods unpack a whole block at once, whatever size the member states.
        require(
            {member.compress_type for member in members} <= {ZIP_STORED, ZIP_DEFLATED},
            f"{path.name} is packed by another method than numpy's",
        )
        unpacked = sum(member.file_size for member in members)
        require(unpacked <= memory // 2, f"{path.name} is too large")
        require(unpacked <= _WIDEST_ENTRY * room, swollen)
        for member in members:
            name = member.filename.removesuffix(".npy")
            require(name not in arrays, f"{path.name} states an array twice")
            with archive.open(member) as file:
                arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
            # An array without columns takes no bytes, however many rows it has.
            room -= math.prod(max(length, 1) for length in arrays[name].shape)
            require(room >= 0, swollen)
    return arrays
