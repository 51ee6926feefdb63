"""The ground is where it belongs in the pictures."""

import numpy as np
import pytest
import shapely
from PIL import Image

import liftedfem as lf
from liftedfem import plot
from liftedfem.plot import ground, renderer

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


@pytest.fixture
def result():
    """A straight edge above an obstacle, a dear region and a cheap one, of areas 1, 4 and 1."""
    regions = [{"polygon": 2 * SQUARE + (2, 0), "weight": 4}]
    regions += [{"polygon": SQUARE + np.r_[5, 0], "weight": 0.25}]
    obstacles = [SQUARE, SQUARE + 1000]
    problem = lf.Problem.steiner([(0, 3), (6, 3)], obstacles=obstacles, regions=regions)
    network = lf.Network(problem.points, np.array([(0, 1)]), np.ones(1))
    proven = {"lower_bound": 1.5, "bound_method": "transport", "status": "stalled"}
    return lf.Result(problem=problem, network=network, cost=6.0, **proven)


def check_patches(pixels):
    """The three colours lie side by side, and the far obstacle has not shrunk them."""
    colours = np.round(255 * np.array([ground.OBSTACLE, ground.DEAR, ground.CHEAP]))
    pixels = pixels[: len(pixels) * 8 // 10, :, None, :3]
    found = [
        np.nonzero(x)[1] for x in (np.abs(pixels - colours).max(axis=3) <= 1).transpose(2, 0, 1)
    ]
    assert len(found[0]) > 5000
    assert [len(x) / len(found[0]) for x in found] == pytest.approx([1, 4, 1], rel=0.08)
    left, middle, right = map(np.median, found)
    assert middle - left == pytest.approx(right - middle, rel=0.03)
    assert left < right


def test_the_png_shows_obstacles_and_weights(result, tmp_path):
    result.save(tmp_path)
    check_patches(np.asarray(Image.open(tmp_path / "network.png")))


def test_so_does_a_view(result):
    try:
        renderer.require_renderer()
    except plot.NoRenderer as cause:
        pytest.skip(str(cause))
    plotter = plot.view_network(result, off_screen=True)
    check_patches(plotter.screenshot())
    plotter.close()


@pytest.mark.parametrize("dent", [1, 2])
def test_a_domain_is_filled_once(dent):
    domain = [(0, 0), (2, 0), (2, 2), (1, dent), (0, 2)]
    picture = ground.backdrop(lf.Problem.steiner([(0, 0), (2, 0)], domain=domain).ground)
    assert shapely.area(shapely.polygons(picture.triangles)).sum() == pytest.approx(2 + dent)
