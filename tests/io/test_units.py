"""Units, column names, masses that are left out or rounded, heights, and labelled tables."""

import numpy as np
import pandas as pd
import pyproj
import pytest

import liftedfem as lf
from liftedfem.verify import verify

ROOT = lf.Branched(0.5)
EARTH = pyproj.Geod(ellps="WGS84")


@pytest.fixture
def read(tmp_path):
    def read(text, cost=ROOT, **options):
        (tmp_path / "sites.csv").write_text(text)
        return lf.read_problem(tmp_path / "sites.csv", cost, **options)

    return read


def distances(problem):
    return np.linalg.norm(problem.points[1:] - problem.points[0], axis=1)


def on_the_earth(degrees):
    (east, north), count = np.transpose(degrees), len(degrees) - 1
    return EARTH.inv([east[0]] * count, [north[0]] * count, east[1:], north[1:])[2]


@pytest.mark.parametrize(
    ("header", "point"),
    [
        ("x [km],y [m]", (3000, 4)),
        ("x_km,y_m", (3000, 4)),
        ("X in Kilometern,Y in Metern", (3000, 4)),
        ("x/mm,y/cm", (0.003, 0.04)),
        ("x (feet),y (Miles)", (0.9144, 6437.376)),
        ("x (km),y (km)", (3, 4)),
        ("Easting,Northing", (3, 4)),
        ("NORTHING (m),EASTING (m)", (4, 3)),
        ("POINT_X,POINT_Y", (3, 4)),
        ("x (north),y (east)", (4, 3)),
    ],
)
def test_names_and_units_of_coordinates(read, header, point):
    assert read(f"{header},mass\n0,0,1\n3,4,-1").points[1] == pytest.approx(point)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("x (rods),y (m),mass\n0,0,1\n3,4,-1", "'x \\(rods\\)' and 'y \\(m\\)'"),
        ("lon (°W),lat (°N),mass\n0,0,1\n3,4,-1", "°W"),
        ("lon,lat,mass\n0,0,1\n3,95,-1", "no longitude and latitude"),
        ("lon,lat,mass\n0,0,1\n170,0,-1", "so much of the Earth"),
        ("x,y,z,mass\n0,0,0,2\n1,0,5,-1\n1,0,-5,-1", "line 3 and line 4 differ only in .* z"),
        ("x,y,mass\n0,0,5\n1,0,-1", "total 5 .* total 1.*--supply capacity"),
        ("x,y,mass\n0,0,100\n1,0,-33.33\n2,0,-33.33\n3,0,-33.31", "must be equal"),
        ("x,y,mass\n0,0,100\n1,0,-33\n2,0,-33\n3,0,-33", "must be equal"),
        ("x,y,mass,type\n0,0,,source\n0,1,,source\n1,0,1,sink", "line 2.*--supply capacity"),
        ("x,y,mass,type\n0,0,1,source\n0,1,,sink\n1,0,1,sink", "line 3: the mass is empty"),
    ],
)
def test_refusals_name_the_cause(read, table, cause):
    with pytest.raises(lf.InputError, match=cause):
        read(table)


@pytest.mark.parametrize(
    ("header", "centre", "system"),
    [
        ("x (deg),y (deg)", (3, 60), "EPSG:32631"),
        ("x [°],y [°]", (-70.6, -33.4), "EPSG:32719"),
        ("Longitude,Latitude", (179.999, -16.8), "EPSG:32760"),
        ("lng,lat", (-179.99, 65), "EPSG:32601"),
        ("lon,lat", (36.8, -0.001), "EPSG:32637"),
        ("lon,lat", (20, 88), "+proj=stere"),
    ],
)
def test_longitudes_and_latitudes_keep_their_lengths(read, header, centre, system):
    degrees = np.add(centre, [(0, 0), (0.02, 0), (0, 0.02), (-0.03, 0.01)])
    degrees[:, 0] = (degrees[:, 0] + 180) % 360 - 180
    rows = (f"{x},{y},{m}" for (x, y), m in zip(degrees, (3, -1, -1, -1), strict=True))
    problem = read("\n".join([f"{header},mass", *rows]))
    assert distances(problem) == pytest.approx(on_the_earth(degrees), rel=1.1e-3)
    assert problem.crs.startswith(system)
    assert system in problem.notes[0]


