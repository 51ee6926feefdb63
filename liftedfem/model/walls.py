"""Where a network reaches a terminal that lies in a building, on a party wall, or too near one."""

import decimal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.cleaning import MAGNITUDE
from liftedfem.model.clearance import MOST_REACH, grown
from liftedfem.model.errors import InputError, checked_number
from liftedfem.model.ground_polygons import blocks_of, checked_obstacles, place_name, without_holes
from liftedfem.verify.ground.boxes import foot, nearest
from liftedfem.verify.ground.noding import ROUNDING, STRAY, tolerance

_ROOM = 0.02
"""A wall counts as free with twice this share of a usual building's size in front of it."""

_DETOURS = (1.01, 2, 4, 8, 16, 64)
"""How far a way out is looked for, over the distance to the nearest free ground."""


class Walls:
    """The obstacles as they were given, and the distance that a network must keep from them.

    Args:
        rings: The obstacles' corners, counter-clockwise.
        clearance: That distance, or None.
    """

    def __init__(self, rings: list[Floats], clearance: Any) -> None:
        self.clearance, self._rings = checked_clearance(clearance), rings
        self._shapes = np.fromiter(map(shapely.Polygon, rings), object)

    @cached_property
    def _grown(self) -> tuple[shapely.Geometry, float]:
        return grown(self._rings, self.clearance)

    @property
    def obstacles(self) -> list[Floats]:
        """The polygons that a network must not enter, which are grown by the clearance."""
        if not (self.clearance and self._rings):
            return self._rings
        return checked_obstacles(without_holes(self._grown[0]))

    @property
    def notes(self) -> list[str]:
        """A sentence on what the clearance guarantees, if there is one."""
        if not self.clearance:
            return []
        if not self._rings:
            return ["There are no obstacles, so the clearance makes no difference."]
        reach = decimal.Context(3, decimal.ROUND_CEILING).create_decimal(self._grown[1])
        return [
            f"The network keeps {self.clearance:g} from the obstacles, which were grown into "
            "polygons. The lower bound holds for all networks that avoid these, and so for all "
            f"that keep {float(reach):g}."
        ]

    def holding(self, points: Floats) -> tuple[Ints, Ints, Floats]:
        """The pairs of a point and an obstacle that it lies inside, and how deep it lies."""
        spots = shapely.points(points)
        k, ring = shapely.STRtree(self._shapes).query(spots, "within")
        return k, ring, shapely.distance(shapely.boundary(self._shapes[ring]), spots[k])

    @contextmanager
    def in_errors(self) -> Iterator[None]:
        """Name the clearance, if there is one, in an error about terminals that are cut off."""
        try:
            yield
        except InputError as error:
            cause = f"with a clearance of {self.clearance:g}, " if self.clearance else ""
            raise InputError(f"{cause}{error}") from None

    def reached(
        self, points: Floats, outline: Floats | None, name: Callable[[int], str]
    ) -> tuple[Floats, list[str]]:
        """The terminals, moved off party walls and out of the clearance, and a note on that.

        Raises:
            InputError: If the clearance leaves no way to a terminal, or it lies in an obstacle.
        """
        if not self._rings or not len(points):
            return points, []
        if not self.clearance:
            places = self.at_walls(points, self._on_seams(points), outline)
            return places, moves_note("from party walls to free walls", points, places)

        k, ring, depths = self.holding(points)
        for deep in np.flatnonzero(depths > stray_of(points))[:1]:
            raise InputError(
                f"the terminal at {place_name(points[k[deep]])} lies inside obstacle "
                f"{ring[deep] + 1}, by {depths[deep]:.3g}"
            )
        barrier, places = self._grown[0], points.copy()
        shapely.prepare(barrier)
        near = shapely.contains_xy(barrier, *points.T)
        places[near], clear = self._ways_out(points, near, barrier, outline)
        for shut in np.flatnonzero(near)[~clear][:1]:
            raise InputError(f"a clearance of {self.clearance:g} leaves no way to {name(shut)}")
        on_edge = np.hypot(*(places - points).T) <= stray_of(points, ROUNDING)
        places[on_edge] = points[on_edge]
        return places, moves_note("to the edge of the clearance", points, places)

    def at_walls(self, points: Floats, inside: Bools, outline: Floats | None) -> Floats:
        """The points, with those inside obstacles moved to the nearest wall that can be reached.

        That is a wall of the point's own obstacle, unless it has none that faces open ground.
        """
        if not inside.any():
            return points
        tree, starts = shapely.STRtree(self._shapes), points[inside]
        hosts = tree.nearest(shapely.points(starts))
        room = self.clearance or _ROOM * float(np.median(shapely.area(self._shapes[hosts]))) ** 0.5
        block = blocks_of(self._shapes, 2 * MOST_REACH * room)
        around = np.flatnonzero(np.isin(block, block[hosts]))
        barrier = grown([self._rings[k] for k in around], room)[0]
        ends = self._ways_out(points, inside, barrier, outline)[0]
        ways = shapely.linestrings(np.stack([starts, ends], axis=1))
        way, ring = tree.query(ways, "intersects")
        met, pair = shapely.get_coordinates(
            shapely.intersection(ways[way], self._shapes[ring]), return_index=True
        )
        last = nearest(way[pair], np.hypot(*(met - ends[way[pair]]).T), np.inf)
        places = points.copy()
        places[np.flatnonzero(inside)[way[pair[last]]]] = met[last]
        return places

    def _on_seams(self, points: Floats) -> Bools:
        """Which points lie on the sides of several obstacles, with no free ground beside them."""
        stray, spots = stray_of(points), shapely.points(points)
        k, ring = shapely.STRtree(self._shapes).query(spots, "dwithin", stray)
        on = shapely.dwithin(shapely.boundary(self._shapes[ring]), spots[k], stray)
        shared = np.bincount(k[on], minlength=len(points)) > 1
        # Sides that were meant to touch may be apart by rounding.
        near, gap = self._shapes[np.unique(ring[shared[k]])], stray_of(points, ROUNDING)
        block = shapely.union_all(shapely.buffer(near, gap, join_style="mitre"))
        shared[shared] = shapely.contains(block, shapely.buffer(spots[shared], stray / 2))
        return shared

    def _ways_out(
        self, points: Floats, shut: Bools, barrier: shapely.Geometry, outline: Floats | None
    ) -> tuple[Floats, Bools]:
        """For the points that are `shut` in a barrier, the nearest places on its open side.

        Returns:
            The places, and whether the straight way to each passes no closed pocket, and no
            obstacle but those that the point touches. If there is such a way, it is taken.
        """
        starts, stray = points[shut], stray_of(points)
        sides, pockets = _free_ground(barrier, outline, points[~shut])
        rim = shapely.STRtree(shapely.linestrings(sides))
        walls = shapely.STRtree(np.append(self._shapes, pockets))
        spots, clear = shapely.points(starts), np.zeros(len(starts), bool)
        if not len(sides):
            return starts, clear
        (_, side), gaps = rim.query_nearest(spots, return_distance=True, all_matches=False)
        places = _feet(starts, sides[side])
        for detour in _DETOURS:
            waiting = np.flatnonzero(~clear)
            k, side = rim.query(spots[waiting], "dwithin", detour * gaps[waiting] + stray)
            k, ends = waiting[k], _feet(starts[waiting[k]], sides[side])
            ways = shapely.linestrings(np.stack([starts[k], ends], axis=1))
            way, ring = walls.query(ways, "intersects")
            lengths = shapely.length(ways)
            lengths[way[~shapely.dwithin(walls.geometries[ring], spots[k[way]], stray)]] = np.inf
            best = nearest(k, lengths, MAGNITUDE)
            places[k[best]], clear[k[best]] = ends[best], True
        return places, clear


