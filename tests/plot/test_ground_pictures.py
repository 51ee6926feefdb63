"""The ground is where it belongs in the pictures."""

import numpy as np
import pytest
import shapely
from matplotlib.figure import Figure
from PIL import Image

import liftedfem as lf
from liftedfem import plot
from liftedfem.plot import ground, pixels, renderer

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


def check_patches(image):
    """The three colours lie side by side, and the far obstacle has not shrunk them."""
    colours = np.round(255 * np.array([ground.OBSTACLE, ground.DEAR, ground.CHEAP]))
    image = image[: len(image) * 8 // 10, :, None, :3]
    found = [
        np.nonzero(x)[1] for x in (np.abs(image - colours).max(axis=3) <= 1).transpose(2, 0, 1)
    ]
    assert len(found[0]) > 5000
    assert [len(x) / len(found[0]) for x in found] == pytest.approx([1, 4, 1], rel=0.08)
    left, middle, right = map(np.median, found)
    assert middle - left == pytest.approx(right - middle, rel=0.03)
    assert left < right


def test_the_png_shows_obstacles_and_weights(result, tmp_path):
    result.save(tmp_path)
    check_patches(np.asarray(Image.open(tmp_path / "network.png")))


def viewed(result):
    try:
        renderer.require_renderer()
    except plot.NoRenderer as cause:
        pytest.skip(str(cause))
    return plot.view_network(result, off_screen=True)


def test_so_does_a_view(result):
    plotter = viewed(result)
    check_patches(plotter.screenshot())
    plotter.close()


@pytest.mark.parametrize("dent", [1, 2])
def test_a_domain_is_filled_once(dent):
    domain = [(0, 0), (2, 0), (2, 2), (1, dent), (0, 2)]
    picture = ground.backdrop(lf.Problem.steiner([(0, 0), (2, 0)], domain=domain).ground)
    assert shapely.area(shapely.polygons(picture.triangles)).sum() == pytest.approx(2 + dent)


@pytest.fixture
def on_raster():
    """An image with a dear north-west, no data in the south-east and an obstacle in the middle."""
    values = np.ones((4, 6))
    values[0, :2], values[3, 5] = 4, np.nan
    weight, obstacle = (values, (10, 24), (1, -1)), SQUARE + np.r_[12.5, 21.5]
    problem = lf.Problem.steiner([(10, 20), (16, 24)], weight=weight, obstacles=[obstacle])
    points = np.vstack([problem.points, [(14, 20)]])
    network = lf.Network(points, np.array([(0, 2), (2, 1)]), np.ones(2))
    proven = {"lower_bound": 1.5, "bound_method": "transport", "status": "stalled"}
    return lf.Result(problem=problem, network=network, cost=9.0, **proven)


def check_raster(image, width):
    """The dear pixels are above and left of the forbidden ground, and about as large.

    Only that share of the width is looked at, which leaves out the colour bar.
    """
    colours = np.round(255 * np.array([pixels.shades()(1.0)[:3], ground.OBSTACLE]))
    near = np.abs(image[:, : int(width * image.shape[1]), None, :3] - colours).max(axis=3) <= 2
    dear, forbidden = (np.argwhere(near[..., k]) for k in range(2))
    side = (len(dear) / 2) ** 0.5
    assert len(forbidden) == pytest.approx(len(dear), rel=0.1)
    assert forbidden.mean(axis=0) - dear.mean(axis=0) == pytest.approx(
        side * np.array([2.25, 3.25]), rel=0.1
    )


def test_the_png_shows_a_raster_with_a_colour_bar(on_raster, tmp_path):
    on_raster.save(tmp_path)
    check_raster(np.asarray(Image.open(tmp_path / "network.png")), 0.83)
    (image,) = on_raster.plot(Figure().subplots()).images
    assert image.colorbar.get_ticks()[[0, -1]] == pytest.approx([1, 4])


def test_a_view_shows_it_too(on_raster):
    plotter = viewed(on_raster)
    assert "weight" in plotter.scalar_bars
    check_raster(plotter.screenshot(), 0.89)
    plotter.close()
