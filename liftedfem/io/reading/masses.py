"""From the masses that files state to sources and sinks that balance."""

import math
from decimal import Decimal

import numpy as np

from liftedfem.io.reading.sites import SIGNS, PlacedTable
from liftedfem.io.text import suggestion
from liftedfem.model.arrays import Bools, Floats
from liftedfem.model.cleaning import ROUNDING, simplest_fraction
from liftedfem.model.errors import InputError

_MOST_ROUNDING = 0.01
"""Totals that differ by more than this share are refused, however few digits were typed."""


def are_sinks(sites: PlacedTable, role: str | None) -> Bools:
    """Which rows are sinks, in a file of "sources", of "sinks", or (None) of both."""
    masses = np.array([float(mass or 0) for mass in sites.masses])
    rows, types = sites.table.rows, sites.table.cells(sites.table.column("type"))
    signs = np.array([SIGNS.get(cell.text.casefold(), 0) for cell in types])
    if role:
        if (signs == (1 if role == "sinks" else -1)).any():
            other = types[signs.argmax() if role == "sinks" else signs.argmin()]
            raise InputError(f"{other}, in the file of {role}: give a file of both as PROBLEM")
        if masses.min() < 0 and (role == "sources" or masses.max() > 0):
            raise InputError(
                f"{rows[masses.argmin()]}: the mass is {masses.min():g}, in the file of "
                f"{role}. Make it positive, or move the row to the other file"
            )
        return np.full(len(masses), role == "sinks")

    # A column of that name which never says source or sink is just another extra column.
    if not signs.any() and (masses < 0).any():
        empty = [row for row, m in zip(rows, sites.masses, strict=True) if m is None]
        if empty and (masses > 0).any():
            raise InputError(f"{empty[0]}: the mass is empty")
        return masses < 0
    if not types:
        raise InputError(
            f"there is no sink among masses that total {masses.sum():.15g}: give sinks a negative "
            "mass, add a column 'type' that says source or sink, or use --sources and --sinks"
        )
    if not signs.all():
        unknown = types[np.abs(signs).argmin()]
        raise InputError(f"{unknown}: {suggestion(unknown.text, SIGNS)}")
    # Beside a type, masses may be sizes or may be signed, but not some of each.
    if (masses < 0).any() and (signs * masses < 0).any():
        k = np.argmax((signs * masses < 0) * (2 + signs))  # A negative source is the worse.
        raise InputError(
            f"{types[k]}, but the mass is {masses[k]:g}. Either make no mass negative, or "
            "exactly those of the sinks"
        )
    return signs < 0


def completed(
    typed: list[Decimal | None], is_sink: Bools, rows: list[str], capacity: bool
) -> tuple[Floats, list[str]]:
    """The masses' sizes, with those of sources that state none filled in, and notes on that.

    Args:
        typed: The masses as typed.
        is_sink: For each of them.
        rows: What each is called in a message.
        capacity: Whether a source's mass is only the most that it can give.
    """
    empty = np.array([mass is None for mass in typed], dtype=bool)
    masses = np.array([abs(float(mass or 0)) for mass in typed])
    if not empty.any():
        return balanced(masses, _uncertainties(typed), is_sink, capacity)
    demand = math.fsum(masses[is_sink])
    if empty.sum() == is_sink.sum() == 1 and empty[is_sink].all() and not capacity:
        masses[empty] = supply = math.fsum(masses)
        return masses, [f"The sink has no mass, so it takes all the supply of {supply:.15g}."]
    if (empty & is_sink).any():
        raise InputError(f"{rows[np.argmax(empty & is_sink)]}: the mass is empty")
    if (~is_sink).sum() > 1 and not capacity:
        raise InputError(
            f"{rows[empty.argmax()]}: there are several sources, and this one has no mass. Give "
            "each its mass, or pass --supply capacity to let it give whatever is needed"
        )
    masses[empty] = demand
    if (~is_sink).sum() > 1:
        return masses, [f"Sources without a mass may each supply all the demand: {empty.sum()}."]
    return masses, [f"The source has no mass, so it supplies all the demand of {demand:.15g}."]


def balanced(
    masses: Floats, uncertainties: Floats, is_sink: Bools, capacity: bool
) -> tuple[Floats, list[str]]:
    """Masses with equal totals, if rounding explains the difference. Otherwise the given ones."""
    signs = np.where(is_sink, -1, 1)
    supply, demand = math.fsum(masses[~is_sink]), math.fsum(masses[is_sink])
    excess, total = supply - demand, max(supply, demand)
    explained = abs(excess) < (1 - ROUNDING) * uncertainties.sum()
    small = ROUNDING * total < abs(excess) <= (1 + ROUNDING) * _MOST_ROUNDING * total
    if not (explained and small) or (capacity and excess > 0):
        return masses, []
    # Simple fractions, such as thirds, also balance the subsets that were meant to balance.
    pairs = zip(masses.tolist(), uncertainties.tolist(), strict=True)
    meant = np.array([simplest_fraction(m, error / m) if error else m for m, error in pairs])
    if abs(math.fsum(signs * meant)) > np.finfo(float).eps * total:
        meant = masses - signs * uncertainties * (excess / uncertainties.sum())
    return meant, [
        f"Balanced the masses: the sources total {supply:.15g} and the sinks total {demand:.15g}, "
        "which differ only by the rounding of the digits given."
    ]


def _uncertainties(typed: list[Decimal | None]) -> Floats:
    """Half a unit in the last place of each mass. Whole numbers are counts, and so exact.

    Programs drop zeros at the end. So each mass is taken to have as many decimals as the one with
    the most, or as many significant digits as the one with the most, whichever is coarser.
    """
    inexact = [mass.as_tuple() for mass in typed if mass and mass != mass.to_integral_value()]
    finest = min((int(mass.exponent) for mass in inexact), default=0)
    longest = max((len(mass.digits) for mass in inexact), default=0)
    return np.array(
        [
            10.0 ** max(finest, mass.adjusted() + 1 - longest) / 2
            if mass and float(mass) and mass != mass.to_integral_value()
            else 0.0
            for mass in typed
        ]
    )
