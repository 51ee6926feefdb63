"""Streets, existing pipes and price lists, from files and from Python's objects."""

import json

from mpi4py import MPI

import networkx
import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import LineString
from site_files import UTM, WGS84, moved, workbook, write

import liftedfem as lf
from liftedfem.io.reading.designs import read_drawing

ROOT = lf.Branched(0.5)
ORIGIN = np.array([500_000.0, 5_500_000.0])
CROSS = [[(0, 0), (200, 0)], [(100, -100), (100, 100)]]


def lines(rows):
    return [LineString(ORIGIN + row) for row in rows]


def site(path, streets, crs=UTM, house=(100, 100), **fields):
    """A plant at the origin, one house, and streets."""
    write(path, [ORIGIN], crs, "plant", id=["P"])
    write(path, [ORIGIN + house], crs, "buildings", id=["H7"], mass=[4.0])
    return write(path, streets, crs, "streets", **fields)


def way(problem):
    """The charge for the cheapest way from the plant to the house, by networkx."""
    ground, graph = problem.ground, networkx.MultiGraph()
    graph.add_weighted_edges_from(zip(*ground.edges.T.tolist(), ground.charged, strict=True))
    return networkx.shortest_path_length(graph, *ground.nodes.tolist(), weight="weight")


@pytest.mark.parametrize("crs", [UTM, WGS84, "EPSG:3857"])
def test_one_file_holds_the_whole_site_in_any_system(tmp_path, crs):
    path = site(tmp_path / "a.gpkg", lines(CROSS), crs, id=["main", "side"], weight=[1.0, 3.0])
    problem = lf.read_problem(path, ROOT)
    assert way(problem) == pytest.approx(100 + 300, rel=1e-5)
    assert set(problem.ground.ids) == {"main", "side"}
    assert any("Crossings without a common vertex: 1" in note for note in problem.notes)
    assert lf.read_problem(path, ROOT, streets="none").ground.plan is None


@pytest.mark.parametrize(
    "marks",
    [
        {"bridge": ["no", "yes"]},
        {"tunnel": [False, True]},
        {"LAYER": [0, -1]},
        {"other_tags": ['"lanes"=>"2"', '"lit"=>"no","bridge"=>"viaduct"']},
    ],
)
def test_a_house_on_a_bridge_is_named_in_its_own_coordinates(tmp_path, marks):
    path = site(tmp_path / "a.gpkg", lines(CROSS), WGS84, **marks)
    longitude = moved([ORIGIN + 100], UTM, WGS84)[0, 0]
    with pytest.raises(lf.InputError, match=rf"reaches the sink H7 at \({str(longitude)[:9]}"):
        lf.read_problem(path, ROOT)


