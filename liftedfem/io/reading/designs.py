"""A design or a start as lines in the plane of its problem."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from liftedfem.io.reading import files
from liftedfem.io.reading.lines import HEADER, LineLayer, lines_table, read_lines
from liftedfem.io.reading.planes import PLANE, Coordinates, common_plane
from liftedfem.io.reference import unmoved
from liftedfem.model.errors import InputError
from liftedfem.model.junctions import Drawing
from liftedfem.model.problem import Problem


def read_drawing(problem: Problem, given: Any, tolerance: float | None = None) -> Drawing:
    """The lines of a file, a result folder, a GeoDataFrame, shapely geometries or a `Network`.

    Lines that state no reference system are taken to be in the problem's, or in that of its
    input if they lie nearer to the terminals then.
    """
    if isinstance(given, str | PathLike):
        if (stored := Path(given, "network.csv")).is_file():
            given = stored
        with files.opened(given, HEADER) as parts:
            if isinstance(table := files.choose(parts, "design").read(), dict):
                raise InputError("this is neither a layer of lines nor a network.csv")
            return _placed(problem, read_lines(table), tolerance)
    if hasattr(given, "outflow"):
        given = shapely.linestrings(given.points[given.edges])
    return _placed(problem, read_lines(lines_table(given, "design's lines")), tolerance)


def _placed(problem: Problem, layer: LineLayer, tolerance: float | None) -> Drawing:
    drawn, own = layer.coordinates, problem.terms.units.length
    if not problem.crs and own and drawn.unit and not drawn.unit.angle:
        points = drawn.points * (drawn.unit.size / own.size)
        layer = layer._replace(coordinates=replace(drawn, points=points, unit=None))
    site = Coordinates("the problem", problem.terminals.support, crs=problem.crs)
    _, (_, move), notes = common_plane([site], [layer.coordinates], problem.crs or PLANE)
    terms, middle = problem.terms, np.median(layer.coordinates.points, axis=0)
    if move is unmoved and not layer.table.crs and len(terms.points):
        given, placed = (np.hypot(*(xy - middle).T) for xy in (terms.given, terms.points))
        move = terms.moves[given.argmin()] if given.min() < placed.min() else move
    lines = layer.placed(move)
    if not np.any(lines.lengths()):
        raise InputError("no line has a length")
    tolerance = lines.tolerance(tolerance, layer.metres(problem.crs))
    return Drawing(lines, layer.ids[layer.row], tolerance, layer.table.notes + notes)
