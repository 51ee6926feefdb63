"""The command line. Each command imports only what it needs, and only when it runs."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import liftedfem
from liftedfem.cli.process import FAILED, INTERRUPTED, Process
from liftedfem.io.text import suggestion
from liftedfem.model.errors import InputError
from liftedfem.runtime.atomic import check_writable, claimed, current
from liftedfem.runtime.formats import FILES
from liftedfem.runtime.ranks import LOGGER, on_root
from liftedfem.runtime.stack import require_dolfinx

if TYPE_CHECKING:
    from liftedfem.model.costs import Cost
    from liftedfem.model.problem import Problem

_FILE_FLAGS = {
    "sources": "a table or layer of sources; FILE:NAME picks a sheet or layer",
    "sinks": "a table or layer of sinks",
    "domain": "the polygon in which the network must stay",
    "obstacles": "polygons that the network must not enter",
    "regions": "polygons in which length counts as often as their column 'weight' says",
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
        if options.command in (_solve, _demo):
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

    solve, demo = add(_solve), add(_demo)
    solve.add_argument(
        "problem", metavar="PROBLEM", nargs="?", help="JSON, TOML, a table or a GIS layer"
    )
    for flag, about in _FILE_FLAGS.items():
        solve.add_argument(f"--{flag}", metavar="FILE", help=about)
    solve.add_argument("--mass", metavar="COLUMN", help="the column of masses (default mass)")
    solve.add_argument(
        "--revenue", metavar="COLUMN", help="a sink with a revenue is served only if that pays"
    )
    solve.add_argument(
        "--supply",
        choices=("exact", "capacity"),
        type=str.lower,
        help="with capacity, a source gives at most its mass",
    )
    solve.add_argument(
        "--crs", help="the reference system of files that state none, such as EPSG:32632"
    )
    demo.add_argument("name", metavar="NAME", nargs="?")
    for option in (solve.add_argument, demo.add_argument):
        option("--out", metavar="DIR", type=Path, default="out", help="result folder (default out)")
        option("--cost", metavar="SPEC", help="branched:0.5, urban:5,0.1 or steiner")
        option(
            "--gap",
            metavar="G",
            type=float,
            default=0.01,
            help="stop once (cost - lower bound) / cost is at most G (default 0.01)",
        )
        option(
            "--resolution",
            metavar="N",
            type=int,
            help="refine the lifted solution to cells of 1/N of the problem's size",
        )
        option("--lifted-gap", metavar="G", type=float, help="the lifted solution's discrete gap")
        option("--time-limit", metavar="SECONDS", type=float, help="then keep the best so far")
        option("--resume", action="store_true", help="go on from the checkpoints in DIR")
        option("--no-plot", action="store_true", help="do not draw network.png")
        option("--quiet", action="store_true", help="show no progress")
    for command in (_verify, _plot):
        add(command).add_argument("folder", metavar="DIR", type=Path, help="a result folder")
    return parser


def _solve(options: argparse.Namespace, process: Process) -> int:
    """Solve the problem in one or more files."""

    def read(cost: "Cost | None") -> "Problem":
        from liftedfem.io.reading.files import split_name

        files = {flag: getattr(options, flag) for flag in _FILE_FLAGS}
        outputs = [options.out.resolve() / name for name in FILES]
        for file in filter(None, (options.problem, *files.values())):
            if split_name(file)[0].resolve() in outputs:
                raise InputError(f"the result would overwrite {file}: choose another --out")
        reading = {key: getattr(options, key) for key in ("mass", "revenue", "supply", "crs")}
        return liftedfem.read_problem(options.problem, cost, **files, **reading)

    return _run(read, options, process)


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
        problem.cost = cost or problem.cost
        return problem

    return _run(build, options, process)


def _run(
    make: Callable[["Cost | None"], "Problem"], options: argparse.Namespace, process: Process
) -> int:
    from liftedfem.io.documents import cost_from_spec

    cost = None if options.cost is None else cost_from_spec(options.cost)
    require_dolfinx()
    comm = process.start_mpi()
    problem = on_root(comm, lambda: make(cost))
    solve = liftedfem.solve
    gc.freeze()
    gc.enable()
    LOGGER.disabled = options.quiet

    process.hold_signals()
    with claimed(options.out, comm):
        result = solve(
            problem,
            gap=options.gap,
            resolution=options.resolution,
            lifted_gap=options.lifted_gap,
            time_limit=options.time_limit,
            checkpoint=options.out,
            resume=options.resume,
            progress=None if options.quiet else process.say,
            comm=comm,
        )
        gc.disable()  # Saving imports h5py and matplotlib.
        result.save(options.out, plot=False)
        if not options.no_plot:
            from liftedfem.io.results import save_picture

            save_picture(result, options.out)
    process.show(f"{result}\n{'saved in':<12} {options.out}")
    signalled = any(comm.allgather(process.signalled))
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
