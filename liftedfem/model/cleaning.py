"""From numbers as users have them to distinct terminals whose masses balance."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.errors import InputError

MAX_ROWS = 10_000
"""The most corners of a polygon, and the most line measures or pieces of them."""

MAX_TERMINALS = 100_000
"""The most terminals and line measures together."""

MAGNITUDE = 1e100
"""Lengths and masses stay between this and its inverse, so that their products are finite."""

ROUNDING = 5e-6
"""The relative error of a number written with six digits, which covers single precision."""

_BALANCED = 1e-14
_COINCIDENT = 1e-14


def as_rows(given: Any, what: str, columns: tuple[str, ...]) -> Floats:
    """Finite double-precision rows from a nested sequence or an array of any type."""
    expected = f"{what} must be rows of numbers ({', '.join(columns)})"
    if "mass" in columns:
        refuse_density(given, what, depth=1)
    if np.ma.is_masked(given):
        raise InputError(f"{what} has masked entries")
    try:
        array = np.asarray(list(given) if isinstance(given, Iterator) else given)
        if fields := array.dtype.names:
            array = np.stack([array[field] for field in fields], axis=-1)
        if array.dtype.kind == "c" and not array.imag.any():
            array = array.real
        if array.dtype.kind in "cmM":
            raise TypeError(f"they have the type {array.dtype}")
        rows = array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{expected}: {error}") from None
    if rows.size == 0 or rows.shape == (len(columns),):
        rows = rows.reshape(-1, len(columns))
    if rows.ndim != 2 or rows.shape[1] != len(columns):
        raise InputError(f"{expected}, but their shape is {rows.shape}")
    faults = {
        "is not finite": ~np.isfinite(rows),
        f"is beyond the limit of {MAGNITUDE:g}": np.abs(rows) > MAGNITUDE,
        "is negative": (rows < 0) & (np.array(columns) == "mass"),
    }
    for fault, where in faults.items():
        if where.any():
            row, column = np.argwhere(where)[0]
            raise InputError(
                f"{what}, row {row + 1}: {columns[column]} {fault} ({rows[row, column]:g})"
            )
    return rows + 0.0  # Turns -0.0 into 0.0.


def refuse_density(given: Any, role: str, depth: int = 2) -> None:
    """Refuse functions as rows. numpy would index a UFL expression for ever."""
    if isinstance(given, list | tuple):
        for item in given if depth else ():
            refuse_density(item, role, depth - 1)
    elif callable(given):
        raise InputError(
            f"{role} must be rows of numbers, not a {type(given).__name__}. To turn a dolfinx "
            "Function or a UFL expression into rows, pass lf.quantise(density, count)"
        )


def check_count(count: int, what: str, most: int = MAX_ROWS) -> None:
    """Refuse a problem that is too large to solve."""
    if count > most:
        raise InputError(f"there are {count:,} {what}, and the limit is {most:,}")


def rounding_of(*given: Any) -> float:
    """The relative error to expect in masses that came in these containers."""
    types = [item.dtype for item in given if isinstance(item, np.ndarray)]
    return max([ROUNDING, *(float(np.finfo(kind).eps) for kind in types if kind.kind == "f")])


def places(points: Floats) -> Ints:
    """Number the points so that repeats, up to rounding in the last digits, share a number."""
    if not len(points):
        return np.zeros(0, dtype=np.int64)
    reach = _COINCIDENT * np.ptp(points, axis=0).max()
    key = np.zeros(len(points), dtype=np.int64)
    for coordinate in points.T:
        values, where = np.unique(coordinate, return_inverse=True)
        key = key * len(points) + np.cumsum(np.diff(values, prepend=values[0]) > reach)[where]
    return np.unique(key, return_inverse=True)[1]


def net_masses(
    place: Ints, masses: Floats, rounding: float, negligible: float
) -> tuple[Floats, list[str]]:
    """Add up signed masses by place, so that the sums balance. Doing it again changes nothing.

    Args:
        place: The place of each mass, numbered from zero.
        masses: Positive at sources, negative at sinks.
        rounding: The relative error of each mass that may explain unequal totals.
        negligible: A sum below this share of the total is set to zero.

    Returns:
        The mass of each place, and notes on what was changed.
    """
    supply, demand = _totals(masses)
    totals = f"the sources total {supply:.15g} and the sinks total {demand:.15g}"
    advice = ". If the sources need not give all that they have, pass --supply capacity"
    advice += " (in Python, supply='capacity')"
    surplus = supply > demand > 0
    unequal = InputError(f"{totals}, but the total masses must be equal{advice * surplus}")
    adjusted = not _balanced(masses)
    if adjusted:
        counted = (masses == np.round(masses)).all() and np.abs(masses).max() < 2**24
        if abs(supply - demand) > rounding * max(supply, demand) or (
            counted and rounding == ROUNDING
        ):
            raise unequal
        masses = _unrounded(masses, rounding)

    net, gross = np.bincount(place, masses), np.bincount(place, np.abs(masses))
    net[np.abs(net) <= (_BALANCED if _balanced(masses) else rounding) * gross] = 0
    tiny = (net != 0) & (np.abs(net) <= negligible * max(_totals(net)))
    net[tiny] = 0
    if not _balanced(net):
        supply, demand = _totals(net)
        if not supply * demand or abs(supply - demand) > rounding * gross[net != 0].sum():
            raise unequal
        net[net < 0] *= supply / demand

    notes = []
    if adjusted:
        notes.append(f"Balanced the masses: {totals}, which differ only by rounding.")
    if tiny.any():
        notes.append(f"Dropped masses below {negligible:g} of the total: {tiny.sum()}.")
    return net, notes


def _totals(masses: Floats) -> tuple[float, float]:
    return math.fsum(masses[masses > 0]), math.fsum(-masses[masses < 0])


def _balanced(masses: Floats) -> bool:
    supply, demand = _totals(masses)
    return abs(supply - demand) <= _BALANCED * supply


def _unrounded(masses: Floats, rounding: float) -> Floats:
    """The short decimals or simple fractions that were meant, if such exist and balance.

    Rescaling one side would also balance the totals, but not the subsets that were meant to
    balance. Their remainders would need edges, which are dear under a concave cost.
    """
    distinct, where = np.unique(masses, return_inverse=True)
    digits = int(-math.log10(rounding)) + 1
    if len(distinct) <= MAX_ROWS:
        for guess in (lambda m: float(f"{m:.{digits}g}"), lambda m: simplest_fraction(m, rounding)):
            meant = np.array([guess(m) for m in distinct.tolist()])[where]
            if _balanced(meant):
                return meant
    return masses


def simplest_fraction(value: float, rounding: float) -> float:
    """The first convergent of the continued fraction that is within rounding of the value."""
    rest = Fraction(value)
    top, bottom, last_top, last_bottom = 1, 0, 0, 1
    while True:
        whole, rest = divmod(rest, 1)
        top, last_top = whole * top + last_top, top
        bottom, last_bottom = whole * bottom + last_bottom, bottom
        if abs(top / bottom - value) <= rounding * abs(value):
            return top / bottom
        rest = 1 / rest
