"""The result folder: saving a result, and loading it again."""

import contextlib
import json
import math
from dataclasses import replace
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from liftedfem.bounds.certificate import UNCLAIMED, Certificate, LevelsCertificate
from liftedfem.io.comparisons import read_comparison, write_comparison
from liftedfem.io.documents import can_store, parse, problem_document, problem_from
from liftedfem.io.stored_rasters import store_raster, stored_raster
from liftedfem.io.text import read_text
from liftedfem.io.writing import exports, handover
from liftedfem.io.writing.tables import Look
from liftedfem.model.arrays import State
from liftedfem.model.cleaning import as_rows
from liftedfem.model.costs import Cost, tabulate
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Quantisation
from liftedfem.model.statement import fingerprint, format_of
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.network.graph import Network
from liftedfem.network.tidying import weighted
from liftedfem.result import STATUSES, Result, percent, point_problem
from liftedfem.runtime import archives
from liftedfem.runtime.atomic import claimed, current, replacing_file, replacing_files
from liftedfem.runtime.formats import FILES, check_format
from liftedfem.runtime.memory import release_unused
from liftedfem.runtime.ranks import Ask, Comm, on_root, serve, size_of
from liftedfem.runtime.stack import require_dolfinx

MAX_MEGABYTES = 256
_MAX_KNOTS = 5000
_FORMAT_WITH_POTENTIAL = 4
_NOTABLE_LOSS = 1e-5
"""The share of the bound that a cost's table may lose without a note."""


def save(result: Result, path: str | PathLike[str], look: Look = lambda: None) -> None:
    """Replace the result in a folder, without its picture. Collective.

    If `look` stops them, the tables and maps are left out. `load` and the verifier need none.
    """
    folder, ranks = Path(path), size_of(result.comm)
    summary = None
    shares: dict[str, State] = {}
    if result.lifted is not None:
        summary = result.lifted.summary()
        points, cells, fields = result.lifted.wedges()
        shares = {"state": result.lifted.state(), "grid": dict(fields, points=points, cells=cells)}

    def write(ask: Ask) -> None:
        with claimed(folder), replacing_files(folder, FILES) as draft:
            notes = handover.write_network(draft, "network", result, look)
            result.notes += [note for note in notes if note not in result.notes]
            write_comparison(draft, result)
            document = _document(result, summary)
            document["problem"] = store_raster(document["problem"], draft)
            _write_json(draft / "result.json", document)
            if result.certificate is not None:
                arrays: dict[str, Any] = result.certificate.arrays()
                np.savez(draft / "certificate.npz", **arrays)
            if shares:
                archives.write_shares(
                    draft / "lifted.npz",
                    fingerprint(result.problem),
                    ranks,
                    lambda rank, name: ask(rank, ("state", name)),
                )
                exports.write_vtkhdf(
                    draft / "lifted.vtkhdf", ranks, lambda rank, name: ask(rank, ("grid", name))
                )

    serve(result.comm, lambda asked: archives.hand_over(shares[asked[0]], asked[1]), write)


def save_picture(result: Result, folder: Path) -> None:
    """Draw network.png on rank 0. Collective."""

    def draw() -> None:
        from liftedfem.plot.charts import write_network

        release_unused()
        with replacing_file(folder / "network.png") as draft:
            write_network(draft, result)

    on_root(result.comm, draw)


def load(folder: str | PathLike[str], comm: Comm = None) -> Result:
    """Restore a saved result. Collective.

    Without DOLFINx, everything but `lifted` is restored. A cost that was a function comes back
    as the table that was stored for it. Nothing is checked against the certificate here: that is
    what ``liftedfem verify`` does.

    Args:
        folder: What `Result.save` or the command line wrote, on any number of ranks.
        comm: The ranks that share the lifted solution. The default is all of them.

    Raises:
        InputError: If a file is missing, damaged or of a newer format.
    """
    if comm is None and find_spec("dolfinx"):
        with contextlib.suppress(ImportError, RuntimeError):  # There may be no MPI library.
            from mpi4py import MPI

            comm = MPI.COMM_WORLD
    source = on_root(comm, lambda: current(Path(folder)))
    result, has_lifted = on_root(comm, lambda: read_result(source))
    result.comm = comm
    if not has_lifted:
        return result
    try:
        require_dolfinx()
    except ImportError as cause:
        result.notes.append(f"The lifted solution was not loaded, since it needs DOLFINx: {cause}.")
        return result
    from liftedfem.lifting import LiftedSolution

    problem = fingerprint(result.problem)
    state = archives.read_shares(source / "lifted.npz", problem, comm)
    result.lifted = LiftedSolution.from_state(result.problem, state, comm)
    return result


def _document(result: Result, lifted: dict[str, Any] | None) -> dict[str, Any]:
    cost, share = storable_cost(result)
    quantisation = None
    if result.quantisation:
        points = result.quantisation.problem
        quantisation = {
            "sources": points.sources,
            "sinks": points.sinks,
            "pieces": points.pieces,
            "gathering_cost": result.quantisation.gathering_cost,
        } | ({"names": points.names} if points.names else {})
    choices: dict[str, Any] = {}
    if result.problem.supply == "capacity":
        choices["supplied"] = result.supplied
    if result.problem.revenues is not None:
        choices |= {"served": result.served, "forgone": result.forgone}
    version = format_of(result.problem)
    if result.potential is not None:
        choices["potential"], version = result.potential, max(version, _FORMAT_WITH_POTENTIAL)
    return {
        "format": version,
        "cost": result.cost,
        "lower_bound": share * result.lower_bound,
        "gap": 1 - share * (1 - result.gap) if share < 1 else result.gap,
        "bound_method": result.bound_method,
        "bound_kind": result.bound_kind,
        "status": result.status,
        "notes": result.notes + table_notes(share),
        "lifted": lifted,
        "seconds": result.seconds,
        "problem": problem_document(result.problem, cost),
        "quantisation": quantisation,
        "network": _network_document(result),
        "history": result.history,
    } | choices


