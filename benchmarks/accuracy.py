"""Time against accuracy on the 4-to-4 problem."""

import math

from matplotlib.figure import Figure

OPTIMUM = 0.8 * math.sqrt(2)

AUTHORS = {"5/3": (28, 1.10947), "6/4": (130, 1.13064), "7/5": (498, 1.13611)}
"""Seconds and dual value of the authors' adaptive runs. See docs/reference/performance.md."""


def draw(this, path):
    """Measure, and write the picture."""
    proofs = [this.demo(f"four-to-four --gap {gap}") for gap in (1e-2, 1e-3, 1e-4, 1e-5)]
    lifts = {2**k: this.job("adaptive", "four-to-four", 2**k) for k in (4, 6, 8, 10)}
    series = {
        "liftedfem, whole process: proven gap": (
            {" " * k: (run["whole"], run["gap"]) for k, run in enumerate(proofs)},
            {"marker": "o", "color": "#0072B2"},
        ),
        "liftedfem, lifted solve: error of the energy, by resolution": (
            {n: (run["seconds"], _error(run["energy"])) for n, run in lifts.items()},
            {"marker": "s", "color": "#009E73", "linestyle": "--"},
        ),
        "authors' program: error of the energy, by x/s level": (
            {name: (seconds, _error(dual)) for name, (seconds, dual) in AUTHORS.items()},
            {"marker": "^", "color": "#D55E00", "linestyle": ":"},
        ),
    }
    figure = Figure(figsize=(7, 5), layout="constrained")
    ax = figure.subplots()
    for label, (points, look) in series.items():
        ax.loglog(*zip(*points.values(), strict=True), label=label, **look)
        for name, point in points.items():
            ax.annotate(name, point, xytext=(0, -15), textcoords="offset points", ha="center")
    ax.set(
        xlabel="CPU seconds" if this.cpu else "seconds on one core",
        ylabel="relative to the optimum",
        title="4-to-4, α = 0.5",
    )
    ax.margins(0.08)
    ax.grid(alpha=0.3)
    figure.legend(loc="outside lower center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def _error(energy):
    return abs(energy / OPTIMUM - 1)