def test_masses_by_name_left_out_or_rounded(read):
    table = "x,y,type,Heat (kW),mass\n0,0,source,,9\n1,0,sink,2,9\n0,1,sink,3.5,9"
    assert read(table, mass="heat").masses.tolist() == [5.5, -2, -3.5]
    with pytest.raises(lf.InputError, match="no column is called 'haet'"):
        read(table, mass="haet")
    rounded = read("x,y,mass\n0,1,100\n0,0,-33.33\n1,0,-33.33\n2,0,-33.33")
    assert rounded.masses == pytest.approx([100, *[-100 / 3] * 3], rel=1e-15)
    assert "99.99" in rounded.notes[0]
    assert read("x,y,mass\n0,0,5\n1,0,-1", supply="capacity").masses.tolist() == [5, -1]


def test_a_row_of_totals_is_no_sink(read):
    table = "name,x,y,type,mass\nplant,0,1,source,\na,1,2,sink,2\nb,3,2,sink,3\n"
    for last in ("Total,,,,5", "SUM:,4,5,sink,5", "Total,4,4,sink,5"):
        assert read(table + last).masses.tolist() == [5, -2, -3]
    assert read(table + "Total,4,4,sink,6").masses.tolist() == [11, -2, -3, -6]


def test_heights_are_ignored_aloud(read):
    problem = read("x,y,z,mass\n0,0,0,1\n3,4,12,-1")
    assert (distances(problem), "heights" in problem.notes[0]) == (5, True)
    sinks = pd.DataFrame({"x": [1, 2], "y": [0, 0], "z": [5, -5], "mass": [1, 1]})
    assert "heights" in lf.Problem((0, 0), sinks, ROOT).notes[-1]
    with pytest.raises(lf.InputError, match="sinks, row 2 differ only in their height"):
        lf.Problem((0, 0), sinks.assign(x=1), ROOT)


def test_a_lone_point_stays(read, tmp_path):
    lf.solve(read("name,x,y\nonly,3,4", lf.Steiner())).save(tmp_path / "out")
    result = lf.load(tmp_path / "out")
    assert (result.cost, result.network.points.tolist()) == (0, [[3, 4]])
    assert (result.problem.names, len(result.notes)) == (["only"], 1)
    assert verify(tmp_path / "out").upper_bound == 0


@pytest.mark.parametrize(
    "sinks",
    [
        pd.DataFrame({"y": [2, 4], "x": [1, 3], "mass": [1, 2]}),
        pd.DataFrame({"Name": ["a", "b"], "MASS": [1, 2], "Northing": [2, 4], "Easting": [1, 3]}),
        pd.DataFrame({"demand": [1, 2], "y_m": [2, 4], "x_m": [1, 3]}, index=[7, 5]),
        pd.DataFrame({"p": [1, 3], "q": [2, 4], "mass": [1, 2]}),
        pd.DataFrame([(1, 2, 1), (3, 4, 2)]),
        {"mass": [1, 2], "x": [1, 3], "y": [2, 4]},
        np.array([(2, 1, 1), (4, 3, 2)], [("y", float), ("x", float), ("mass", int)]),
    ],
)
def test_labelled_columns_are_read_by_label(sinks):
    for source in ((5, 6), [(5, 6, 3)], pd.DataFrame({"y": [6], "x": [5]})):
        problem = lf.Problem(source, sinks, ROOT)
        assert problem.sinks.tolist() == [[1, 2, 1], [3, 4, 2]]
        assert problem.sources.tolist() == [[5, 6, 3]]


