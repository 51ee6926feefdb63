"""The tables of whole processes. Each takes this checkout, and another to time beside it or None.

A table yields a header, and then its rows as they are measured.
"""

from functools import partial

from benchmarks import problems

HEADLINE = "four-to-four --resolution 128 --gap 1e-3"
COSTS = ("branched:0.5", "branched:0.8", "urban:5,0.05")
STAGES = ("lifted", "network", "certificate")
FEWEST_TURNS, MOST_TURNS, SECONDS = 2, 9, 30
"""A row is measured that often, and no longer than that once it has the fewest."""


def runs(this, other):
    """The demos, with the network, the certificate and all files"""
    yield _header("`liftedfem demo`", this, other)
    for options in (
        HEADLINE,
        "four-to-four --gap 1e-5",
        "four-to-four --resolution 1024",
        "sixteen-to-sixteen --resolution 128",
        "sixteen-to-sixteen --resolution 256",
        *(f"sixteen-to-sixteen --gap 3e-3 --cost {cost}" for cost in COSTS),
        *(f"wheel --cost {cost}" for cost in COSTS),
        "diffuse",
    ):
        yield _row(f"`{options}`", this, other, "demo", options)


def compiling(this, other):
    """A first run, with empty caches"""
    yield _header("`liftedfem demo`", this, other)
    yield _row(f"`{HEADLINE}`", this, other, "demo", HEADLINE, cold=True)


def generated(this, other):
    """Scattered, mixed and terrain problems, to the default gap of 1 %"""
    yield _header("problem", this, other)
    for label, document in {
        "100 scattered, Steiner": problems.scattered(100, problems.STEINER),
        "100 scattered, α = 0.5": problems.scattered(100),
        "4 sources and 5 sinks": problems.mixed(4, 5),
    }.items():
        yield _row(label, this, other, "solve", document)
    # Other checkouts need not know ground.
    blank = ("",) * (4 if other else 0)
    yield *_row("40 on terrain", this, None, "solve", problems.terrain(40)), *blank


def sizes(this, _):
    """Ten times the terminals, at α = 0.5 and to a gap of 2 %"""
    yield _header("terminals", this, None)
    for count in (100, 300, 1000):
        yield _row(f"{count:,}", this, None, "solve", problems.scattered(count), "--gap 0.02")


def large(this, _):
    """Single runs on many terminals, at α = 0.5, with the memory of the larger rank"""
    yield "terminals", "options", "ranks", "seconds", *STAGES, "MB", "proven gap"
    for count, options, ranks in (
        (5_000, "--gap 0.04", 1),
        (5_000, "--gap 0.04", 2),
        (10_000, "--gap 0.03", 2),
        (100_000, "--time-limit 900", 1),
    ):
        run = this.solve(problems.scattered(count), options, ranks=ranks)
        yield (
            f"{count:,}",
            f"`{options}`",
            ranks,
            f"{run['whole']:.0f}",
            *_stages(run),
            *_outcome(run),
        )


def ranks(this, _):
    """One rank and two, with the memory of the larger"""
    yield "problem", "ranks", "seconds", *STAGES, "MB", "speed-up"
    for label, method, given in (
        ("`sixteen-to-sixteen --resolution 256`", "demo", "sixteen-to-sixteen --resolution 256"),
        ("`sixteen-to-sixteen --resolution 512`", "demo", "sixteen-to-sixteen --resolution 512"),
        ("500 scattered, Steiner", "solve", problems.scattered(500, problems.STEINER)),
    ):
        one, two = _fastest(*(partial(getattr(this, method), given, ranks=n) for n in (1, 2)))
        for count, run in enumerate((one, two), 1):
            figures = f"{run['whole']:.2f}", *_stages(run), f"{run['peak']:.0f}"
            yield label, count, *figures, f"{one['whole'] / run['whole']:.2f}"


def _header(title, this, other):
    own = ("CPU seconds",) if this.cpu else ("seconds", *STAGES)
    beside = ("other: seconds", "MB", "proven gap", "times as fast") if other else ()
    return title, *own, "MB", "proven gap", *beside


def _fastest(*commands):
    """The fastest run of each command. They take turns, since a shared machine's speed drifts."""
    turns, spent = [], 0
    while len(turns) < FEWEST_TURNS or (len(turns) < MOST_TURNS and spent < SECONDS):
        turns.append([command() for command in commands])
        spent += sum(run["whole"] for run in turns[-1])
    return [min(runs, key=lambda run: run["whole"]) for runs in zip(*turns, strict=True)]


def _row(label, this, other, method, *args, **how):
    checkouts = filter(None, (this, other))
    run, *others = _fastest(*(partial(getattr(each, method), *args, **how) for each in checkouts))
    # The stages are timed by the clock, and so would not add up to processor seconds.
    row = label, f"{run['whole']:.2f}", *(() if this.cpu else _stages(run)), *_outcome(run)
    if other is None:
        return row
    (old,) = others
    return *row, f"{old['whole']:.2f}", *_outcome(old), f"{old['whole'] / run['whole']:.2f}"


def _stages(run):
    return [f"{run['seconds'][stage]:.2f}" for stage in STAGES]


def _outcome(run):
    return f"{run['peak']:.0f}", f"{100 * run['gap']:.2g} %"
