"""The tables of the lifted solve alone. Each yields a header, and then its rows."""


def grids(this):
    """The paper's table: 4-to-4 on uniform and on adaptive grids, to a discrete gap of 0.2 %"""
    yield "x/s", "grid", "layers", "prisms", "nodes", "energy", "seconds", "MB"

    def row(level, kind, run):
        counts = (f"{run[count]:,}" for count in ("layers", "prisms", "nodes"))
        figures = f"{run['energy']:.5f}", f"{run['seconds']:.2f}", f"{run['peak']:.0f}"
        return f"{level}/{level - 2}", kind, *counts, *figures

    for level in range(4, 11):
        yield row(level, "adaptive", this.job("papers_adaptive", level))

    for level in range(4, 8):
        yield row(level, "uniform", this.job("uniform", level, level - 2, 2e-3))


def conic(this):
    """The same discrete problem, uniform 5/3, for Clarabel"""
    yield "tolerance", "liftedfem's energy", "seconds", "Clarabel's energy", "seconds"
    # The first is the authors' own discrete gap on this grid.
    for tolerance in (0.0157, 2e-3, 1e-4):
        pair = this.job("uniform", 5, 3, tolerance), this.job("conic", 5, 3, tolerance)
        cells = ((f"{run['energy']:.5f}", f"{run['seconds']:.3f}") for run in pair)
        yield f"{tolerance:g}", *sum(cells, ())


def partitions(this):
    """Local s-partitions against full ones"""
    yield "example", "resolution", "unknowns", "of the full", "energy", "with the full"
    for name, resolution in (("sixteen-to-sixteen", 128), ("diffuse", 64)):
        local, full = (this.job("adaptive", name, resolution, flag) for flag in (True, False))
        share = f"{100 * local['unknowns'] / full['unknowns']:.0f} %"
        energies = (f"{run['energy']:.5f}" for run in (local, full))
        yield name, resolution, f"{local['unknowns']:,}", share, *energies


def growth(this):
    """One step on full columns, beside the time that moving its data from memory takes"""
    rate, bare = this.job("bandwidth")["rate"], this.job("imports")["peak"]
    titles = "ns per unknown", "bytes per unknown", f"over the time at {rate / 1e9:.0f} GB/s"
    yield "layers", "unknowns", "ms", *titles, "MB above the imports"
    for side, layers in [*((113, 2**k) for k in range(2, 7)), (230, 4), (729, 4)]:
        run = this.job("iteration", side, layers)
        seconds, unknowns = run["seconds"], run["unknowns"]
        yield (
            layers,
            f"{unknowns:,}",
            f"{1e3 * seconds:.2f}",
            f"{1e9 * seconds / unknowns:.0f}",
            f"{run['bytes'] / unknowns:.0f}",
            f"{seconds * rate / run['bytes']:.1f}",
            f"{run['peak'] - bare:.0f}",
        )
