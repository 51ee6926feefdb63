"""A folder of format 4 with a raster, which is never rewritten, and all that starts from one."""

import json
import math
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
from commands import SOLVER, command, stored

import liftedfem as lf
from liftedfem.model.statement import fingerprint
from liftedfem.verify import verify

RASTER = Path(__file__).parent / "fixtures" / "raster"
OPTIMUM = 2 * (math.hypot(15, 15) + math.hypot(25, 15)) + 0.5 * 10
"""Over the two pixels without data, along the cheap one above them."""


def problem(cheap=0.5):
    values = np.full((3, 6), 2.0)
    values[:, 2] = cheap, np.nan, np.nan
    raster = {"values": values, "origin": (65848.6175, 30), "pixel_size": (10, -10)}
    return lf.Problem([(65853.6175, 5, 1)], [(65903.6175, 5, 1)], lf.Branched(0.5), weight=raster)


def test_it_verifies_without_the_solver():
    run = command("verify", RASTER, without=(*SOLVER, "rasterio", "shapely", "matplotlib"))
    assert run.returncode == 0, run.stderr
    assert "a raster" in run.stdout


def test_it_loads_whole_and_can_be_pickled_and_saved_again(tmp_path):
    result = pickle.loads(pickle.dumps(lf.load(RASTER)))
    assert fingerprint(result.problem) == fingerprint(problem()) != fingerprint(problem(0.6))
    assert result.network.cost(result.problem.cost) == pytest.approx(OPTIMUM)
    assert OPTIMUM >= result.certificate.bound(result.problem) >= result.lower_bound > 0.9 * OPTIMUM
    result.save(tmp_path, plot=False)
    assert stored(tmp_path)["format"] == 4
    assert verify(tmp_path).problem == verify(RASTER).problem


def test_a_changed_or_damaged_raster_is_not_loaded(tmp_path):
    folder = shutil.copytree(RASTER, tmp_path / "result")
    np.savez(folder / "raster.npz", format=4, values=problem(0.6).weight["values"])
    with pytest.raises(lf.InputError, match=r"raster\.npz has changed"):
        lf.load(folder)
    (folder / "raster.npz").write_bytes((RASTER / "raster.npz").read_bytes()[:100])
    with pytest.raises(lf.InputError, match=r"raster\.npz is damaged"):
        lf.load(folder)


def test_its_problem_is_a_problem_file_beside_the_raster(tmp_path):
    shutil.copy(RASTER / "raster.npz", tmp_path)
    (tmp_path / "problem.json").write_text(json.dumps(stored(RASTER)["problem"]))
    assert fingerprint(lf.read_problem(tmp_path / "problem.json")) == fingerprint(problem())


def test_a_folder_keeps_nothing_that_was_for_another_raster(tmp_path):
    folder = shutil.copytree(RASTER, tmp_path / "result")
    result = lf.solve(problem(0.1), gap=0.5, checkpoint=folder)
    result.save(folder, plot=False)
    assert verify(folder).upper_bound == pytest.approx(OPTIMUM - 4)
    with pytest.raises(lf.InputError, match="another problem"):
        lf.solve(problem(), gap=0.5, checkpoint=folder, resume=True)
    assert lf.solve(problem(0.1), gap=0.5, checkpoint=folder, resume=True).cost == result.cost
    lf.load(RASTER.with_name("ground")).save(folder, plot=False)
    assert not (folder / "raster.npz").exists()


def test_a_design_is_priced_by_its_pixels():
    site = problem()
    points = np.vstack([site.points, site.points + np.array([0, 20])])
    result = lf.certify(site, points, [(0, 2, 1), (2, 3, 1), (3, 1, 1)], gap=0.6)
    assert result.cost == pytest.approx(2 * (20 + 40 + 20) + 0.5 * 10)
    with pytest.raises(lf.InputError, match="or the raster's data"):
        lf.certify(site, site.points, [(0, 1, 1)])


def test_a_sweep_and_the_gradient_count_the_weights():
    site = problem()
    site = site.with_points(site.sources * (1, 1, 4), site.sinks * (1, 1, 4))
    results = lf.sweep(site, [lf.Branched(0.5), lf.Branched(1)], gap=0.5)
    assert [result.cost for result in results] == pytest.approx([2 * OPTIMUM, 4 * OPTIMUM])
    assert results[0].gradient()[0, :2] == pytest.approx([-2 * 2 / 2**0.5] * 2, rel=1e-4)


def test_the_command_takes_a_geotiff_and_a_start(tmp_path):
    values = problem().weight["values"][::-1]
    place = {"transform": rasterio.Affine(10, 0, 65848.6175, 0, -10, 30), "crs": "EPSG:3653"}
    with rasterio.open(
        tmp_path / "cost.tif", "w", "GTiff", 6, 3, 1, dtype="float32", **place
    ) as file:
        file.write(values, 1)
    (tmp_path / "ends.csv").write_text("x,y,mass\n65853.6175,5,1\n65903.6175,5,-1\n")
    inputs = [tmp_path / "ends.csv", "--weights", tmp_path / "cost.tif", "--start", RASTER]
    run = command(
        "solve", *inputs, "--cost", "steiner", "--gap", 0.5, "--out", tmp_path, "--no-plot"
    )
    assert run.returncode == 0, run.stderr
    assert verify(tmp_path).upper_bound == pytest.approx(OPTIMUM)


def test_capacities_a_catalogue_revenues_and_polygons_go_with_a_raster(tmp_path):
    values = np.ones((4, 8))
    values[:, :2] = 5
    site = lf.Problem(
        [(1, 1, 5), (7, 1, 5)],
        [(3, 1, 2), (7, 3.5, 1)],
        lf.Catalogue([1, 3], [1, 1.5]),
        revenues=[None, 0.5],
        weight=(values, (0, 0), 1),
        domain=[(0, 0.5), (9, 0.5), (9, 4), (0, 4)],
        obstacles=[[(4, 0), (6, 0), (5, 2)]],
    )
    result = lf.solve(site, gap=0.1)
    assert (result.status, result.supplied.tolist()) == ("gap_reached", [0, 2])
    result.save(tmp_path, plot=False)
    assert verify(tmp_path).upper_bound == pytest.approx(1.5 * 2 * math.hypot(2, 1) + 0.5)