def checked_clearance(clearance: Any) -> float:
    """A clearance as a float, which is 0 for None."""
    return 0.0 if clearance is None else checked_number(clearance, "the clearance", 0, MAGNITUDE)


def moves_note(where: str, points: Floats, places: Floats) -> list[str]:
    """A sentence on the terminals that were moved from some points to other places, if any were."""
    moves = np.hypot(*(places - points).T)
    if not moves.any():
        return []
    return [
        f"Moved terminals {where}: {np.count_nonzero(moves):,}, by at most {moves.max():.3g}, "
        f"which is for the one at {place_name(points[moves.argmax()])}. The network ends there."
    ]


def stray_of(terminals: Floats, share: float = STRAY) -> float:
    """How far a terminal may lie beyond a wall and still count as on it."""
    return tolerance(share, float(np.ptp(terminals, axis=0).max()), terminals)


def _free_ground(
    barrier: shapely.Geometry, outline: Floats | None, others: Floats
) -> tuple[Floats, np.ndarray]:
    """The sides (S, 2, 2) of the open pieces of free ground, and the other pieces.

    The pieces that hold other terminals are open, or else the largest one.
    """
    if outline is None:
        site = shapely.geometrycollections([barrier, shapely.multipoints(others)]).envelope
        domain = site.buffer(site.length, join_style="mitre")
    else:
        domain = shapely.Polygon(outline)
    pieces = shapely.get_parts(domain.difference(barrier))
    held = np.unique(shapely.STRtree(shapely.points(others)).query(pieces, "intersects")[0])
    held = held if len(held) else np.argsort(shapely.area(pieces))[-1:]
    corners, ring = shapely.get_coordinates(shapely.get_rings(pieces[held]), return_index=True)
    sides = np.stack([corners[:-1], corners[1:]], axis=1)[ring[:-1] == ring[1:]]
    return sides, np.delete(pieces, held)


def _feet(points: Floats, sides: Floats) -> Floats:
    """Each point's nearest place on its side."""
    along = foot(points, sides[:, 0], sides[:, 1])[0][:, None]
    return np.where(along == 1, sides[:, 1], sides[:, 0] + along * (sides[:, 1] - sides[:, 0]))
