"""A generated town, as a problem and as the files that a planner would have."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from liftedfem.model.arrays import Floats
from liftedfem.model.costs import Branched, Cost
from liftedfem.model.problem import Problem
from liftedfem.model.street_plan import first_match

_CRS, _ORIGIN = "EPSG:32632", np.array([500_000.0, 5_500_000.0])
_BLOCK = 90.0
"""The distance between streets, in metres."""
_HOUSES_PER_BLOCK = 6
_TARIFF = 1900.0
"""What a kW of demand earns, on average, over the life of the pipes."""
_PIPES = [("DN25", 35, 700), ("DN40", 100, 780), ("DN65", 350, 900), ("DN100", 1100, 1100)]
_PIPES += [("DN150", 3100, 1350), ("DN250", 11500, 2000)]
_SQUARE_ROOT = Branched(0.5)


class _Town(NamedTuple):
    """Shapely lines, the plant's place, the houses' places, and their demands in kW."""

    streets: np.ndarray
    plant: Floats
    houses: Floats
    demands: Floats


def town(cost: Cost = _SQUARE_ROOT, houses: int = 120) -> Problem:
    """A plant and 120 houses, whose pipes must follow the streets of a town."""
    plan = _generated(houses)
    return Problem(
        [(*plan.plant, plan.demands.sum())],
        np.column_stack([plan.houses, plan.demands]),
        cost,
        streets=plan.streets,
        crs=_CRS,
        attributes={"id": ["plant", *_names("H", houses)]},
    )


def write_town(folder: str | PathLike[str] = ".", houses: int = 120) -> None:
    """Write that town as town.gpkg, with old-pipes.gpkg, sketch.gpkg and the price list pipes.csv.

    town.gpkg has the layers "plant", "streets" and "buildings", the last with the attributes `heat`
    and `revenue`. The sketch is a design that takes the shortest way from the plant to each house.
    """
    from liftedfem.io.writing.exports import write_csv
    from liftedfem.io.writing.maps import write_geopackage

    plan, folder = _generated(houses), Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    tariffs = _TARIFF * np.random.RandomState(2).uniform(0.5, 1.5, houses)
    buildings = {"id": _names("H", houses), "heat": plan.demands}
    buildings["revenue"] = (tariffs * plan.demands).round(-2)
    footprints = shapely.box(*(plan.houses - 4).T, *(plan.houses + 4).T)
    layers = {
        "plant": ("Point", shapely.points([plan.plant]), {"id": np.array(["plant"], object)}),
        "streets": ("LineString", plan.streets, {"id": _names("S", len(plan.streets))}),
        "buildings": ("Polygon", footprints, buildings),
    }
    write_geopackage(folder / "town.gpkg", layers, _CRS)
    old = plan.streets[np.argsort(shapely.distance(plan.streets, shapely.Point(plan.plant)))[:8]]
    for name, lines, columns in (
        ("old-pipes", old, {"capacity": np.full(len(old), 1100.0)}),
        ("sketch", _shortest_ways(town(houses=houses)), {}),
    ):
        columns["id"] = _names(name[0].upper(), len(lines))
        write_geopackage(folder / f"{name}.gpkg", {name: ("LineString", lines, columns)}, _CRS)
    columns = dict(zip(("name", "capacity", "price"), np.array(_PIPES, object).T, strict=True))
    write_csv(folder / "pipes.csv", columns)


def _generated(houses: int) -> _Town:
    """A warped grid with a few streets missing, and houses on both sides of the others."""
    # The legacy generator is the one whose numbers numpy promises to keep.
    random = np.random.RandomState(1)
    size = 1 + max(2, round((houses / _HOUSES_PER_BLOCK) ** 0.5))
    grid = np.stack(np.meshgrid(*[np.arange(size)] * 2), axis=2).astype(float)
    grid += 0.3 * np.sin(0.8 * grid[..., ::-1]) + random.uniform(-0.15, 0.15, grid.shape)
    rows, columns = (np.stack([g[:, :-1], g[:, 1:]], axis=2) for g in (grid, grid.swapaxes(0, 1)))
    # All rows and the first column stay, which keeps the town connected.
    kept = random.random(columns.shape[:2]) < 0.8
    kept[0] = True
    ends = _ORIGIN + _BLOCK * np.vstack([rows.reshape(-1, 2, 2), columns[kept]])

    tails, heads = ends[random.randint(len(ends), size=houses)].swapaxes(0, 1)
    across = (heads - tails)[:, ::-1] * (1, -1) / np.hypot(*(heads - tails).T)[:, None]
    setback = random.choice([-1, 1], (houses, 1)) * random.uniform(9, 16, (houses, 1))
    places = tails + random.uniform(0.2, 0.8, (houses, 1)) * (heads - tails) + setback * across
    demands = np.ceil(random.lognormal(2.6, 0.6, houses))
    plant = _ORIGIN + _BLOCK * (grid[size // 3, 0] - (0.4, 0))
    return _Town(shapely.linestrings(ends.round(2)), plant.round(2), places.round(2), demands)


def _shortest_ways(problem: Problem) -> np.ndarray:
    """The tree of the shortest ways from the plant to the houses, as lines."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    plan = problem.ground.plan
    assert plan is not None
    graph = coo_array((plan.charged, plan.edges.T), (len(plan.points),) * 2)
    plant, *houses = first_match(plan.points, problem.points)
    before = dijkstra(graph, False, plant, return_predecessors=True)[1]
    used = front = np.array(houses)
    while len(front := np.setdiff1d(before[front], [plant, *used])):
        used = np.append(used, front)
    return shapely.linestrings(plan.points[np.column_stack([used, before[used]])])


def _names(letter: str, count: int) -> np.ndarray:
    return np.array([f"{letter}{k + 1}" for k in range(count)], object)
