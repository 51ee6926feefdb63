"""The command line. Each command imports only what it needs, and only when it runs."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import liftedfem
from liftedfem.cli.process import FAILED, INTERRUPTED, Process
from liftedfem.cli.saving import Saving
from liftedfem.io.text import suggestion
from liftedfem.model.errors import InputError
from liftedfem.runtime.atomic import check_writable, claimed, current
from liftedfem.runtime.formats import FILES
from liftedfem.runtime.ranks import LOGGER, on_root
from liftedfem.runtime.stack import require_dolfinx

if TYPE_CHECKING:
    from liftedfem.model.costs import Cost
    from liftedfem.model.problem import Problem
    from liftedfem.result import Result

_FILE_FLAGS = {
    "sources": "a table or layer of sources; FILE:NAME picks a sheet or layer",
    "sinks": "a table or layer of sinks",
    "domain": "the polygon in which the network must stay",
    "obstacles": "polygons that the network must not enter",
    "regions": "polygons in which length counts as often as their column 'weight' says",
    "weights": "a GeoTIFF whose pixels say how often length counts; FILE:BAND picks a band",
    "streets": "lines that the network must follow; 'none' ignores such a layer of PROBLEM",
    "existing": "pipes in the ground: lines with the attribute 'capacity'",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    process = Process()
    # Threads would only fight the ranks for the cores. The libraries read these as they load.
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        options = _parser().parse_args(argv)
        if options.command in (_solve, _certify, _demo):
            # Imports create millions of objects and next to no garbage: collecting only takes time.
            gc.disable()
        return options.command(options, process)
    except Exception as error:
        return process.fail(error)
    finally:
        gc.enable()


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="liftedfem",
        description=liftedfem.__doc__,
        epilog="Exit status: 0 with a result, 1 if a run fails or verify rejects, 2 for bad "
        "input, 130 if interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"liftedfem {liftedfem.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(command: Callable[[argparse.Namespace, Process], int]) -> argparse.ArgumentParser:
        name, about = command.__name__.lstrip("_"), command.__doc__
        # An abbreviation that works today would stop working when another flag is added.
        sub = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        sub.set_defaults(command=command)
        return sub

    solve, certify, demo = add(_solve), add(_certify), add(_demo)
    for option in (solve.add_argument, certify.add_argument):
        _add_inputs(option)
    certify.add_argument(
        "--design", metavar="FILE", required=True, help="a layer of lines, or a network.csv"
    )
    demo.add_argument("name", metavar="NAME", nargs="?")
    for option in (solve.add_argument, certify.add_argument, demo.add_argument):
        _add_run(option)
    for option in (solve.add_argument, demo.add_argument):
        option(
            "--resolution",
            metavar="N",
            type=int,
            help="refine the lifted solution to cells of 1/N of the problem's size",
        )
        option("--lifted-gap", metavar="G", type=float, help="the lifted solution's discrete gap")
        option("--start", metavar="PATH", help="begin from a result folder or a layer of lines")
        option("--resume", action="store_true", help="go on from the checkpoints in DIR")
    for command in (_verify, _plot):
        add(command).add_argument("folder", metavar="DIR", type=Path, help="a result folder")
    return parser


def _add_inputs(option: Callable[..., object]) -> None:
    option("problem", metavar="PROBLEM", nargs="?", help="JSON, TOML, a table or a GIS layer")
    for flag, about in _FILE_FLAGS.items():
        option(f"--{flag}", metavar="FILE", help=about)
    option("--mass", metavar="COLUMN", help="the column of masses (default mass)")
    option("--revenue", metavar="COLUMN", help="serve a sink only if this revenue pays for it")
    option(
        "--supply",
        choices=("exact", "capacity"),
        type=str.lower,
        help="with capacity, a source gives at most its mass",
    )
    option(
        "--clearance",
        metavar="DISTANCE",
        type=float,
        help="keep the network this far from the obstacles, in the unit of its lengths",
    )
    option("--crs", help="the reference system of files that state none, such as EPSG:32632")
    option(
        "--tolerance",
        metavar="DISTANCE",
        type=float,
        help="join lines that miss one another, or their street, by at most this (default 1 m)",
    )


def _add_run(option: Callable[..., object]) -> None:
    option("--out", metavar="DIR", type=Path, default="out", help="result folder (default out)")
    option(
        "--cost",
        metavar="SPEC",
        help="branched:0.5, urban:5,0.1, steiner, or a table with the columns capacity and price",
    )
    option(
        "--gap",
        metavar="G",
        type=float,
        help="stop once (cost - lower bound) / cost is at most G (default 0.01, on streets 0.001)",
    )
    option("--time-limit", metavar="SECONDS", type=float, help="then keep the best so far")
    option("--no-plot", action="store_true", help="do not draw network.png")
    option(
        "--bar",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal, which mpirun hides)",
    )
    option("--quiet", action="store_true", help="show no progress")


def _solve(options: argparse.Namespace, process: Process) -> int:
    """Solve the problem in one or more files."""
    return _run(partial(_read, options), _solved, options, process)


def _certify(options: argparse.Namespace, process: Process) -> int:
    """Price a design of your own, and prove how much a better network could save."""
    return _run(partial(_read, options), _certified, options, process)


def _demo(options: argparse.Namespace, process: Process) -> int:
    """Solve a built-in example. Without a name, list them."""
    from liftedfem.examples import EXAMPLES

    if options.name is None:
        for name, example in EXAMPLES.items():
            process.show(f"{name:<20}{str(example.__doc__).splitlines()[0]}")
        return 0
    if options.name not in EXAMPLES:
        raise InputError(f"unknown demo {options.name!r}: {suggestion(options.name, EXAMPLES)}")

    def build(cost: "Cost | None") -> "Problem":
        problem = EXAMPLES[options.name]()
        return problem.with_cost(cost) if cost else problem

    return _run(build, _solved, options, process)


def _read(options: argparse.Namespace, cost: "Cost | None") -> "Problem":
    names = [*_FILE_FLAGS, "mass", "revenue", "supply", "crs", "tolerance", "clearance"]
    return liftedfem.read_problem(options.problem, cost, **{k: vars(options)[k] for k in names})


def _solved(problem: "Problem", options: argparse.Namespace, **run: Any) -> "Result":
    start = None
    if options.start is not None:
        from liftedfem.io.starts import read_start

        start = read_start(problem, options.start, vars(options).get("tolerance"), run["comm"])
    run |= {name: vars(options)[name] for name in ("resolution", "lifted_gap", "resume")}
    return liftedfem.solve(problem, start=start, checkpoint=options.out, **run)


def _certified(problem: "Problem", options: argparse.Namespace, **run: Any) -> "Result":
    return liftedfem.certify(problem, design=options.design, tolerance=options.tolerance, **run)


def _run(
    make: Callable[["Cost | None"], "Problem"],
    work: Callable[..., "Result"],
    options: argparse.Namespace,
    process: Process,
) -> int:
    from liftedfem.io.reading.catalogues import read_cost
    from liftedfem.io.reading.files import split_name

    outputs = [options.out.resolve() / name for name in FILES]
    for file in filter(None, map(vars(options).get, ("problem", *_FILE_FLAGS, "cost", "design"))):
        if split_name(file)[0].resolve() in outputs:
            raise InputError(f"the result would overwrite {file}: choose another --out")
    cost = None if options.cost is None else read_cost(options.cost)
    require_dolfinx()
    comm = process.start_mpi()
    problem = on_root(comm, lambda: make(cost))
    control = process.take_control(comm, options.time_limit, options.quiet, options.bar)
    import_module("liftedfem.solver")
    gc.freeze()
    gc.enable()
    LOGGER.disabled = options.quiet

    saving = Saving(problem, control, draw=not options.no_plot)
    with claimed(options.out, comm):
        result = work(problem, options, gap=options.gap, time_limit=control, comm=comm)
        gc.disable()  # Saving imports h5py and matplotlib.
        saving.save(result, options.out)
    process.show(f"{result}\n{'saved in':<12} {options.out}")
    signalled = any(comm.allgather(control.interrupted))
    gc.freeze()  # Spares Python its search for garbage on the way out.
    return INTERRUPTED if signalled or result.status == "interrupted" else 0


def _verify(options: argparse.Namespace, process: Process) -> int:
    """Check a result's network, cost and lower bound, without the solver."""
    from liftedfem.verify import Rejected, verify

    try:
        verdict = verify(_result_folder(options.folder))
    except Rejected as cause:
        process.say(f"liftedfem: rejected: {cause}")
        return FAILED
    process.show(verdict)
    return 0


def _plot(options: argparse.Namespace, process: Process) -> int:
    """Draw a result's pictures into its folder."""
    from liftedfem.plot.gallery import draw_all

    _result_folder(options.folder)
    result = liftedfem.load(options.folder)
    on_root(result.comm, lambda: check_writable(options.folder))
    for path in draw_all(result, options.folder, lambda note: process.say(f"liftedfem: {note}")):
        process.show(path)
    return 0


def _result_folder(folder: Path) -> Path:
    if not (current(folder) / "result.json").is_file():
        raise InputError(f"{folder} is not a result folder: it has no result.json")
    return current(folder)
