"""GIS layers and workbooks in, and maps out. GDAL writes the inputs and reads the outputs."""

import json
import sqlite3
import sys

import numpy as np
import pandas as pd
import pytest
import shapely
from commands import command, stored
from pyogrio import raw
from site_files import UTM, WGS84, moved, workbook, write, zipped

import liftedfem as lf
from liftedfem.io import reference
from liftedfem.verify import verify

ROOT = lf.Branched(0.5)
POINTS = np.add((500_000, 6_000_000), [(500.0, 1000), (0, 0), (1000, 0)])
NAMES, MASSES = ["Mühle", "b", "007"], [1, -0.25, -0.75]
SQUARE = np.add((500_400, 6_000_400), [(0.0, 0), (200, 0), (200, 200), (0, 200)])


def assert_site(problem, crs=UTM):
    assert problem.points == pytest.approx(POINTS, abs=1e-3)
    assert (problem.masses.tolist(), problem.names, problem.crs) == (MASSES, NAMES, crs)


@pytest.mark.parametrize("crs", [UTM, WGS84, "EPSG:3857"])
@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp"])
def test_every_format_and_system_gives_the_site(tmp_path, suffix, crs):
    file = write(tmp_path / f"sites.{suffix}", POINTS, crs, NAME=NAMES, Mass=MASSES)
    assert_site(lf.read_problem(file, ROOT))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_geojson_in_other_encodings(tmp_path, encoding):
    file = write(tmp_path / "sites.geojson", POINTS, WGS84, name=NAMES, mass=["1", "-0,25", "-,75"])
    document = json.loads(file.read_text())
    document.pop("crs", None)
    file.write_text(json.dumps(document, ensure_ascii=False), encoding=encoding)
    assert_site(lf.read_problem(file, ROOT))


def test_two_files_in_two_systems(tmp_path):
    source = write(tmp_path / "plant.geojson", POINTS[:1], WGS84, name=NAMES[:1])
    write(tmp_path / "houses.shp", POINTS[1:], name=NAMES[1:], heat_deman=[0.25, 0.75])
    parts = {f"data/{part.name}": part.read_bytes() for part in tmp_path.glob("houses.*")}
    for sinks in (tmp_path / "houses.shp", zipped(tmp_path / "all.zip", parts)):
        assert_site(lf.read_problem(cost=ROOT, sources=source, sinks=sinks, mass="heat_demand"))

    (table := tmp_path / "plant.csv").write_text("name,x,y\nMühle,500500,6001000")
    problem = lf.read_problem(cost=ROOT, sources=table, sinks=sinks, mass="heat_demand")
    assert_site(problem)
    assert "Took plant.csv to be in WGS 84 / UTM zone 32N" in problem.notes[0]
    with pytest.raises(lf.InputError, match=r"plant\.csv is unknown: name it with --crs"):
        lf.read_problem(cost=lf.Steiner(), sources=table, sinks=source)


def test_layers_of_one_geopackage(tmp_path):
    file = tmp_path / "site.gpkg"
    write(file, POINTS[:1], layer="Source", name=NAMES[:1])
    write(file, POINTS[1:], layer="farms", name=NAMES[1:], mass=[0.25, 0.75])
    write(file, [shapely.Polygon(SQUARE)], WGS84, "lake")
    with pytest.raises(lf.InputError, match=r"Source, farms, lake.*FILE:Source"):
        lf.read_problem(file, ROOT)
    problem = lf.read_problem(cost=ROOT, sources=file, sinks=f"{file}:farms", obstacles=file)
    assert_site(problem)
    assert shapely.Polygon(problem.obstacles[0]).area == pytest.approx(200**2)


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp"])
def test_a_border_with_a_hole_in_another_system(tmp_path, suffix):
    sites = write(tmp_path / "sites.gpkg", POINTS, name=NAMES, mass=MASSES)
    border = shapely.Polygon(shapely.box(499_900, 5_999_900, 501_100, 6_001_100).exterior, [SQUARE])
    problem = lf.read_problem(sites, ROOT, domain=write(tmp_path / f"b.{suffix}", [border], WGS84))
    found = shapely.Polygon(problem.domain, problem.obstacles)
    assert found.symmetric_difference(border).area < 1e-6 * border.area


