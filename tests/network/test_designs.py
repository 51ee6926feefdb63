"""Drawn designs are priced as a person would price them, and the folder holds both networks."""

import csv
import json
import re

import numpy as np
import pytest
import shapely
from pyogrio import raw
from shapely import LineString

import liftedfem as lf
from liftedfem.cli import main
from liftedfem.io.reading.designs import read_drawing
from liftedfem.network.designs.tracing import traced
from liftedfem.runtime.control import Control
from liftedfem.verify import verify

PIPES = lf.Catalogue([2, 5], [10, 15], ["small", "large"])
RING = [(0, 0), (100, 0), (100, 60), (0, 60), (0, 0)]
HOUSES = [(100, -10, 2), (50, 70, 3)]
ROUND_ABOUT = [[(100, -10), (100, 60), (50, 60), (50, 70)], [(100, 0), (0, 0)]]


def block(cost=PIPES, streets=True, **options):
    """A plant on a corner of one block, and two houses 10 beside its streets."""
    options |= {"streets": [LineString(RING)]} if streets else {}
    return lf.Problem([(0, 0, 5)], HOUSES, cost, attributes={"id": ["P", "A", "B"]}, **options)


def priced(problem, rows, tolerance=1.0):
    drawing = read_drawing(problem, [*map(LineString, rows)], tolerance)
    design = traced(problem, drawing, Control())
    return design.network.cost(problem.cost), design.allowed, " ".join(design.notes)


