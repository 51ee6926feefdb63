"""The table of networks along streets, beside the usual mixed-integer model."""

FIXED_CHARGE = 30_000
"""With τ(m) = m + this, a trench costs as much as 30 MW of capacity, as in district heating."""
PIPES = [(35, 700), (100, 780), (350, 900), (1100, 1100), (3100, 1350), (6500, 1800)]
PIPES += [(11_500, 2000), (23_000, 2650), (45_000, 3350), (97_000, 4500)]
GAP, SECONDS = 1e-3, 30


def towns(this):
    """Generated towns, to a gap of 0.1 % within 30 s, without imports and output"""
    yield "houses", "cost", "seconds", "gap", "HiGHS: seconds", "gap", "its excess cost"
    for houses in (200, 1000):
        for sized, label in enumerate(("Fixed charge and linear", f"{len(PIPES)} sizes")):
            ours, theirs = (
                this.job("town", houses, sized, solver, GAP, SECONDS)
                for solver in ("liftedfem", "HiGHS")
            )
            excess = f"{100 * (theirs['cost'] / ours['cost'] - 1):.2f} %"
            excess = "no network" if theirs["gap"] == 1 else excess
            yield f"{houses:,}", label, *_figures(ours), *_figures(theirs), excess


def _figures(run):
    percent = float(f"{100 * run['gap']:.2g}")
    return f"{run['seconds']:.1f}", f"{percent:g} %"