def test_obstacles_from_a_table(tmp_path):
    sites = write(tmp_path / "sites.gpkg", POINTS, name=NAMES, mass=MASSES)
    rows = [(name, *(p + shift)) for name, shift in (("a", 0), ("b", 250)) for p in SQUARE]
    file = workbook(tmp_path / "ponds.xlsx", ponds=[("Obstacle", "Easting", "Northing"), *rows])
    obstacles = lf.read_problem(sites, ROOT, obstacles=file).obstacles
    assert np.array_equal([ring.min(axis=0) for ring in obstacles], [SQUARE[0], SQUARE[0] + 250])


ROWS = [[name, *point, mass] for name, point, mass in zip(NAMES, POINTS, MASSES, strict=True)]
HEADER = ["name", "x", "y", "mass"]
BOOKS = {
    "plain": {"a": [HEADER, *ROWS]},
    "title and margin": {"a": [["Sites by x and y"], [], *([None, *r] for r in [HEADER, *ROWS])]},
    "title of two cells": {"a": [["x", "y"], ["in metres"], HEADER, *ROWS]},
    "units row": {"a": [["NAME", "X", "Y", "Mass"], [None, "m", "m", "kW"], *ROWS]},
    "numbers as text": {"a": [HEADER, *([*r[:3], str(r[3]).replace(".", ",")] for r in ROWS)]},
    "notes first": {"notes": [["surveyed in May"]], "data": [HEADER, [], *ROWS]},
    "two sheets": {
        "Sinks": [HEADER, *([*row[:3], -row[3]] for row in ROWS[1:])],
        "Sources": [HEADER[:3], ROWS[0][:3]],
    },
}


@pytest.mark.parametrize("layout", BOOKS)
def test_workbooks(tmp_path, layout):
    assert_site(lf.read_problem(workbook(tmp_path / "a.xlsx", **BOOKS[layout]), ROOT), None)


