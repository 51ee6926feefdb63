"""Ground from files: every layer counts, polygons keep apart, and faults far away do no harm."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pyproj
import pytest
import shapely
from site_files import UTM, WGS84, moved, write, zipped

import liftedfem as lf
from liftedfem.io import reference

ROOT = lf.Branched(0.5)
ORIGIN = np.array([500_000.0, 5_700_000])
ENDS = np.array([(0, 0), (100, 0)]) + ORIGIN
POND, BORDER = shapely.box(40, -30, 60, 30), shapely.box(-50, -100, 150, 100)
BOW_TIE = shapely.Polygon([(40, -10), (60, 10), (60, -10), (40, 10)])


def placed(*shapes, shift=(0, 0)):
    return list(shapely.transform(shapes, lambda points: points + ORIGIN + shift))


@pytest.fixture
def site(tmp_path):
    return write(tmp_path / "site.gpkg", ENDS, layer="sites", id=["P", "B17"], mass=[1, -1])


def weights(problem, *points):
    return problem.ground.weight_at(np.add(points, ORIGIN)).tolist()


def areas(problem):
    return [round(shapely.Polygon(ring).area, 2) for ring in problem.obstacles]


def test_the_layers_of_a_problems_own_file(site, tmp_path):
    marsh = shapely.box(10, -20, 30, 20).difference(shapely.box(15, -5, 25, 5))
    write(site, placed(POND), layer="Obstacles")
    write(site, placed(marsh), layer="regions", Weight=[3])
    write(site, placed(BORDER), layer="domain")
    write(site, placed(BORDER), layer="parcels")
    places = (50, 0), (12, 0), (20, 10), (20, 0), (0, 200)
    for files in ({"path": site}, {"sources": site, "sinks": site, "obstacles": site}):
        problem = lf.read_problem(cost=ROOT, **files)
        assert (weights(problem, *places), areas(problem)) == ([np.inf, 3, 3, 1, np.inf], [1200])
        assert "Read the regions in site.gpkg:regions." in problem.notes
        assert problem.notes[-1] == "Did not use these parts of site.gpkg: parcels."
    (table := tmp_path / "r.csv").write_text(f'weight;wkt\n0,5;"{placed(marsh)[0]}"')
    picked = lf.read_problem(f"{site}:sites", ROOT, regions=table)
    assert weights(picked, *places) == [1, 0.5, 0.5, 1, 1]
    assert "Obstacles, regions, domain" in picked.notes[-1]
    with pytest.raises(lf.InputError, match="regions need a column 'weight'"):
        lf.read_problem(site, ROOT, regions=f"{site}:parcels")


def test_regions_with_holes_parts_and_overlaps(site, tmp_path):
    holes = shapely.points(np.random.default_rng(0).uniform((1, -29), (39, 29), (90, 2)))
    sieve = shapely.box(0, -30, 40, 30) - shapely.union_all(shapely.buffer(holes, 1, quad_segs=2))
    shapes = [shapely.box(30, 0, 45, 9), shapely.MultiPolygon([sieve, shapely.box(70, 0, 80, 9)])]
    file = write(tmp_path / "a.gpkg", placed(*shapes), weight=[0.5, 3])
    entries = [{"polygon": x, "weight": w} for x, w in zip(placed(*shapes), (0.5, 3), strict=True)]
    places = np.random.default_rng(1).uniform((-5, -35), (85, 35), (3000, 2))
    lower, upper = (shapely.contains_xy(shape, *places.T) for shape in shapes)
    for problem in (
        lf.Problem.steiner(ENDS, regions=entries),
        lf.read_problem(site, ROOT, regions=file),
    ):
        assert weights(problem, *places) == np.select([upper, lower], [3, 0.5], 1).tolist()
    assert "the later one counts, such as feature 2 over feature 1" in problem.notes[0]
    file = write(tmp_path / "b.gpkg", placed(*shapes), weight=[2, np.nan])
    with pytest.raises(lf.InputError, match="feature 2 has no weight"):
        lf.read_problem(site, ROOT, regions=file)


def test_a_plant_and_buildings_in_one_file(tmp_path):
    file = write(tmp_path / "town.gpkg", ENDS[:1], layer="plant")
    write(file, placed(POND), layer="buildings", heat=[2])
    problem = lf.read_problem(file, ROOT, mass="heat")
    assert (problem.sinks - (*ORIGIN, 0)).tolist() == [[50, 0, 2]]
    assert problem.notes[-1].endswith("buildings: places from the geometries, masses from 'heat'.")


SQUARES = "40,10 40,30 60,30 60,10", "60,-10 60,-30 40,-30 40,-10"


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("id,name", lambda polygon, corner: f"{polygon},pond"),
        ("id,name", lambda polygon, corner: f"{corner + 1},pond"),
        ("name,part_id", lambda polygon, corner: f"pond,{polygon}"),
        ("id,Teichname", lambda polygon, corner: f"c{polygon}{corner},{'AB'[polygon]}"),
        ("polygon,z", lambda polygon, corner: f"{'' if corner else polygon},{corner}"),
    ],
)
def test_polygons_of_a_table_keep_apart(tmp_path, header, cells):
    (pair := tmp_path / "pair.csv").write_text("x,y,mass\n0,0,1\n100,0,-1")
    rows = [f"{cells(p, c)},{xy}" for p in (0, 1) for c, xy in enumerate(SQUARES[p].split())]
    (file := tmp_path / "ponds.csv").write_text("\n".join([f"{header},x,y", *rows]))
    assert areas(lf.read_problem(pair, ROOT, obstacles=file)) == [400, 400]


def test_corners_without_a_column_for_the_polygon(tmp_path):
    (pair := tmp_path / "pair.csv").write_text("x,y,mass\n0,0,1\n100,0,-1")
    closed = " ".join(f"{square} {square.split()[0]}" for square in SQUARES)
    (file := tmp_path / "ponds.csv").write_text(f"x,y {closed}".replace(" ", "\n"))
    assert areas(lf.read_problem(pair, ROOT, obstacles=file)) == [400, 400]
    file.write_text(f"x,y {'  '.join(SQUARES)}".replace(" ", "\n"))
    with pytest.raises(lf.InputError, match="empty rows, the corners may be several polygons"):
        lf.read_problem(pair, ROOT, obstacles=file)
    rows = [f"{xy},{pond}" for pond in (0, 1) for xy in SQUARES[pond].split()]
    file.write_text("\n".join(["x,y,Teich", *rows]))
    with pytest.raises(lf.InputError, match="'Teich', the corners may be several polygons"):
        lf.read_problem(pair, ROOT, obstacles=file)


def test_an_inner_closed_line_is_a_hole_unless_it_holds_the_site(site, tmp_path):
    rings = (shapely.LineString(shape.exterior) for shape in (POND, BORDER, BORDER.buffer(99)))
    problem = lf.read_problem(site, ROOT, domain=write(tmp_path / "b.shp", placed(*rings)))
    assert weights(problem, (50, 0), (50, 50)) == [np.inf, 1]


@pytest.mark.parametrize("crs", [UTM, WGS84])
def test_what_has_one_meaning_is_repaired(site, tmp_path, crs):
    yard = [(40, -30), (60, -30), (60, 30), (50, 30), (55, 0), (45, 0), (50, 30), (40, 30)]
    spike = [(70, 0), (80, 0), (80, 10), (80, 50), (80, 10), (70, 10)]
    file = write(tmp_path / "a.gpkg", placed(*map(shapely.Polygon, (yard, spike))), crs)
    problem = lf.read_problem(site, ROOT, obstacles=file)
    assert (areas(problem), "Repaired" in "".join(problem.notes)) == ([1200, 100], True)


def test_faults_and_crowds_out_of_reach_are_left_out(site, tmp_path):
    far = placed(BOW_TIE, shapely.LineString([(0, 0), (9, 9)]), shift=(5000, 0))
    crowd = placed(*shapely.buffer(shapely.points(np.arange(400) * 9, 3000), 4))
    # The way round the first wall leads past the second, which is far from the straight line.
    walls = placed(shapely.box(49, -900, 51, 500), shapely.box(0, 450, 49, 452))
    problem = lf.read_problem(site, ROOT, obstacles=write(tmp_path / "a.gpkg", far + crowd + walls))
    assert (areas(problem), problem.notes[0][-5:]) == ([2800, 98], " 402.")

    # A cheap region may draw the network there, unless a domain keeps it away.
    road = write(tmp_path / "b.gpkg", placed(shapely.box(4000, -50, 6000, 50)), weight=[0.5])
    files = {"obstacles": write(tmp_path / "c.gpkg", far), "regions": road}
    with pytest.raises(lf.InputError, match="feature 1 is no valid polygon"):
        lf.read_problem(site, ROOT, **files)
    border = write(tmp_path / "d.gpkg", far + placed(BORDER))
    assert not lf.read_problem(site, ROOT, domain=border, **files).obstacles


def test_obstacles_far_from_the_site(site, tmp_path):
    file = write(tmp_path / "a.shp", placed(POND), "EPSG:31467")
    assert areas(lf.read_problem(site, ROOT, obstacles=file)) == pytest.approx([1200], rel=1e-3)
    file.with_suffix(".prj").unlink()
    with pytest.raises(lf.InputError, match=r"3,000 km from the terminals.*--crs"):
        lf.read_problem(site, ROOT, obstacles=file)
    file = write(tmp_path / "b.shp", placed(POND, shift=(0, 1e6)))
    assert "None of the obstacles" in lf.read_problem(site, ROOT, obstacles=file).notes[0]


def test_errors_give_the_users_ids_and_coordinates(tmp_path):
    def message(shape):
        file = write(tmp_path / "ponds.geojson", placed(POND, shape), WGS84, name=["a", "Mere"])
        with pytest.raises(lf.InputError) as error:
            lf.read_problem(site, ROOT, obstacles=file)
        return str(error.value)

    site = write(tmp_path / "site.gpkg", ENDS, WGS84, id=["P", "B17"], mass=[1, -1])
    (x, y), (middle, _) = moved([ENDS[1], ENDS.mean(axis=0)], UTM, WGS84)
    inside = message(shapely.box(20, -80, 180, 80))
    assert f"({x:.12g}, {y:.12g}) lies inside the obstacle of ponds.geojson, feature 2" in inside
    assert inside.endswith("site.gpkg, feature 2 (id B17)")
    assert f"(name Mere) is no valid polygon (Self-intersection at ({middle:.9g}" in message(
        BOW_TIE
    )
    square = np.add((x, y), 1e-4 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]))
    with pytest.raises(lf.InputError, match=f"at .{x:.12g}"):
        lf.Problem.steiner([(9, y), (x, y)], obstacles=[square], crs=WGS84)


def geojson(path, geometries, **members):
    features = [{"type": "Feature", "geometry": geometry} | members for geometry in geometries]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def test_forms_of_geojson(tmp_path):
    def points(crs, *more):
        return [{"type": "Point", "coordinates": [*p, *more]} for p in moved(ENDS, UTM, crs)]

    def named(crs):
        return {"crs": {"type": "name", "properties": {"name": crs}}}

    bare = tmp_path / "d.json"
    bare.write_text(json.dumps({"type": "GeometryCollection", "geometries": points(WGS84)}))
    mixed = points(UTM)[0] | named(UTM), points("EPSG:3857")[1] | named("EPSG:3857")
    for file in (
        geojson(tmp_path / "a.json", points(WGS84, 12.5, None)),
        geojson(tmp_path / "b.json", points("EPSG:3857"), **named("EPSG:3857")),
        geojson(tmp_path / "c.json", mixed),
        bare,
    ):
        assert lf.read_problem(file, lf.Steiner()).points == pytest.approx(ENDS, abs=1e-3)


def test_names_in_a_shapefile(tmp_path):
    names = ["Heizwerk Süd", "Große Straße"]
    file = write(tmp_path / "a.shp", ENDS, name=names, heat_deman=[1, -1], heat_dem_1=[2, -2])
    file.with_suffix(".cpg").unlink()
    assert lf.read_problem(file, ROOT, mass="heat_dem_1").names == names
    with pytest.raises(lf.InputError, match="any of heat_deman, heat_dem_1"):
        lf.read_problem(file, ROOT, mass="heat_demand_2040")
    table = file.with_suffix(".dbf")
    table.write_bytes(table.read_bytes().replace("Süd".encode(), "Süd ".encode("cp1252")))
    problem = lf.read_problem(file, ROOT, mass="heat_deman")
    assert (problem.names, "Windows-1252" in problem.notes[0]) == (names, True)
    with pytest.raises(lf.InputError, match="no column is called 'population_2040'"):
        file = write(tmp_path / "a.gpkg", ENDS, population=[1, -1])
        lf.read_problem(file, ROOT, mass="population_2040")


@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
def test_paths_that_look_like_addresses(tmp_path, suffix):
    write(tmp_path / f"a.{suffix}", ENDS, mass=[1, -1])
    (folder := tmp_path / "new! (v1;2)").mkdir()
    for part in tmp_path.glob("a.*"):
        part.rename(folder / f"b;c!{part.suffix}")
    assert lf.read_problem(folder / f"b;c!.{suffix}", ROOT).points.tolist() == ENDS.tolist()


def test_odd_layers_do_not_block_the_others(site):
    write(site, ENDS, layer="old")
    write(site, placed(POND), layer="roofs")
    with closing(sqlite3.connect(site)) as base:
        base.executescript(
            "DROP TABLE old; CREATE VIEW old AS SELECT * FROM sites; UPDATE gpkg_geometry_columns "
            "SET geometry_type_name = 'TIN' WHERE table_name = 'roofs'"
        )
    assert lf.read_problem(site, ROOT).points.tolist() == ENDS.tolist()


def test_other_formats_are_named(tmp_path):
    (esri := tmp_path / "a.json").write_text(
        '{"geometryType": "esriGeometryPoint", "features": []}'
    )
    files = {
        "KMZ": zipped(tmp_path / "a.kmz", {"doc.kml": ""}),
        "geodatabase": zipped(tmp_path / "a.zip", {"a.gdb/a00000001.gdbtable": ""}),
        "Esri JSON": esri,
    }
    for name, file in files.items():
        with pytest.raises(lf.InputError, match=f"{name} is not read: export .* GeoJSON"):
            lf.read_problem(file, ROOT)


def test_a_guessed_datum_is_named_and_a_known_one_keeps_lengths():
    bessel = "+proj=tmerc +lon_0=9 +x_0=3500000 +ellps=bessel"
    place = np.array([(3_500_000.0, 5_700_000)])
    assert "hundreds of metres" in reference.datum_notes(bessel, place)[0]
    for known in ("EPSG:31467", f"{bessel} +towgs84=598,73,418", "+proj=utm +zone=32 +ellps=GRS80"):
        assert not reference.datum_notes(known, place)
    # The operations from this datum change along these lines, with a jump of a metre or more.
    line = np.column_stack([np.full(20_000, 3_570_000), 5_690_000 + 8 * np.arange(20_000)])
    assert reference.length_error("EPSG:31467", line) < 1e-4


@pytest.mark.parametrize(
    "crs",
    [
        "+proj=utm +zone=32 +ellps=bessel +nadgrids=shift.gsb",
        "+proj=utm +zone=32 +ellps=bessel +nadgrids=@null,shift.gsb",
        "+proj=utm +zone=32 +datum=WGS84 +geoidgrids=heights.gtx",
        "+init=definitions:1",
        'GEOGCS["a",DATUM["b",SPHEROID["c",6378137,298],EXTENSION["PROJ4_GRIDS","shift.gsb"]]]',
        "file:///definitions",
    ],
)
def test_a_system_may_name_no_file(crs):
    with pytest.raises(lf.InputError, match="names a grid file or a URL"):
        lf.Problem.steiner(ENDS, crs=crs)


def test_usual_names_pass_and_the_network_stays_off(monkeypatch):
    calls = []
    monkeypatch.setattr(pyproj.network, "is_network_enabled", lambda: True)
    monkeypatch.setattr(pyproj.network, "set_network_enabled", calls.append)
    reference.system.cache_clear()
    for crs in ("+proj=merc +a=6378137 +nadgrids=@null", "urn:ogc:def:crs:EPSG::25832"):
        assert not reference.is_geographic(crs)
    assert calls == [False, False]


def test_a_lone_surrogate_in_a_name_is_replaced():
    assert lf.Problem.steiner(ENDS, names=["\ud800a", "b"]).names == ["\ufffda", "b"]
