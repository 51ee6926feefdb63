from pathlib import Path

import numpy as np
import pytest
from commands import command
from matplotlib.figure import Figure
from PIL import Image, ImageColor
from samples import SINKS, SOURCES, junction

import liftedfem as lf
from liftedfem import plot
from liftedfem.plot import renderer, style

VIEWS = ["view-network.png", "view-image.png", "view-surface.png", "view-tightness.png"]


@pytest.fixture(scope="module")
def solved():
    return lf.solve(lf.Problem(SOURCES, SINKS, lf.Branched(0.5)), gap=1e-3, resolution=32)


@pytest.fixture
def drawing():
    try:
        renderer.require_renderer()
    except plot.NoRenderer as cause:
        pytest.skip(str(cause))


def painted(path, colour):
    """The rows and the columns of the pixels of one colour, above the legend."""
    pixels = np.asarray(Image.open(path).convert("RGB"))
    return np.nonzero((pixels[: 9 * len(pixels) // 10] == ImageColor.getrgb(colour)).all(axis=2))


def test_the_png_has_equal_axes_and_widths_by_mass(tmp_path):
    junction().save(tmp_path)
    source, sinks, edges = (
        painted(tmp_path / "network.png", c) for c in (style.SOURCE, style.SINK, style.EDGE)
    )
    middle, height = source[1].mean(), sinks[0].mean() - source[0].mean()
    assert sinks[1].mean() == pytest.approx(middle, abs=1)
    assert 2 * np.abs(sinks[1] - middle).mean() == pytest.approx(height, rel=0.01)
    # A row cuts the trunk of mass 1 once, or both arms of mass 1/2 at 45 degrees.
    trunk, arms = (np.sum(edges[0] == round(source[0].mean() + k * height)) for k in (0.25, 0.75))
    assert arms / trunk == pytest.approx(2, rel=0.15)


def test_the_charts_show_the_results_numbers():
    result = junction(names=["well", "$west", "east"])
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert "cost 1.5, proven gap 25.5 %" in plot.network(result, left).get_title()
    assert left.get_aspect() == 1
    edges = left.collections[-1]
    np.testing.assert_equal(edges.get_segments(), list(result.network.points[result.network.edges]))
    assert (edges.get_linewidths() / edges.get_linewidths()[0]) ** 2 == pytest.approx([1, 0.5, 0.5])
    upper, lower = (line.get_ydata()[-1] for line in plot.bounds(result, right).lines)
    assert (lower, upper) == (result.lower_bound, result.cost)
    figure.draw_without_rendering()


def test_the_surface_is_the_graph_of_the_image(solved, drawing):
    """Its three terraces lie half a unit of mass apart, and the network runs between them."""
    plotter = plot.view_surface(solved, grid=False, off_screen=True)
    (surface,) = plotter.meshes
    plotter.close()
    assert np.ptp(surface["s"]) == pytest.approx(1, abs=1e-3)
    walls = surface.points[np.abs(np.abs(surface["s"] - surface["s"].min() - 0.5) - 0.25) < 0.15]
    x, y = walls[:, 0] - 0.5, walls[:, 1] - 0.5
    assert np.quantile(np.abs(np.abs(x) + np.minimum(y, 0)), 0.9) < 0.08


def test_the_prism_file_holds_the_lifted_solution(solved, tmp_path):
    import pyvista

    solved.save(tmp_path, plot=False)
    grid = pyvista.read(tmp_path / "lifted.vtkhdf")
    volumes = grid.compute_cell_sizes()["Volume"]
    assert (volumes.min() > 0, volumes.sum()) == (True, pytest.approx(0.5))
    # By symmetry, the image's mean is half of the mass.
    assert grid.integrate_data()["v"][0] == pytest.approx(0.25, rel=0.02)
    assert grid["phi"].shape == (grid.n_points, 2)


def test_the_command_draws_every_picture_on_two_ranks(solved, drawing, tmp_path):
    solved.save(tmp_path, plot=False)
    run = command("plot", tmp_path, ranks=2)
    assert (run.returncode, run.stderr) == (0, "")
    for name in ["network.png", "bounds.png", *VIEWS]:
        pixels = np.asarray(Image.open(tmp_path / name).convert("L"))
        assert (pixels < 250).mean() > 0.02, name


def test_without_pyvista_the_plane_pictures_still_appear(solved, tmp_path):
    solved.save(tmp_path, plot=False)
    run = command("plot", tmp_path, without=("pyvista",))
    assert (run.returncode, "pip install pyvista" in run.stderr) == (0, True)
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["bounds.png", "network.png"]


def test_a_renderer_that_crashes_gives_a_message(monkeypatch):
    monkeypatch.setattr(renderer, "_TRIAL", "import os; os.kill(os.getpid(), 9)")
    monkeypatch.setattr(renderer, "_working_window", renderer._working_window.__wrapped__)
    with pytest.raises(plot.NoRenderer, match="libegl1"):
        plot.view_network(junction())


def test_the_commodity_views_show_the_certificates_fields(drawing, solved):
    result = lf.load(Path(__file__).parents[1] / "fixtures" / "commodities")
    plotter = plot.view_potential(result, 3, off_screen=True)
    shown = plotter.meshes[0]["cost per unit of mass"]
    assert np.array_equal(shown, result.certificate.potential(3))
    plotter.close()
    plotter = plot.view_flux(result, off_screen=True)
    crossing = plotter.meshes[0]["mass across a cell"]
    assert 0.3 < crossing.max() / result.network.masses.max() < 1.5
    plotter.close()
    with pytest.raises(lf.InputError, match="no commodity certificate"):
        plot.view_flux(solved)