def test_a_raw_export_keeps_only_its_roads(tmp_path):
    def feature(shape, **tags):
        shape = shapely.transform(shape, lambda xy: moved(xy + ORIGIN, UTM, WGS84))
        return {"type": "Feature", "geometry": shape.__geo_interface__, "properties": tags}

    features = [
        feature(shapely.MultiLineString(CROSS), highway="residential", **{"@id": "way/1"}),
        feature(LineString([(0, 0), (100, 100)]), waterway="stream", **{"@id": "way/2"}),
        feature(shapely.Point(5, 5), highway="bus_stop"),
        feature(shapely.box(0, 0, 9, 9), building="yes"),
        {"type": "Feature", "geometry": None, "properties": {}},
    ]
    (path := tmp_path / "osm.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    problem = lf.read_problem(site(tmp_path / "a.gpkg", lines(CROSS)), ROOT, streets=path)
    assert way(problem) == pytest.approx(200, rel=1e-6)
    assert set(problem.ground.ids) - {None} == {"way/1"}
    assert "no lines: 3." in (notes := " ".join(problem.notes)) and "no roads: 1." in notes


def test_the_tolerance_decides_whether_a_gap_closes(tmp_path):
    path = site(tmp_path / "a.gpkg", lines([CROSS[0], [(100, 3), (100, 100)]]))
    assert way(lf.read_problem(path, ROOT, tolerance=3.5)) == pytest.approx(200)
    with pytest.raises(lf.InputError, match="no street from a source reaches"):
        lf.read_problem(path, ROOT)


@pytest.mark.parametrize(
    ("streets", "fields", "message"),
    [
        (
            lines(CROSS),
            {"id": ["a", "b"], "weight": [1, -2]},
            r"\(id b\).*500100.*positive, not -2",
        ),
        ([shapely.box(*ORIGIN, *ORIGIN + 1)], {}, "no lines: only Polygon"),
        (lines([[(0, 0), (0, 0)]]), {}, "no line has a length"),
        (lines(np.add(CROSS, 50_000)), {}, "away from all the terminals"),
    ],
)
def test_bad_streets_are_named(tmp_path, streets, fields, message):
    path = write(tmp_path / "b.gpkg", streets, **fields)
    with pytest.raises(lf.InputError, match=message):
        lf.read_problem(site(tmp_path / "a.gpkg", lines(CROSS)), ROOT, streets=path)


def test_existing_pipes_lie_on_streets_or_become_edges(tmp_path):
    drawn = [
        [(0, 0.4), (150, -0.3)],
        [(40, 0), (20, 0)],
        [(150, -0.3), (150, 30)],
        [(0, 60), (9, 60)],
    ]
    pipes = write(tmp_path / "b.gpkg", lines(drawn), capacity=[5, 9, 2, 2], id=[*"abcd"])
    problem = lf.read_problem(site(tmp_path / "a.gpkg", lines(CROSS)), ROOT, existing=pipes)
    ground = problem.ground
    lengths = [ground.charged[ground.existing == capacity].sum() for capacity in (5, 9, 2)]
    assert lengths == pytest.approx([130, 20, 30], abs=0.01)
    assert set(ground.ids[ground.existing == 2]) == {"existing c"}
    assert any("meet no street" in note and "line d" in note for note in problem.notes)
    with pytest.raises(lf.InputError, match="attribute 'capacity'"):
        lf.read_problem(
            tmp_path / "a.gpkg", ROOT, existing=write(tmp_path / "c.gpkg", lines(drawn))
        )


def between(streets, **options):
    return lf.Problem([(0, 0, 4)], [(100, 100, 4)], ROOT, streets=streets, **options)


def test_lines_from_python():
    shapes = [LineString(row) for row in CROSS]
    for given in (shapes, iter(shapes), shapely.force_3d(shapely.multilinestrings(shapes), 7)):
        assert way(between(given)) == 200
    frame = pd.DataFrame({"geometry": shapes, "id": ["a", "b"], "weight": [2, None]})
    old = pd.DataFrame({"geometry": shapes[1:], "capacity": [5]})
    problem = between({"lines": frame, "existing": old, "tolerance": 0})
    assert (way(problem), set(problem.ground.ids[problem.ground.existing == 5])) == (300, {"b"})
    for bad in ([], 7, "streets.gpkg", [[0, 1]], {"lines": shapes, "snap": 1}):
        with pytest.raises(lf.InputError, match="streets"):
            between(bad)


def test_a_networkx_graph_is_taken_as_it_is():
    graph = networkx.MultiDiGraph()
    graph.add_nodes_from([("a", {"pos": (0, 0)}), ("b", {"x": 100, "y": 0})])
    bend = LineString([(100, 100), (150, 50), (100, 0)])
    graph.add_edges_from(
        [("a", "b"), ("b", "a"), ("b", (100, 100), {"geometry": bend, "length": 7})]
    )
    problem = between(graph)
    assert (way(problem), len(problem.ground.edges)) == (pytest.approx(107), 3)
    graph.add_node("c")
    with pytest.raises(lf.InputError, match="node 'c' has no position"):
        between(graph)


def test_a_mesh_of_intervals_is_the_same_on_all_ranks():
    import basix.ufl
    import ufl
    from dolfinx import mesh

    points = np.array([(0, 0), (50, 0), (100, 0), (100, 50), (100, 100)], float)
    cells, comm = np.array([(2, 3), (0, 1), (3, 4), (1, 2)]), MPI.COMM_WORLD
    element = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(2,)))
    mine = slice(None if comm.rank == 0 else 0)
    ground = between(mesh.create_mesh(comm, cells[mine], element, points[mine])).ground
    assert (ground.points.tolist(), ground.edges.tolist()) == (points.tolist(), cells.tolist())


