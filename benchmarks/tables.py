"""The benchmark's tables. Each function yields a header, and then its rows as they are measured."""

import subprocess
import tempfile

from benchmarks.processes import demo, job

HEADLINE = "four-to-four --resolution 128 --gap 1e-3"
COSTS = ("branched:0.5", "branched:0.8", "urban:5,0.05")
STAGES = ("lifted", "network", "certificate")
TEN_MINUTES = 600


def _run_row(label, run):
    stages = (f"{run['seconds'][stage]:.2f}" for stage in STAGES)
    return label, f"{run['wall']:.2f}", *stages, f"{run['peak']:.0f}", f"{100 * run['gap']:.2g} %"


def runs():
    """Whole processes, with the network, the certificate and all files"""
    yield "`liftedfem demo`", "seconds", *STAGES, "MB", "proven gap"
    with tempfile.TemporaryDirectory() as cache:
        first = demo(HEADLINE, NUMBA_CACHE_DIR=cache, XDG_CACHE_HOME=cache)
    yield _run_row("the next row's first run, which compiles", first)
    yield _run_row(f"`{HEADLINE}`", demo(HEADLINE, repeats=5))
    for options in (
        "four-to-four --gap 1e-5",
        "four-to-four --resolution 1024",
        "sixteen-to-sixteen --resolution 128",
        *(f"sixteen-to-sixteen --gap 3e-3 --cost {cost}" for cost in COSTS),
        *(f"wheel --cost {cost}" for cost in COSTS),
        "diffuse",
    ):
        yield _run_row(f"`{options}`", demo(options))


def grids():
    """The paper's table: 4-to-4 on uniform and on adaptive grids, to a discrete gap of 0.2 %"""
    yield "x/s", "grid", "prisms", "nodes", "energy", "seconds", "MB"

    def row(level, kind, run):
        counts = (f"{run[count]:,}" for count in ("prisms", "nodes"))
        figures = f"{run['energy']:.5f}", f"{run['seconds']:.2f}", f"{run['peak']:.0f}"
        return f"{level}/{level - 2}", kind, *counts, *figures

    for level in range(4, 11):
        yield row(level, "adaptive", job("adaptive", "four-to-four", 2**level))
    for level in range(4, 11):
        try:
            run = job("uniform", level, level - 2, 2e-3, timeout=TEN_MINUTES)
        except subprocess.TimeoutExpired:
            yield f"{level}/{level - 2}", "uniform", "", "", "", f"over {TEN_MINUTES}", ""
            return
        yield row(level, "uniform", run)
        # The next grid has eight times the unknowns, and needs no fewer steps.
        if 8 * run["seconds"] > TEN_MINUTES:
            return


def conic():
    """The same discrete problem, uniform 5/3, for Clarabel"""
    yield "tolerance", "liftedfem's energy", "seconds", "Clarabel's energy", "seconds"
    # The first is the authors' own discrete gap on this grid.
    for tolerance in (0.0157, 2e-3, 1e-4):
        pair = job("uniform", 5, 3, tolerance), job("conic", 5, 3, tolerance)
        cells = ((f"{run['energy']:.5f}", f"{run['seconds']:.3f}") for run in pair)
        yield f"{tolerance:g}", *sum(cells, ())


def partitions():
    """Local s-partitions against full ones"""
    yield "example", "resolution", "unknowns", "of the full", "energy", "with the full"
    for name, resolution in (("sixteen-to-sixteen", 128), ("diffuse", 64)):
        local, full = (job("adaptive", name, resolution, flag) for flag in (True, False))
        share = f"{100 * local['unknowns'] / full['unknowns']:.0f} %"
        energies = (f"{run['energy']:.5f}" for run in (local, full))
        yield name, resolution, f"{local['unknowns']:,}", share, *energies


def ranks():
    """One rank and two: `liftedfem demo sixteen-to-sixteen`"""
    yield "resolution", "ranks", "seconds", *STAGES, "MB above the imports", "above a tiny run"
    for resolution in (256, 512):
        for count in (1, 2):
            bare = job("imports", ranks=count), demo("one-to-two --resolution 8", ranks=count)
            run = demo(f"sixteen-to-sixteen --resolution {resolution}", repeats=3, ranks=count)
            above = (f"{run['peak'] - base['peak']:.0f}" for base in bare)
            yield resolution, *_run_row(count, run)[:-2], *above


def growth():
    """One iteration on full columns, beside the time that moving its data from memory takes"""
    yield (
        "layers",
        "unknowns",
        "ms",
        "ns per unknown",
        "ms at full bandwidth",
        "MB above the imports",
    )
    rate, bare = job("bandwidth")["rate"], job("imports")["peak"]
    sizes = [(side, 4) for side in (72, 230, 729)] + [(113, 2**k) for k in range(2, 7)]
    for side, layers in sizes:
        run = job("iteration", side, layers)
        yield (
            layers,
            f"{run['unknowns']:,}",
            f"{1e3 * run['seconds']:.2f}",
            f"{1e9 * run['seconds'] / run['unknowns']:.0f}",
            f"{1e3 * run['bytes'] / rate:.2f} ({rate / 1e9:.0f} GB/s)",
            f"{run['peak'] - bare:.0f}",
        )


TABLES = {table.__name__: table for table in (runs, grids, conic, partitions, ranks, growth)}
