"""The files of a result folder that are for people and for other programs."""

from pathlib import Path

from liftedfem.io.writing import exports
from liftedfem.io.writing.maps import Map, write_maps
from liftedfem.io.writing.tables import Look, edge_table, terminal_table
from liftedfem.model.errors import Stopped
from liftedfem.result import Result


def write_network(folder: Path, name: str, result: Result, look: Look = lambda: None) -> list[str]:
    """Write a network's tables and maps, whose names begin alike. Returns notes on any faults.

    If `look` stops that, none of them is left.
    """
    before = set(folder.iterdir())
    try:
        look()
        edges, terminals = edge_table(result), terminal_table(result)
        exports.write_csv(folder / f"{name}.csv", edges, look)
        exports.write_csv(folder / f"{name}-terminals.csv", terminals, look)
        if (bill := result.quantities()) is not None:
            exports.write_csv(folder / f"{name}-quantities.csv", bill)
        network = Map(result.network.points, result.problem.crs, edges, terminals)
        return write_maps(folder / name, network, look)
    except Stopped:
        for path in set(folder.iterdir()) - before:
            path.unlink()
        return [
            "There was no time to write the tables and maps. In Python, "
            "`liftedfem.load(folder).save(folder)` adds them."
        ]