def test_price_lists_in_every_form(tmp_path):
    wanted = lf.Catalogue([34, 1088.5], [718, 1090], ["DN25", "DN100"])
    rows = [["Name", "Capacity [kW]", "Price [€/m]"], ["DN25", 34, 718], ["DN100", 1088.5, 1090]]
    (text := tmp_path / "a.csv").write_text(
        "Prices of 2024\n" + "\n".join(";".join(map(str, row)) for row in rows).replace(".", ",")
    )
    book = workbook(tmp_path / "a.xlsx", notes=[["none"]], pipes=rows)
    for table in (text, book, pd.DataFrame(rows[1:], columns=rows[0])):
        assert lf.read_catalogue(table) == wanted
    assert lf.read_problem(site(tmp_path / "a.gpkg", lines(CROSS)), text).cost == wanted
    for content, message in (
        ("capacity,price\n1,2\n3,0\n", "line 3: the price must be positive"),
        ("capacity,price\n1,\n", "line 2: price is ''"),
        ("size,cost\n1,2\n", "capacity and price"),
    ):
        text.write_text(content)
        with pytest.raises(lf.InputError, match=message):
            lf.read_catalogue(text)


@pytest.mark.parametrize(("key", "length"), [("tunnel", 50), ("bridge", 50), ("LAYER", 5)])
def test_a_service_line_avoids_bridges_and_tunnels(tmp_path, key, length):
    rows = lines([[(0, 0), (200, 0)], [(100, 0), (100, 100)]])
    path = site(tmp_path / "a.gpkg", rows, house=(105, 50), **{key: [0, 1]})
    old = write(tmp_path / "old.gpkg", rows[:1], UTM, "old", capacity=[1.0])
    for problem in (lf.read_problem(path, ROOT), lf.read_problem(path, ROOT, existing=old)):
        assert way(problem) == pytest.approx(155)
        assert problem.ground.charged[-1] == pytest.approx(length)
        assert "closed" not in problem.ground.statement()["streets"]


def test_a_bridge_serves_where_there_is_no_other_street():
    graph = networkx.Graph([((0, 0), (100, 0), {"bridge": "yes"})])
    assert way(lf.Problem([(0, 0, 1)], [(50, 5, 1)], ROOT, streets=graph)) == 55
    graph.add_edge((0, 0), (0, 100))
    assert lf.Problem([(0, 0, 1)], [(50, 5, 1)], ROOT, streets=graph).ground.charged[-1] == 50
    assert way(lf.Problem([(0, 0, 1)], [(50, 0, 1)], ROOT, streets=graph)) == 50


def test_an_empty_weight_gets_a_note(tmp_path):
    path = site(tmp_path / "a.gpkg", lines(CROSS), id=["main", "side"], weight=[2.0, np.nan])
    problem = lf.read_problem(path, ROOT)
    assert way(problem) == pytest.approx(300)
    assert any("without a weight, which get 1: 1, such as line side" in n for n in problem.notes)


@pytest.mark.parametrize(
    "total", ["Total,,,,,200", "Sum,100,0,200,100,200", "Total length,,,,,200", ",,,,,200"]
)
def test_a_table_of_segments_may_end_in_a_total(tmp_path, total):
    (tmp_path / "a.csv").write_text("x,y,mass\n0,0,1\n100,100,-1\n")
    rows = f"id,x0,y0,x1,y1,length\na,0,0,100,0,100\nb,100,0,100,100,100\n{total}\n"
    (tmp_path / "b.csv").write_text(rows)
    problem = lf.read_problem(tmp_path / "a.csv", ROOT, streets=tmp_path / "b.csv")
    assert problem.ground.ids.tolist() == ["a", "b"]
    assert any(note.startswith("Skipped") for note in problem.notes)


def test_segments_keep_the_unit_of_their_headings(tmp_path):
    (tmp_path / "a.csv").write_text("x [km],y [km],mass\n0,0,1\n0.1,0,-1\n")
    (tmp_path / "b.csv").write_text("x0 [m],y0 [m],x1 [m],y1 [m]\n0,0,0,30\n0,30,100,30\n")
    assert way(lf.read_problem(tmp_path / "a.csv", ROOT, streets=tmp_path / "b.csv")) == 160
    drawing = read_drawing(lf.read_problem(tmp_path / "a.csv", ROOT), tmp_path / "b.csv")
    assert drawing.lines.lengths() == pytest.approx([0.03, 0.1])
