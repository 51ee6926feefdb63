"""Columns and rows that change what a table's numbers mean: none is ignored, and none invented."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
from site_files import UTM, WGS84, moved, workbook, write, zipped

import liftedfem as lf

ROOT = lf.Branched(0.5)
EARTH = pyproj.Geod(ellps="WGS84")
ENDS = np.array([(-(58 + 22 / 60 + 30 / 3600), -(34 + 36 / 60)), (-58.4, -(34 + 35.5 / 60))])


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return lf.read_problem(tmp_path / "a.csv", ROOT, **options)

    return read


@pytest.fixture
def sinks(tmp_path):
    """The masses of the sinks in a text or a workbook, and the notes."""

    def sinks(content):
        (tmp_path / "source.csv").write_text("x,y\n0,0")
        if isinstance(file := content, str):
            (file := tmp_path / "sinks.txt").write_text(content)
        problem = lf.read_problem(cost=ROOT, sources=tmp_path / "source.csv", sinks=file)
        return problem.sinks[:, 2].tolist(), " ".join(problem.notes)

    return sinks


def assert_places(problem, degrees):
    assert moved(problem.points, problem.crs, WGS84) == pytest.approx(np.array(degrees), abs=1e-7)


def with_masses(header, first, second):
    return f"{header};mass\n{first};1\n{second};-1"


@pytest.mark.parametrize(
    "table",
    [
        ("lat;lon", "34°36'S;58°22'30\"W", "34°35'30\"S;58°24'W"),
        ("lat;lon", "S 34° 36′;W 58° 22′ 30″", "S 34° 35,5′;W 58° 24′"),
        ("lat;lon", "-34 36 0;-58 22 30", "-34:35:30;-58:24:00"),
        ("lat_dms;lon_dms", "34d36m0sS;58d22m30sW", "34d35m30s south;58.4 West"),
        ("y;x", "34.6°S;58.375°W", "-34°35.5';-58.4°"),
        (
            "lat_deg;lat_min;lat_sec;lon_deg;lon_min;lon_sec",
            "-34;36;;-58;22;30",
            "-34;35;30;-58;24;0",
        ),
        ("lat_d;lat_m;lat_s;lon_d;lon_m;lon_s", "-34;36;0;-58;22;30", "-34;35;30;-58;24;0"),
        ("LatDeg;LatMin;NS;LonDeg;LonMin;EW", "34;36;S;58;22,5;W", "34;35,5;S;58;24;W"),
        ("lat (deg);lat (min);lon (deg);lon (min)", "-34;36;-58;22.5", "-34;35.5;-58;24"),
        ("lat;min;dir;lon;min;dir", "34;36;S;58;22.5;W", "34;35.5;S;58;24;W"),
        ("hemisphere;lon;lat", "SW;58.375;34.6", "SW;58.4;34.59166667"),
        ("lon;lat;lat_ref;lon_ref", "58.375;34.600;S;W", "58.400;34.59166667;S;W"),
        ("lon;lat;lat_min;roof", "-58.375;-34.6;30;N", "-58.4;-34.59166667;30;N"),
    ],
)
def test_degrees_minutes_and_seconds(read, tmp_path, table):
    assert_places(read(with_masses(*table)), ENDS)
    frame = pd.read_csv(tmp_path / "a.csv", sep=";", dtype=str).assign(mass=1)
    assert_places(lf.Problem(frame[:1], frame[1:], ROOT), ENDS)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (("lat;lon", "34°61'S;58°W", "34°S;58°W"), "line 2: lat .* not degrees, minutes"),
        (("lat;lon", "58°W;34°S", "58°W;35°S"), "hemisphere is unclear"),
        (("lat;lon", "-34°N;58°W", "34°S;58°W"), "hemisphere is unclear"),
        (("lat;lon", "34°N;8°O", "34°N;9°O"), "hemisphere is unclear"),
        (("lat (DMS);lon (DMS)", "34.3600;58.2230", "34.3530;58.2400"), "decimal degrees"),
        (("lat;perc;lon;perc2", "34;36;58;22", "35;5;58;24"), "may be their minutes"),
        (("zone;x;y", "32;707977;5698551", "33;292023;5698551"), "hemisphere is unclear"),
        (("zone;x;y", "32U;707977;5698551", ";292023;5698551"), "line 3: zone is ''"),
        (("x;y;epsg", "707977;5698551;32632", "292023;5698551;"), "line 3 names no reference"),
        (("x;y;unit", "0;0;MW", "1;0;kW"), "differ in their unit"),
        (("lon;lat", "10.7;59.9", "0;0"), r"line 3 is at \(0, 0\)"),
        (("lon;lat", "170;-40", "0;0"), r"line 3 is at \(0, 0\)"),
    ],
)
def test_doubtful_places_are_refused(read, table, cause):
    with pytest.raises(lf.InputError, match=cause):
        read(with_masses(*table))


@pytest.mark.parametrize(
    ("column", "cells", "codes"),
    [
        ("zone", ("32U", "33U"), (32632, 32633)),
        ("UTM Zone", ("32 north", "33N"), (32632, 32633)),
        ("zone", ("19H", "20 S"), (32719, 32720)),
        ("zone;hemisphere", ("19;S", "20;South"), (32719, 32720)),
        ("zone;band", ("32;U", "32;U"), (32632, 32632)),
        ("EPSG", ("25832", "EPSG:25833"), (25832, 25833)),
    ],
)
def test_a_system_for_each_row(read, column, cells, codes):
    places = [(707_977, 5_898_551), (292_023, 5_898_551)]
    rows = (f"{cell};{x};{y}" for cell, (x, y) in zip(cells, places, strict=True))
    degrees = [moved([p], f"EPSG:{code}", WGS84)[0] for p, code in zip(places, codes, strict=True)]
    assert_places(read(with_masses(f"{column};easting;northing", *rows)), degrees)


def test_zones_of_two_files_and_of_a_tariff(read, tmp_path):
    tariff = read(with_masses("zone;x;y", "1;500000;5700000", "2;500300;5700400"))
    assert (tariff.crs, tariff.attributes) == (None, {"zone": [1, 2]})
    datum = read(with_masses("zone;x;y", "32U;5e5;57e5", "32U;5e5;58e5"), crs="EPSG:25832")
    assert datum.crs == "EPSG:25832"
    source, sink = ({"zone": [z], "x": [x], "y": [57e5]} for z, x in ((32, 7e5), (33, 3e5)))
    with pytest.raises(lf.InputError, match="sinks is in UTM zone 33"):
        lf.Problem(source, sink | {"mass": [1]}, ROOT)


@pytest.mark.parametrize(
    ("system", "kept"), [("EPSG:3857", False), (WGS84, False), ("EPSG:4087", False), (UTM, True)]
)
def test_x_and_y_count_only_if_they_keep_lengths(read, system, kept):
    degrees = [(10.7013, 59.9001), (10.7214, 59.9002)]
    plane = moved(degrees, WGS84, system)
    rows = (";".join(map(str, [*p, *d])) for p, d in zip(plane, degrees, strict=True))
    table = with_masses("X;Y;lon;lat", *rows)
    problem = read(table)
    length = np.linalg.norm(np.diff(problem.points, axis=0))
    assert length == pytest.approx(EARTH.inv(*degrees[0], *degrees[1])[2], rel=1e-3)
    assert (problem.crs is None, "places from 'X'" in problem.notes[-1]) == (kept, kept)
    assert read(table, crs="none").points == pytest.approx(plane)


def test_a_prj_beside_a_table(read, tmp_path):
    table = with_masses("X;Y", *(f"{x};{y}" for x, y in ENDS))
    assert "pass --crs EPSG:4326" in read(table).notes[0]
    (tmp_path / "a.prj").write_text(pyproj.CRS(WGS84).to_wkt("WKT1_ESRI"))
    assert_places(read(table), ENDS)
    assert "Ignored the system" in read("x,y,mass\n0,0,1\n500,500,-1").notes[0]


def test_odd_places(read):
    table = "lon,lat,mass\n10.70,59.9,2\n10.72,59.9,-1\n10.71,59.91,-1\n"
    assert read(table + "0,0,0").points == pytest.approx(read(table).points)
    swapped = read(table.replace(",2", ",3") + "15.7,59.9,-1")
    assert "line 5: it lies 279 km" in swapped.notes[1]
    plane = read("x,y,mass\n500000,5700000,2\n500100,5700000,-1\n0,0,-1")
    assert "line 4: it is at (0, 0)" in plane.notes[0]
    rows = [(0, 0, 0), (151.2, -33.9, 1)]
    assert lf.Problem([(151.3, -33.9, 1)], rows, ROOT, crs=WGS84).crs == "EPSG:32756"


@pytest.mark.parametrize(
    "table",
    [
        'WKT,mass\n"POINT (0 0)",1\n"POINT Z (30 40 2)",-1',
        "Sites\n\nmass;outline\n1;point(0 0)\n-1;POLYGON ((20 30, 40 30, 40 50, 20 50, 20 30))",
        "WKT,mass\n,[kW]\nPOINT (0 0),1\nPOINT (30 40),-1",
        "x,y,mass,geometry\n0,0,1,POINT (1 1)\n30,40,-1,POINT (2 2)",
    ],
)
def test_well_known_text(read, table):
    assert read(table).points.tolist() == [[0, 0], [30, 40]]


def test_well_known_text_with_a_system_or_a_fault(read, tmp_path):
    rows = [f"SRID=4326;POINT({x} {y})" for x, y in ENDS]
    book = workbook(tmp_path / "a.xlsx", a=[["Sites"], ["geom"], *([row] for row in rows)])
    assert_places(lf.read_problem(book, lf.Steiner()), ENDS)
    with pytest.raises(lf.InputError, match=r"line 3: 'POINT \(1\)' is not a geometry"):
        read("geom,mass\nPOINT (0 0),1\nPOINT (1),-1")
    rows = [["name", "WKT"], ["a", "lost"], ["b", "POINT (0 0)"], ["c", "POINT (1 0)"]]
    (text := tmp_path / "b.csv").write_text("\n".join(map(",".join, rows)))
    for file in (text, workbook(tmp_path / "b.xlsx", a=rows)):
        with pytest.raises(lf.InputError, match="2: 'lost' is not a geometry"):
            lf.read_problem(file, lf.Steiner())


@pytest.mark.parametrize(
    ("rows", "masses"),
    [
        ("a,1,0,5\nb,2,0,4\nTotal,1.5,0,9", [5, 4]),
        ("Summe,7,7,9\na,1,0,5\nb,2,0,4", [5, 4]),
        (
            "a,1,0,5\nb,2,0,4\nNorth total,1,1,9\nc,3,0,2\nSubtotal south,3,1,2\nTotal,,,11",
            [5, 4, 2],
        ),
        ("a,1,0,5\nb,2,0,4\nAverage,1.5,0,4.5", [5, 4]),
        ("a,1,0,1\nb,2,0,1\nc,3,0,1\nTotal filling station,9,9,2", [1, 1, 1, 2]),
        ("a,1,0,5\n# 7 Mill Lane,2,0,4\n# surveyed in May, 2020", [5, 4]),
    ],
)
def test_totals_and_comments_are_no_sinks(sinks, tmp_path, rows, masses):
    table = "name,x,y,mass\n" + rows
    book = workbook(tmp_path / "a.xlsx", a=[row.split(",") for row in table.split("\n")])
    for content in (table, table.replace(",", "\t"), book):
        assert sinks(content)[0] == masses


def test_rows_that_may_be_totals_or_comments_are_named(sinks):
    assert "Check line 5" in sinks("name,x,y,mass\na,1,0,5\nb,2,0,4\nc,6,3,1\nΣ,3,1,10")[1]
    assert "such as line 3" in sinks("x,y,mass\n1,0,5\n# 2,0,4")[1]


def test_a_point_that_may_separate_thousands(sinks, tmp_path):
    book = workbook(tmp_path / "a.xlsx", a=[["x", "y", "mass"], [1.5, 0, 900], [2, 0, "1.600"]])
    layer = write(tmp_path / "a.gpkg", np.eye(2), mass=["900", "1.600"])
    for content in (
        "x\ty\tmass\n1\t0\t900\n2\t0\t1.600",
        "x y mass\n1 0 2.500\n2 0 1.600",
        book,
        layer,
    ):
        with pytest.raises(lf.InputError, match="ambiguous"):
            sinks(content)
    for text in ("x,y,mass\n1,0,9\n2,0,1.600", "x y mass\n1.5 0 9\n2 0 1.600"):
        assert sinks(text)[0] == [9, 1.6]
    assert sinks("x y mass\n1.250 3.125 9\n2.500 1.750 2")[0] == [9, 2]


def rewritten(file, *changes):
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for old, new in changes:
        assert any(old in data for data in members.values())
        members = {name: data.replace(old, new) for name, data in members.items()}
    return zipped(file, members)


def test_formulas_need_their_saved_values(sinks, tmp_path):
    rows = [["x", "y", "mass", "remark"], [1, 0, 4, "=C2"], ["=A2+1", "=B2", "=C2"]]
    file = workbook(tmp_path / "a.xlsx", a=rows)
    for saved in (b"<v></v>", b"<v>0</v>"):
        with pytest.raises(lf.InputError, match=r"row 3: x is '=A2\+1', a formula without"):
            sinks(rewritten(workbook(file, a=rows), (b"<v />", saved)))
    assert sinks(rewritten(workbook(file, a=rows), (b"<v />", b"<v>3</v>")))[0] == [4, 3]


def test_merged_cells(read, tmp_path):
    def merged(*ranges):
        book = openpyxl.Workbook()
        rows = [["type", "Position", None, "mass"], [None, "x", "y", "kW"], ["source", 0, 0, 3]]
        for row in [*rows, ["sink", 1, 5, 1], [None, 2, None, 2]]:
            book.active.append(row)
        for cells in ("A1:A2", "B1:C1", "A4:A5", "C4:C5", *ranges):
            book.active.merge_cells(cells)
        book.save(tmp_path / "a.xlsx")
        return lf.read_problem(tmp_path / "a.xlsx", ROOT)

    assert merged().sinks.tolist() == [[1, 5, 1], [2, 5, 2]]
    with pytest.raises(lf.InputError, match=r"row 5: mass .* merged"):
        merged("D4:D5")
    assert read("name,Position,,mass\n,x,y,\na,0,0,1\nb,1,0,-1").names == ["a", "b"]


def test_strict_and_zip64_workbooks(sinks, tmp_path, monkeypatch):
    file = workbook(tmp_path / "a.xlsx", a=[["x", "y", "mass"], [1, 0, 4]])
    usual, strict = b"schemas.openxmlformats.org/%s/2006/%s", b"purl.oclc.org/ooxml/%s/%s"
    parts = (b"spreadsheetml", b"main"), (b"officeDocument", b"relationships")
    monkeypatch.setattr(zipfile, "ZIP_FILECOUNT_LIMIT", 1)
    data = rewritten(file, *((usual % part, strict % part) for part in parts)).read_bytes()
    file.write_bytes(data[:-14] + b"\xff" * 12 + data[-2:])
    assert sinks(file)[0] == [4]


def test_a_size_without_numbers_is_no_row_of_units(tmp_path):
    (file := tmp_path / "a.csv").write_text("name,capacity,price\n,kW,EUR/m\nDN25,34,718")
    assert lf.read_catalogue(file).names[0] == "DN25"
    file.write_text("name,capacity,price\nDN20,n/a,n/a\nDN25,34,718")
    with pytest.raises(lf.InputError, match="line 2: capacity is 'n/a'"):
        lf.read_catalogue(file)


def test_a_total_is_no_size_and_streets_may_be_text(read, tmp_path):
    (file := tmp_path / "b.csv").write_text("name,capacity,price\na,9,7\nb,16,8\nTotal,25,15")
    assert list(lf.read_catalogue(file).names) == ["a", "b"]
    file.write_text("weight;WKT\n1,5;LINESTRING (0 0, 30 40)")
    assert read("x,y,mass\n0,0,1\n30,40,-1", streets=file).ground.charged.tolist() == [75]
