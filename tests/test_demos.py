"""Each of the paper's experiments, at a small size."""

import math

import diffuse
import figures
import four_to_four_branched
import four_to_four_urban
import grids
import leaf
import numpy as np
import one_to_two
import pipeline
import plant
import pytest
import scattered
import sixteen_to_sixteen
import steiner
import terrain
import tie
import town
import wheel

import liftedfem as lf


@pytest.fixture
def folder(tmp_path):
    yield tmp_path
    (picture,) = tmp_path.glob("*.png")
    assert picture.stat().st_size > 10_000
    assert picture.with_suffix(".pdf").read_bytes().startswith(b"%PDF")


def proven(result, gap, energy):
    """The gap is proven, and the lifted energy is near the network's cost."""
    assert (result.status, result.bound_method) == ("gap_reached", "calibration")
    assert result.cost * (1 - gap) <= result.lower_bound <= result.upper_bound
    assert result.lifted.energy == pytest.approx(result.cost, rel=energy)


def test_one_to_two(folder):
    result = one_to_two.main(16, folder)
    proven(result, 1e-4, 0.01)
    assert result.cost == pytest.approx(1.5, rel=1e-10)
    assert result.network.points[3] == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    ("demo", "values", "straight"),
    [
        (four_to_four_branched, (0.95, 0.75, 0.4), 4 / 8**0.95),
        (four_to_four_urban, (0.005, 0.1, 0.4), 0.52),
    ],
)
def test_the_parameter_studies_meet_the_exact_curve(folder, demo, values, straight):
    results, exact = demo.main(32, folder, values)
    assert exact[0] == pytest.approx(straight)
    assert [result.cost for result in results] == pytest.approx(exact, rel=1e-6)
    assert [len(r.network.points) - len(r.network.edges) for r in results] == [4, 2, 1]
    for result in results:
        proven(result, 1e-3, 5e-3)


def test_the_adaptive_grid_gives_the_uniform_ones_energy_with_fewer_prisms(folder):
    uniform, adaptive = grids.main(5, folder)
    assert adaptive.energy == pytest.approx(uniform.energy, rel=2e-3)
    assert adaptive.grid_size()[0] < uniform.grid_size()[0] / 2


def test_sixteen_to_sixteen(folder):
    (result,) = sixteen_to_sixteen.main(32, folder, [lf.Branched(0.5)])
    proven(result, 0.01, 5e-3)
    assert result.network.masses.max() == 1


def test_the_wheel(folder):
    (result,) = wheel.main(32, folder, [lf.Branched(0.8)], spokes=8)
    proven(result, 0.01, 0.01)
    assert result.cost < 8 * 0.45 / 8**0.8
    assert np.ptp(result.lifted.image().x.array) == pytest.approx(1, abs=0.13)


def test_at_the_tie_v_mixes_two_networks_and_the_result_is_one_of_them(folder):
    result = tie.main(32, folder)
    proven(result, 1e-3, 5e-3)
    assert result.cost == pytest.approx(2, rel=1e-10)
    assert sorted(result.network.masses) in ([1, 1], [1, 1, 1, 1, 2])
    assert result.lifted.binary_fraction > 0.95
    assert "first mixed networks" in result.notes[0]


def test_the_diffuse_flux_forms_no_network(folder):
    result = diffuse.main(32, folder)
    proven(result, 0.01, 0.01)
    assert result.lower_bound <= 1 <= result.upper_bound
    assert result.lifted.energy == pytest.approx(1, rel=0.01)
    assert "quantisation" in result.notes[-1]
    flux = figures.on_cells(result.lifted.flux())[1][:, 0]
    assert np.quantile(np.linalg.norm(flux - (0, 1), axis=1), 0.8) < 0.25
    assert np.linalg.norm(flux, axis=1).max() < 3


def test_the_steiner_tree_branches_at_120_degrees(folder):
    result = steiner.main(32, folder)
    proven(result, 1e-3, 0.01)
    points, edges = result.network.points @ [1, 1j], result.network.edges
    assert len(points) > 7
    for branch in range(7, len(points)):
        others = edges[(edges == branch).any(axis=1)].sum(axis=1) - branch
        angles = np.sort(np.angle(points[others] - points[branch]))
        assert np.diff(angles) == pytest.approx([2 * math.pi / 3] * 2, abs=1e-6)


def test_scattered_houses_are_proven_by_commodities(folder):
    result = scattered.main(0.02, folder, sinks=30)
    assert (result.status, result.bound_kind, result.lifted) == ("gap_reached", "commodities", None)


def test_the_network_in_the_valley_touches_the_lake_and_takes_the_road(folder):
    result = terrain.main(0.02, folder)
    assert (result.status, result.bound_kind) == ("gap_reached", "commodities")
    network, (lake,) = result.network, result.problem.obstacles
    assert np.isin(lake @ [1, 1j], network.points @ [1, 1j]).any()
    assert network.lengths[network.weights < 0.61].sum() > 5


def test_the_pipeline_takes_the_road(folder):
    result = pipeline.main(0.05, folder, pixel_size=200)
    assert (result.status, result.bound_kind) == ("gap_reached", "commodities")
    assert result.network.lengths[result.network.weights < 0.8].sum() > 3000


def test_the_town_is_proven_along_its_streets_under_both_costs(folder):
    concave, sized = town.main(0.05, folder, houses=30)
    assert (concave.bound_kind, concave.gap <= 1e-3, sized.gap <= 0.05) == ("streets", True, True)
    assert sized.cost <= concave.network.cost(sized.problem.cost)


def test_the_leaf_has_a_midrib_and_equal_sinks(folder):
    result = leaf.main(0.03, folder, count=40)
    assert result.status == "gap_reached"
    sinks, network = result.problem.sinks, result.network
    assert np.ptp(sinks[:, 2]) < 1e-5 * sinks[0, 2]
    assert np.average(sinks[:, 1], weights=sinks[:, 2]) == pytest.approx(0, abs=1e-3)
    assert network.masses.max() > 0.5 * result.problem.total_mass


def test_the_plant_ends_where_no_step_lowers_the_cost(folder):
    first, last = plant.main(folder, houses=12)
    place = last.problem.sources[0, :2]
    least = last.cost + plant.rent(place)[0]
    assert least < 0.95 * first.cost
    for step in 0.05 * np.array([(1, 0), (0, 1), (-1, 0), (0, -1)]):
        moved = plant.solved(place + step, last.problem.sinks, last.network)
        assert moved.cost + plant.rent(place + step)[0] > least * (1 - 1e-4)