def test_bad_layers_are_named(tmp_path, monkeypatch):
    def refused(file, cause):
        with pytest.raises(lf.InputError, match=f"{file.name}: .*{cause}"):
            lf.read_problem(file, ROOT)

    refused(write(tmp_path / "a.gpkg", [shapely.LineString(SQUARE)]), "must be points")
    refused(write(tmp_path / "b.gpkg", POINTS, mass=[2, np.nan, -1]), "feature 2: .* empty")
    refused(write(tmp_path / "c.gpkg", POINTS, heat=MASSES), "there are heat.*--mass")
    file = write(tmp_path / "d.gpkg", POINTS, mass=MASSES)
    (tmp_path / "cut.gpkg").write_bytes(file.read_bytes()[:5000])
    refused(tmp_path / "cut.gpkg", "damaged")
    refused(zipped(tmp_path / "e.xlsx", {"a": "b"}), "damaged")
    refused(zipped(tmp_path / "f.xlsx", {"a.xml": b" " * 33_000_000}), "limit of 32 MB")
    refused(zipped(tmp_path / "g.zip", dict.fromkeys(map(str, range(1001)), "")), "limit of 1,000")
    refused(zipped(tmp_path / "h.xlsx", {"a.xml": b"<c/>" * 1_000_001}), "limit of 1,000,000")
    many = np.random.default_rng(0).random((100_001, 2))
    with pytest.raises(lf.InputError, match="100,001 terminals"):
        lf.read_problem(write(tmp_path / "i.shp", [shapely.MultiPoint(many)]), lf.Steiner())
    monkeypatch.setattr("liftedfem.io.reading.shapes.MAX_POSITIONS", 3)
    for suffix in ("geojson", "gpkg"):
        refused(write(tmp_path / f"j.{suffix}", [shapely.MultiPoint(SQUARE)]), "more positions")
    monkeypatch.setattr("liftedfem.io.reading.shapes.MAX_FEATURES", 2)
    refused(file, "more features than the limit")
    base = sqlite3.connect(file)
    base.executescript("ALTER TABLE d RENAME TO old; CREATE VIEW d AS SELECT * FROM old")
    base.close()
    refused(file, "is a view")


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "xlsx"])
def test_without_the_extra_it_is_named(tmp_path, monkeypatch, suffix):
    file = tmp_path / f"sites.{suffix}"
    workbook(file, a=[HEADER]) if suffix == "xlsx" else write(file, POINTS, "EPSG:31467")
    reference.system.cache_clear()
    for name in ("pyogrio", "pyproj", "openpyxl"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(lf.InputError, match=r"liftedfem\[geo\]"):
        lf.read_problem(file, ROOT)


def straight(problem):
    """A result with an edge from the source to each sink."""
    count = len(problem.sinks)
    edges = np.column_stack([np.zeros(count, int), 1 + np.arange(count)])
    network = lf.Network(problem.points, edges, problem.sinks[:, 2])
    figures = {"cost": network.cost(ROOT), "lower_bound": 0.0, "bound_method": "transport"}
    return lf.Result(problem=problem, network=network, status="stalled", **figures)


def test_an_edge_across_the_180th_meridian_is_cut(tmp_path):
    result = straight(lf.Problem((179.99, -17), [(-179.97, -17.04, 1)], ROOT, crs=WGS84))
    result.save(tmp_path, plot=False)
    parts = json.loads((tmp_path / "network.geojson").read_text())["features"][0]["geometry"]
    expected = [[(179.99, -17), (180, -17.01)], [(-180, -17.01), (-179.97, -17.04)]]
    assert np.array(parts["coordinates"]) == pytest.approx(np.array(expected), abs=1e-8)


def test_the_edges_make_a_data_frame(tmp_path):
    result = straight(lf.Problem((0, 0), [(3, 4, 4), (0, 1, 9)], ROOT, names=["a", "b", "c"]))
    result.save(tmp_path, plot=False)
    frame = pd.DataFrame(result.edge_table())
    assert (frame["cost"].tolist(), frame["to_name"].tolist()) == ([10, 3], ["b", "c"])
    pd.testing.assert_frame_equal(frame, pd.read_csv(tmp_path / "network.csv"))
    assert not (tmp_path / "network.gpkg").exists()


def test_one_command_from_layers_to_maps_that_lie_on_them(tmp_path):
    source = write(tmp_path / "plant.geojson", POINTS[:1], WGS84)
    sinks, out = write(tmp_path / "houses.gpkg", POINTS[1:], heat=[0.5, 0.5]), tmp_path / "out"
    options = ("--mass", "heat", "--cost", "branched:0.5", "--resolution", 8, "--no-plot")
    run = command("solve", "--sources", source, "--sinks", sinks, *options, "--out", out)
    assert run.returncode == 0, run.stderr
    assert stored(out)["cost"] == pytest.approx(1500)
    assert verify(out).gap <= 0.01

    assert "crs" not in json.loads((out / "network.geojson").read_text())
    expected = np.vstack([POINTS, (500_500, 6_000_500)])
    for file, layer, crs in (("network.geojson", None, WGS84), ("network.gpkg", "edges", UTM)):
        about, _, shapes, _ = raw.read(out / file, layer)
        points = moved(shapely.get_coordinates(shapely.from_wkb(shapes)), about["crs"], UTM)
        assert about["crs"] == crs
        assert np.unique(points.round(1), axis=0) == pytest.approx(np.unique(expected, axis=0))