def _network_document(result: Result) -> dict[str, Any]:
    network = result.network
    edges = zip(network.edges.tolist(), network.masses.tolist(), strict=True)
    document = {"points": network.points, "edges": [[*ends, mass] for ends, mass in edges]}
    further = {"streets": network.streets, "sizes": result.sizes}
    return document | {key: value for key, value in further.items() if value is not None}


def storable_cost(result: Result) -> tuple[Cost, float]:
    """The cost as a file can hold it, and the share of the lower bound that holds for that."""
    problem = result.problem
    if can_store(problem.cost):
        return problem.cost, 1.0
    total = problem.total_mass or 1.0
    splits = np.zeros(0)
    certificate = result.certificate
    if certificate is not None and not isinstance(certificate, LevelsCertificate):
        # These bounds depend on τ at every mass, so they are checked again with the table.
        masses = np.append(result.network.masses, np.abs(problem.masses))
        table = tabulate(
            problem.cost, np.append(masses[masses <= total], [total, masses.min() / 1e4])
        )
        bound = certificate.bound(problem, cost=table) * (1 - UNCLAIMED)
        return table, min(bound / result.lower_bound, 1.0)
    if certificate is not None:
        splits = np.unique(np.abs(certificate.split_masses(problem)))
        splits = splits[splits > MASS_TOLERANCE * total]
    knots = np.concatenate([result.network.masses, splits[:1], [total, total / 1e4]])
    if len(splits) <= _MAX_KNOTS:
        return tabulate(problem.cost, np.append(knots, splits)), 1.0
    table = tabulate(problem.cost, knots)
    return table, float(np.min(table(splits) / problem.cost(splits), initial=1.0))


def table_notes(share: float) -> list[str]:
    """What to say if only that share of the bound holds for the cost's table."""
    if share >= 1 - _NOTABLE_LOSS:
        return []
    return [
        f"Storing the cost as a table lowered the bound by {percent(1 - share)}. "
        "The status is that of the run, with the function itself."
    ]


def _write_json(path: Path, document: dict[str, Any]) -> None:
    """One key to a line, so that the figures are the first thing in the file."""
    lines = (f'  "{key}": {_as_json(value)}' for key, value in document.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="ascii")


def _as_json(value: Any) -> str:
    """Going through a large network item by item is slow, so that is done only if it has to be."""
    try:
        return json.dumps(value, allow_nan=False, default=lambda array: array.tolist())
    except ValueError:
        return json.dumps(_plain(value))


def _plain(value: Any) -> Any:
    """In the types that JSON has, where a number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_result(folder: Path) -> tuple[Result, bool]:
    """The result without its lifted solution, and whether it has one."""
    path = folder / "result.json"
    try:
        document = parse(read_text(path, MAX_MEGABYTES)[0], "JSON")
        check_format(document.get("format"), "the result")
        result = _result_from(document | {"problem": stored_raster(document["problem"], folder)})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path} is damaged: the key {error} is missing") from None
    except (AttributeError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from None

    result.comparison = read_comparison(folder, result.problem, MAX_MEGABYTES)
    if result.bound_method == "calibration":
        path = folder / "certificate.npz"
        with archives.opened(path) as archive:
            arrays = {key: archives.read_array(archive, key) for key in archives.names_in(archive)}
            check_format(arrays["format"].item(), path)
            result.certificate = Certificate.from_arrays(arrays)
    return result, document.get("lifted") is not None


def _result_from(document: dict[str, Any]) -> Result:
    # A stored problem is in its plane already, so its system is a label that PROJ need not read.
    problem = problem_from(document["problem"] | {"crs": None})
    problem.crs = document["problem"].get("crs")
    quantisation = None
    if stored := document.get("quantisation"):
        coarse = problem.with_points(stored["sources"], stored["sinks"], stored.get("names"))
        coarse.pieces = stored["pieces"]
        quantisation = Quantisation(coarse, float(stored["gathering_cost"]))
    points = as_rows(document["network"]["points"], "the network's points", ("x", "y"))
    edges = as_rows(document["network"]["edges"], "the network's edges", ("from", "to", "mass"))
    if not np.isin(edges[:, :2], np.arange(len(points))).all():
        raise ValueError("an edge ends at a point that does not exist")
    if document["status"] not in STATUSES:
        raise ValueError(f"the status {document['status']!r:.40} is unknown")
    history = np.array(document.get("history", []), dtype=float).reshape(-1, 3)
    network = Network(points, edges[:, :2].astype(int), edges[:, 2].copy())
    if (streets := document["network"].get("streets")) is not None:
        network = replace(network, streets=np.array(streets, int).reshape(len(edges)))
    result = Result(
        problem=problem,
        network=weighted(problem, network),
        cost=float(document["cost"]),
        lower_bound=float(document["lower_bound"]),
        bound_method=str(document["bound_method"]),
        status=document["status"],
        seconds=dict(document["seconds"]),
        notes=[str(note) for note in document.get("notes", [])],
        history=[(seconds, lower, upper) for seconds, lower, upper in history.tolist()],
        quantisation=quantisation,
    )
    if (potential := document.get("potential")) is not None:
        result.potential = np.array(potential, float).reshape(len(problem.sinks))
    if len(points) < len(point_problem(result).points):
        raise ValueError("the network has fewer points than there are terminals")
    return result
