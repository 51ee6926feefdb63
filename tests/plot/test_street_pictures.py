"""The picture and the tables of a network along streets tell its parts apart."""

import csv

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image, ImageColor
from pyogrio import raw

import liftedfem as lf
from liftedfem import plot
from liftedfem.network.validation import checked
from liftedfem.plot import renderer, style
from liftedfem.plot.gallery import draw_all


@pytest.fixture
def result():
    """A kept pipe, a replaced one and a service line. A third street and a house go without."""
    streets = {"points": [(0, 0), (400, 0), (800, 0), (800, 300)], "ids": ["a", "b", "c"]}
    streets |= {"edges": [(0, 1), (1, 2), (2, 3)], "existing": [(0, 9), (1, 1)]}
    problem = lf.Problem(
        [(0, 0, 9)],
        [(800, -100, 2), (800, 0, 4), (800, 300, 1)],
        lf.Catalogue([7, 2], [300_000, 181_720], ["large", "$small$"]),
        streets=streets,
        revenues=[None, None, 5],
        crs="EPSG:2263",
        attributes={"id": [1, 2, 3, None], "Type": ["=A1", 2, None, None], "fid": [7, 7, 7, 7]},
    )
    network = checked(problem, [*problem.points, (400, 0)], [(0, 4, 6), (4, 2, 6), (2, 1, 2)])
    proven = {"lower_bound": 0.0, "bound_method": "transport", "status": "stalled"}
    return lf.Result(problem=problem, network=network, cost=network.cost(problem.cost), **proven)


def test_the_picture_has_a_legend_a_scale_and_plain_numbers(result):
    ax = result.plot(Figure().subplots())
    assert ax.get_title().startswith("cost 138,172,000,")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        *("source", "sink, served", "not served", "street", "$small$", "large"),
        *("existing, kept", "existing, replaced"),
    ]
    (bar,) = ax.artists
    assert (bar.txt_label.get_text(), ax.get_xlabel()) == ("200 US ft", "x (US ft, EPSG:2263)")
    assert bar.size_bar.get_children()[0].get_width() == 200


def test_the_png_shows_the_kept_pipe_and_the_idle_street_to_scale(result, tmp_path):
    result.save(tmp_path)
    pixels = np.asarray(Image.open(tmp_path / "network.png").convert("RGB"))
    pixels = pixels[:, : pixels.shape[1] * 8 // 10]
    kept, street = (
        (pixels == ImageColor.getrgb(c)).all(axis=2) for c in (style.KEPT, style.STREET)
    )
    assert kept.sum(axis=1).max() / street.sum(axis=0).max() == pytest.approx(4 / 3, rel=0.05)


def test_the_tables_keep_every_attribute(result, tmp_path):
    result.save(tmp_path, plot=False)

    def columns(name, *wanted):
        rows = csv.DictReader((tmp_path / f"network{name}.csv").read_text().splitlines())
        return [tuple(row[key] for key in wanted) for row in rows]

    assert columns("", "street", "along", "state", "size", "to_id") == [
        ("a", "street", "kept", "", ""),
        ("b", "street", "replaced", "large", "3"),
        ("", "service line", "new", "$small$", "2"),
    ]
    assert columns("-quantities", "size", "length", "cost") == [
        ("$small$", "100.0", "18172000.0"),
        ("large", "400.0", "120000000.0"),
        ("existing", "400.0", "0.0"),
    ]
    terminals = columns("-terminals", "type", "input_Type", "served", "revenue")
    assert terminals[::3] == [("source", "'=A1", "", ""), ("sink", "", "False", "5.0")]
    about, _, _, values = raw.read(tmp_path / "network.gpkg", layer="terminals")
    assert dict(zip(about["fields"], values, strict=True))["input_fid"].tolist() == [7] * 4


def test_the_views_work_or_refuse(tmp_path):
    try:
        renderer.require_renderer()
    except plot.NoRenderer as cause:
        pytest.skip(str(cause))
    result = lf.solve(lf.examples.town(houses=20))
    plotter = plot.view_flux(result, off_screen=True)
    assert plotter.meshes[0]["mass across a cell"].max() == pytest.approx(
        result.problem.total_mass, rel=0.01
    )
    plotter.close()
    result.save(tmp_path, plot=False)
    assert len(list(draw_all(result, tmp_path, print))) == 5
    with pytest.raises(lf.InputError, match="no lifted solution"):
        plot.view_image(result)
