"""Buildings as terminals, and the ids, attributes and revenues that go with terminals."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from site_files import UTM, WGS84, moved, write

import liftedfem as lf

ROOT = lf.Branched(0.5)
ORIGIN = np.array([500_000.0, 6_000_000])
ELL = shapely.Polygon([(100, 0), (130, 0), (130, 10), (110, 10), (110, 20), (100, 20)])
PAIR = shapely.MultiPolygon([shapely.box(200, 0, 210, 10), shapely.box(220, 0, 250, 10)])
BOW_TIE = shapely.Polygon([(300, 0), (310, 10), (310, 0), (300, 10)])
HOUSES = shapely.transform([ELL, PAIR, BOW_TIE], lambda points: points + ORIGIN)
CENTROIDS = np.array([(112.5, 7.5), (227.5, 5), (305, 5)]) + ORIGIN
FIELDS = {"ID": ["B1", "B2", "007"], "heat": [5, 4, 1.5], "use": ["shop", "", "home"]}


class GeoFrame(pd.DataFrame):
    """What liftedfem sees of a GeoDataFrame."""

    _metadata = ("crs",)


def geo_frame(shapes, crs, **columns):
    frame = GeoFrame(
        columns | {"geometry": shapely.transform(shapes, lambda p: moved(p, UTM, crs))}
    )
    frame.crs = pyproj.CRS(crs)
    return frame


def assert_houses(problem):
    assert problem.sinks == pytest.approx(np.column_stack([CENTROIDS, FIELDS["heat"]]), abs=0.01)
    assert problem.attributes == {
        "id": [17, "B1", "B2", "007"],
        "heat": [None, 5, 4, 1.5],
        "use": [None, "shop", None, "home"],
    }
    assert problem.crs == UTM


@pytest.mark.parametrize("crs", [UTM, WGS84])
@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp", None])
def test_buildings_stand_at_their_centroids_and_keep_their_attributes(tmp_path, suffix, crs):
    plant = [shapely.Point(ORIGIN)]
    if suffix is None:
        sources, sinks = geo_frame(plant, UTM, id=[17]), geo_frame(HOUSES, crs, **FIELDS)
        assert_houses(lf.Problem(sources, sinks, ROOT))
    else:
        sources = write(tmp_path / f"plant.{suffix}", plant, id=[17])
        sinks = write(tmp_path / f"houses.{suffix}", HOUSES, crs, **FIELDS)
        assert_houses(lf.read_problem(cost=ROOT, sources=sources, sinks=sinks, mass="heat"))


def test_among_points_a_polygon_counts_only_with_a_mass(tmp_path):
    shapes = {shapely.Point(0, 0): 2, shapely.box(-1, -1, 200, 200): None, ELL: -2}
    features = [
        {"id": f"w{k}", "geometry": shape.__geo_interface__, "properties": {"mass": mass}}
        for k, (shape, mass) in enumerate(shapes.items())
    ]
    (file := tmp_path / "a.json").write_text(json.dumps({"type": "", "features": features}))
    problem = lf.read_problem(file, ROOT, crs="none")
    assert (problem.sinks.tolist(), problem.attributes) == ([[112.5, 7.5, 2]], {"id": ["w0", "w2"]})


def test_a_building_on_the_180th_meridian():
    halves = [shapely.box(179.999, 0, 180, 0.001), shapely.box(-180, 0, -179.999, 0.001)]
    frame = GeoFrame(
        {"geometry": [shapely.MultiPolygon(halves), shapely.box(179.989, 0, 179.991, 0.001)]}
    )
    frame.crs = WGS84
    assert np.ptp(lf.Problem.steiner(frame).points, axis=0) == pytest.approx((1114, 0), abs=1)


def test_revenues_and_attributes_follow_their_rows(tmp_path):
    table = "id;x;y;type;mass;pays;floors\na;1;0;sink;2;7,5;3\nb;0;0;source;;;\nc;2;0;sink;1;;12"
    (file := tmp_path / "a.csv").write_text(table)
    problem = lf.read_problem(file, ROOT, revenue="pays")
    assert (problem.revenues.tolist(), problem.masses.tolist()) == ([7.5, np.inf], [3, -2, -1])
    assert problem.attributes == {"id": ["b", "a", "c"], "floors": [None, 3, 12]}
    with pytest.raises(lf.InputError, match="did you mean 'pays'"):
        lf.read_problem(file, ROOT, revenue="pay")
    file.write_text(table.replace("7,5", "-7"))
    with pytest.raises(lf.InputError, match="line 2: the revenue is -7"):
        lf.read_problem(file, ROOT, revenue="pays")


def test_polygons_in_a_series_or_a_geodataframe():
    ends = ORIGIN + np.array([(0, 0), (400, 0)])
    regions = geo_frame(HOUSES[:2], WGS84, weight=[2, 3])
    problem = lf.Problem.steiner(ends, regions=regions, crs=UTM)
    assert problem.ground.weight_at(CENTROIDS[:2]).tolist() == [2, 3]
    squares = pd.Series(shapely.get_parts(HOUSES[1]))
    assert len(lf.Problem.steiner(ends, obstacles=squares).obstacles) == 2


def test_a_source_without_revenue_keeps_its_place(tmp_path):
    (sources := tmp_path / "a.csv").write_text("x,y,pays\n0,0,\n5,5,0")
    (sinks := tmp_path / "b.csv").write_text("x,y,mass,pays\n1,0,2,9")
    problem = lf.read_problem(cost=ROOT, sources=sources, sinks=sinks, revenue="pays")
    assert problem.sources.tolist() == [[0, 0, 2], [5, 5, 2]]