@pytest.mark.parametrize(
    ("sinks", "cause"),
    [
        ({"lon": [1], "lat": [2], "mass": [1]}, "sources is m, which does not fit WGS 84"),
        ({"x": [1, 2], "y": [2, 2], "z": [1, 1]}, "no column in sinks is called 'mass'"),
        ({"x": [1, 2], "y": [2, 2], "heat": [1, 1], "cold": [1, 1]}, "there are x, y, heat, cold"),
        ({"x": [1, 2], "y": [2, None], "mass": [1, 1]}, "sinks, row 2: y is ''"),
        ({"mass": [1], "p": [2], "q": [1]}, "needs a column 'x'"),
    ],
)
def test_doubtful_labels_are_refused(sinks, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.Problem({"x (m)": [0], "y (m)": [0], "mass": [1]}, sinks, ROOT)


def test_longitudes_and_latitudes_in_python():
    degrees = np.array([(10, 60), (10.02, 60), (10, 60.02)])
    frame = pd.DataFrame({"lat": degrees[:, 1], "lon": degrees[:, 0]})
    square = np.add((10.005, 60.005), [(0, 0), (0.002, 0), (0.002, 0.001), (0, 0.001)])
    for problem in (
        lf.Problem.steiner(frame, obstacles=[square]),
        lf.Problem(frame[:1], frame[1:].assign(mass=1), ROOT, obstacles=[square]),
        lf.Problem.steiner(degrees, crs="EPSG:4326", obstacles=iter([square])),
    ):
        assert (problem.crs, "UTM zone 32N" in problem.notes[0]) == ("EPSG:32632", True)
        assert distances(problem) == pytest.approx(on_the_earth(degrees), rel=1e-3)
        assert np.ptp(problem.obstacles[0], axis=0) == pytest.approx(111.5, rel=0.02)


@pytest.mark.parametrize(
    ("sources", "sinks", "masses", "last"),
    [
        ("x [km],y [m],mass\n0,0,1", "x [km],y [m],mass\n3,4,1", [1, -1], (3000, 4)),
        ("x_km,y_km\n1,0", "x_m,y_m,mass\n3,4,2", [2, -2], (3, 4)),
        ("x,y,mass\n0,0,1", "x,y,mass\n1,0,.333\n2,0,.333\n3,0,.333", [1, *[-1 / 3] * 3], (3, 0)),
        ("name,x,y,a,b\nwell,0,0,7,8", "y,x,mass,name\n1,0,-2,\n2,0,-3,b", [5, -2, -3], (0, 2)),
        ("x,y,mass\n0,0,2\n0,1,3", "x,y\n5,5", [2, 3, -5], (5, 5)),
        ("x,y\n0,0", 'x,y,mass\n1,0,"0,5"\n2,0,"1,25"', [1.75, -0.5, -1.25], (2, 0)),
        ("x,y\n0,0", "name,x,y,mass\na,1,0,2\nb,2,0,3\nTotal,,,5", [5, -2, -3], (2, 0)),
        ("lon,lat\n9.01,0", "lon,lat,mass\n9,0,1", [1, -1], (500_000, 0)),
    ],
)
def test_a_file_and_a_data_frame_give_the_same_problem(tmp_path, sources, sinks, masses, last):
    files = {"sources": tmp_path / "a.csv", "sinks": tmp_path / "b.csv"}
    for file, text in zip(files.values(), (sources, sinks), strict=True):
        file.write_text(text)
    read = lf.read_problem(cost=ROOT, **files)
    built = lf.Problem(*map(pd.read_csv, files.values()), ROOT)
    assert (read.masses, read.points[-1]) == (pytest.approx(masses), pytest.approx(last, abs=1e-6))
    assert np.array_equal(built.points, read.points)
    assert (built.masses.tolist(), built.names) == (read.masses.tolist(), read.names)
    assert (built.crs, built.attributes) == (read.crs, read.attributes)


def test_polygons_and_lines_are_read_by_label():
    corners = pd.DataFrame({"y": [0, 0, 1, 1], "x": [0, 3, 3, 0]})
    small = corners / 4 + 0.25
    ground = {"obstacles": [small], "regions": [{"polygon": small + 0.5, "weight": 2}]}
    problem = lf.Problem.steiner([(0, 0), (3, 1)], domain=corners, **ground)
    assert problem.domain.max(axis=0).tolist() == [3, 1]
    assert problem.obstacles[0].max(axis=0).tolist() == [1, 0.5]
    assert problem.regions[0]["polygon"].max(axis=0).tolist() == [1.5, 1]
    assert problem.with_domain(2 * corners).domain.max(axis=0).tolist() == [6, 2]
    line = {"mass": [1], "x0": [0], "x1": [2], "y0": [1], "y1": [1]}
    mixed = lf.Problem({"y": [0], "x": [1], "mass": [1]}, [], ROOT, line_sinks=line)
    assert (mixed.sources.tolist(), mixed.line_sinks.tolist()) == ([[1, 0, 1]], [[0, 1, 2, 1, 1]])
