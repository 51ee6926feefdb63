"""Terminals in places where they can hardly be meant, as when an address was not found."""

import numpy as np

from liftedfem.io import reference
from liftedfem.io.reading.own_terms import OwnTerms
from liftedfem.io.reading.planes import FAR
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError

_OUTLYING = 20
"""A terminal is an outlier at so many times the usual distance from the middle of them all."""

_OPEN_SEA = 300_000
"""In metres. No land is this near to longitude and latitude (0, 0)."""

AT_ZERO = "is at (0, 0), as after a failed search for an address: correct the row, or delete it"


def check_places(terms: OwnTerms, system: str | None) -> list[str]:
    """Refuse a row at (0, 0) far from a site on the Earth. Returns notes on other odd places."""
    points, zero = terms.points, ~terms.given.any(axis=1)
    metre = 1 / reference.unit_size(system) if system else 1
    if zero.any() and not zero.all():
        others, row = points[~zero], terms.rows[zero.argmax()]
        distance = np.hypot(*(others - points[zero.argmax()]).T).min()
        if system and distance > _OPEN_SEA * metre:
            raise InputError(f"{row} {AT_ZERO}")
        if len(others) > 1 and distance > max(
            FAR * metre, _OUTLYING * np.ptp(others, axis=0).max()
        ):
            return [f"Check {row}: it is at (0, 0), far from all other terminals."]
    if not system:
        return []
    distances = np.hypot(*(points - np.median(points, axis=0)).T)
    if not (far := distances > max(FAR * metre, _OUTLYING * np.median(distances))).any():
        return []
    return [
        f"Check {terms.rows[distances.argmax()]}: it lies {distances.max() / metre / 1000:,.0f} km "
        f"from most terminals. Terminals that far out: {far.sum()}."
    ]


def look_like_degrees(points: Floats) -> bool:
    """Whether plane coordinates could be a site in degrees: small, and far from the origin."""
    extent = np.ptp(points, axis=0).max()
    distant = np.abs(points).min(axis=0).max() > _OUTLYING * extent
    return bool(
        reference.could_be_degrees(points) and extent > 0 and distant and (points % 1).any()
    )
