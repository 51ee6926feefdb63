"""Errors in the user's own terms: a file's coordinates and ids, not the projected problem's."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from liftedfem.io.reading.rates import SiteUnits
from liftedfem.io.reference import Move, unmoved
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError
from liftedfem.model.ground_polygons import place_name

_PLACE = re.compile(r"\((-?\d[\d.]*(?:e[+-]\d+)?), (-?\d[\d.]*(?:e[+-]\d+)?)\)")
_POLYGON = re.compile(r"\b(?:obstacle|region) \d+\b")
_UNSTATED = SiteUnits()
_DIGITS = 9
"""The digits shown of a computed place: a centimetre, in degrees as in metres."""


@dataclass
class OwnTerms:
    """What the terminals and polygons of a problem were in the user's input.

    Attributes:
        points: The terminals in the problem's plane.
        given: The same, as they were given.
        moves: For each, the way from the second to the first.
        rows: What each is called, if they come from tables.
        polygons: What "obstacle 3" and the like are called.
        units: Those of the masses, revenues and lengths.
    """

    points: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    given: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    moves: list[Move] = field(default_factory=list)
    rows: list[str] = field(default_factory=list)
    polygons: dict[str, str] = field(default_factory=dict)
    units: SiteUnits = _UNSTATED

    def terminal(self, index: int) -> str:
        """A terminal as messages give it."""
        row = "".join(f" ({row})" for row in self.rows[index : index + 1])
        return f"the terminal at {place_name(self.given[index])}{row}"

    @contextmanager
    def in_errors(self) -> Iterator[None]:
        """Put an `InputError` from the block into these terms."""
        try:
            yield
        except InputError as error:
            message, rows = self._translated(str(error))
            where = "".join(f". That terminal is in {row}" for row in rows[:1])
            raise InputError(message + where) from None

    def in_notes(self, notes: list[str]) -> list[str]:
        """Notes with their places in these terms."""
        return [self._translated(note)[0] for note in notes]

    def _translated(self, message: str) -> tuple[str, list[str]]:
        rows: list[str] = []

        def place(found: re.Match[str]) -> str:
            point = np.array(found.groups(), float)
            k = int(np.hypot(*(self.points - point).T).argmin())
            if place_name(self.points[k]) != found[0]:
                return place_name(own_place(point, self.moves[k], self.given[k]))
            rows.extend(self.rows[k : k + 1])
            return place_name(self.given[k])

        if len(self.points):
            message = _PLACE.sub(place, message)
        message = _POLYGON.sub(lambda found: self.polygons.get(found[0], found[0]), message)
        return message, rows


@contextmanager
def named_errors(place: object) -> Iterator[None]:
    """Put a file's name before the message of an `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def own_place(point: Floats, move: Move, near: Floats) -> Floats:
    """The place that `move` takes to this point, starting from one that is near it."""
    if move is unmoved:
        return point
    from scipy.optimize import root

    try:
        found = root(lambda place: move(place[None])[0] - point, near, tol=1e-13).x
    except InputError:
        return near
    return np.array([float(f"{value:.{_DIGITS}g}") for value in found])
