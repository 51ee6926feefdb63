"""Draw the guide's pictures from its own examples: ./run python tests/draw_guide.py [PAGE ...]"""

import contextlib
import io
import sys
import tempfile

from matplotlib.figure import Figure
from PIL import Image
from test_docs import GUIDE, ROOT, follow

import liftedfem as lf
from liftedfem import plot

COLOURS = 128
"""A palette makes the files several times smaller."""


def save(figure, name):
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=90)
    picture = Image.open(drawn).convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE)
    picture.save(ROOT / "docs" / "pictures" / f"{name}.png", optimize=True)


def panels(count, width=5.2, height=4.6):
    figure = Figure(figsize=(count * width, height), layout="constrained")
    return figure, figure.subplots(1, count)


def network(folder):
    figure, ax = panels(1)
    lf.load(folder).plot(ax)
    return figure


def first_network():
    problem = lf.load("first").problem
    costs = {
        "Steiner()": lf.Steiner(),
        "Branched(0.5)": lf.Branched(0.5),
        "Branched(0.9)": lf.Branched(0.9),
    }
    figure, axes = panels(len(costs), 2.8, 2.6)
    for ax, (title, cost) in zip(axes, costs.items(), strict=True):
        lf.solve(lf.Problem(problem.sources, problem.sinks, cost)).plot(ax).get_legend().remove()
        ax.set_title(title)
        ax.set_axis_off()
    save(figure, "costs")
    return network("first")


def show(ax, view, result):
    ax.imshow(view(result, off_screen=True, window_size=(800, 700)).screenshot())
    ax.set_axis_off()


def fenicsx():
    result = lf.load("lifted")
    figure, (left, right) = panels(2, 4.6, 4)
    show(left, plot.view_image, result)
    show(right, plot.view_surface, result)
    return figure


def large_runs():
    result = lf.load("village")
    figure, (left, right) = panels(2)
    plot.network(result, left)
    show(right, plot.view_tightness, result)
    return figure


def streets():
    figure, ax = panels(1, 7.6, 6)
    lf.load("profit").plot(ax)
    return figure


def real_ground():
    figure, ax = panels(1, 8, 5.2)
    lf.solve(lf.examples.pipeline(), gap=0.02).plot(ax)
    save(figure, "pipeline")
    return network("site")


FIGURES = {
    "first-network": first_network,
    "your-data": lambda: network("town"),
    "real-ground": real_ground,
    "streets": streets,
    "fenicsx": fenicsx,
    "large-runs": large_runs,
}

if __name__ == "__main__":
    pages = {page.stem: page for page in GUIDE}
    for name in sys.argv[1:] or FIGURES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            follow(pages[name])
            save(FIGURES[name](), name)
