"""A design and its rival in a result folder. The verifier reads none of these files."""

import json
from dataclasses import fields
from pathlib import Path

import numpy as np

from liftedfem.io.documents import parse
from liftedfem.io.text import read_text
from liftedfem.io.writing.handover import write_network
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Problem
from liftedfem.network.designs.comparison import Comparison, compared
from liftedfem.network.graph import Network
from liftedfem.result import Result
from liftedfem.runtime.formats import FORMAT, check_format

_FILE = "network-comparison.json"


def write_comparison(folder: Path, result: Result) -> None:
    """Write the figures, and both networks as tables and maps, if the result judges a design."""
    if (verdict := result.comparison) is None:
        return
    document = {"format": FORMAT, "design_cost": verdict.design_cost}
    document |= {"best_cost": verdict.best_cost, "lower_bound": result.lower_bound}
    document |= {"saving": verdict.saving, "covered": verdict.covered}
    networks = {}
    for name, network in (("design", verdict.design), ("best", verdict.best)):
        write_network(folder, f"network-{name}", result.with_network(network))
        networks[name] = {k: v.tolist() for k, v in vars(network).items() if v is not None}
    (folder / _FILE).write_text(json.dumps(document | networks) + "\n", encoding="ascii")


def read_comparison(folder: Path, problem: Problem, megabytes: int) -> Comparison | None:
    """What `write_comparison` wrote, priced anew, or None if the folder has no such file."""
    if not (path := folder / _FILE).is_file():
        return None
    try:
        document = parse(read_text(path, megabytes)[0], "JSON")
        check_format(document.get("format"), "the comparison")
        design, best = (_network(document[name]) for name in ("design", "best"))
        return compared(problem, design, best, bool(document["covered"]))
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def _network(stored: dict[str, list]) -> Network:
    arrays = {
        name: np.array(stored[name], np.int64 if name in ("edges", "streets") else float)
        for name in (field.name for field in fields(Network))
        if name in stored
    }
    return Network(**arrays | {name: arrays[name].reshape(-1, 2) for name in ("points", "edges")})