@pytest.mark.parametrize("streets", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_directions_and_near_misses_do_not_matter(streets, seed):
    random = np.random.default_rng(seed)
    rows = [np.array(row, float)[:: random.choice([-1, 1])] for row in ROUND_ABOUT]
    for row in rows:
        row[[0, -1]] += random.uniform(-0.05, 0.05, (2, 2))
    cost, allowed, _ = priced(block(streets=streets), rows)
    assert (cost, allowed) == (
        pytest.approx(15 * 220 + 10 * 10, rel=1e-12 if streets else 1e-3),
        True,
    )


def test_a_loop_is_opened_where_that_is_cheapest():
    cost, _, notes = priced(block(), [RING, [(100, 0), (100, -10)], [(50, 70), (50, 60)]])
    assert cost == 10 * 110 + 15 * 120
    assert "carry nothing" in notes and "length of 110" in notes


def test_in_the_plane_pipes_lie_side_by_side_and_on_streets_they_do_not():
    small = lf.Catalogue([2], [10])
    assert priced(block(small, streets=False), ROUND_ABOUT)[0] == 30 * 100 + 20 * 120 + 10 * 10
    with pytest.raises(lf.InputError, match=r"bottleneck is street 1 of the design.*need 5"):
        priced(block(lf.Catalogue([4], [10])), ROUND_ABOUT)


def test_lines_that_cross_join_only_if_they_have_to():
    problem = lf.Problem([(0, 0, 2)], [(100, 0, 1), (50, -50, 1)], lf.Steiner())
    assert priced(problem, [[(0, 0), (100, 0)], [(50, 50), (50, -50)]])[0] == 150
    assert priced(problem, [[(0, 0), (100, 0)], [(0, 0), (0, 50), (50, 50), (50, -50)]])[0] == 300


def test_a_missed_sink_is_named_unless_it_may_be_left_out():
    rows = [[(0, 0), (100, 0), (100, -10)]]
    with pytest.raises(lf.InputError, match=r"does not reach the sink B at \(50, 70\).* 70 from"):
        priced(block(), rows)
    verdict = lf.certify(block(revenues=[None, 5000]), [*map(LineString, rows)]).comparison
    assert (verdict.design_cost, verdict.best_cost) == (1100 + 5000, pytest.approx(2900))


def test_a_line_may_pass_a_sink_that_does_not_pay():
    sinks, row = [(50, 0, 3), (100, 0, 2)], [(0, 0), (50, 0), (100, 0)]
    for revenue, cost in ((200, 1000), (300, 1250)):
        problem = lf.Problem([(0, 0, 5)], sinks, PIPES, revenues=[revenue, 1])
        assert priced(problem, [row])[0] == cost


def test_a_design_through_an_obstacle_is_not_covered():
    problem = block(streets=False, obstacles=[[(40, -5), (60, -5), (60, 5), (40, 5)]])
    cost, allowed, notes = priced(problem, ROUND_ABOUT)
    assert (cost, allowed, "cross forbidden ground" in notes) == (3400, False, True)


@pytest.mark.parametrize(
    ("rows", "cost", "stored"),
    [
        (ROUND_ABOUT, 3400, 3400),
        ([[(0, 0), (100, 0), (100, -10)], [(0, 0), (50, 70)]], 1100 + 15 * np.hypot(50, 70), 2900),
    ],
)
def test_the_folder_verifies_and_holds_both_networks(tmp_path, rows, cost, stored):
    result = lf.certify(block(), shapely.multilinestrings([*map(LineString, rows)]))
    result.save(tmp_path)
    verify(tmp_path)
    verdict = lf.load(tmp_path).comparison
    assert (result.cost, verdict.covered) == (pytest.approx(stored), cost == stored)
    assert (verdict.design_cost, verdict.saving) == pytest.approx((cost, cost - 2900))
    assert bool(re.search(r"line 1 at \(.*\), 86.02 long", str(result))) != verdict.covered
    for name, total in (("design", cost), ("best", 2900)):
        table = csv.DictReader((tmp_path / f"network-{name}.csv").read_text().splitlines())
        assert sum(float(row["cost"]) for row in table) == pytest.approx(total)


def test_from_a_planners_files_to_a_hand_over_and_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lf.examples.write_town(houses=40)
    site = ["town.gpkg", "--mass", "heat", "--cost", "pipes.csv", "--existing", "old-pipes.gpkg"]
    site += ["--revenue", "revenue", "--gap", "0.05", "--no-plot"]
    assert main(["solve", *site, "--start", "sketch.gpkg"]) == main(["verify", "out"]) == 0
    result = lf.load("out")

    def layer(path, name):
        about, _, shapes, columns = raw.read(path, layer=name)
        return dict(zip(about["fields"], columns, strict=True), shape=shapely.from_wkb(shapes))

    edges, streets = layer("out/network.gpkg", "edges"), layer("town.gpkg", "streets")
    along = edges["along"] == "street"
    named = dict(zip(streets["id"], streets["shape"], strict=True))
    corridors = shapely.buffer([named[name] for name in edges["street"][along]], 1e-6)
    assert shapely.contains(corridors, edges["shape"][along]).all()
    assert set(edges["street"][~along]) == {None} and (edges["mass"] <= edges["capacity"]).all()
    assert ((edges["state"] == "kept") == (edges["cost"] == 0)).all() and "kept" in edges["state"]
    bill = result.quantities()
    for size, length in zip(bill["size"], bill["length"], strict=True):
        chosen = edges["size"] == size.replace("existing", "")
        assert shapely.length(edges["shape"][chosen]).sum() == pytest.approx(length)
    assert bill["cost"].sum() == pytest.approx(result.cost)
    houses = layer("out/network.gpkg", "terminals")
    assert houses["id"][houses["served"] == 1].tolist() == sorted(
        set(edges["to_id"]) - {None}, key=lambda name: int(name[1:])
    )
    assert (houses["heat"][1:] == houses["mass"][1:]).all()

    for design in ("out/network.csv", "out/network.geojson", "out/network.gpkg"):
        assert main(["certify", *site, "--design", design, "--out", "again"]) == 0
        verdict = json.loads((tmp_path / "again" / "network-comparison.json").read_text())
        assert verdict["covered"] and verdict["design_cost"] == pytest.approx(result.upper_bound)
    assert main(["solve", *site, "--start", "out", "--out", "warm"]) == 0
    assert lf.load("warm").upper_bound <= result.upper_bound * (1 + 1e-12)


@pytest.mark.parametrize(("mass", "cost"), [(2, 10 * 100), (7, 15 * 100 + 10 * 120)])
def test_a_line_stands_for_all_streets_beneath_it(mass, cost):
    streets = {"points": [(0, 0), (100, 0)], "edges": [(0, 1, 120), (1, 0, 100)]}
    problem = lf.Problem([(0, 0, mass)], [(100, 0, mass)], PIPES, streets=streets)
    for line in ([(0, 0), (100, 0)], [(0, 0), (30, 0.1), (100, 0)]):
        assert priced(problem, [line]) == (pytest.approx(cost), True, "")
