"""The files of a result folder that are for people and for other programs."""

from pathlib import Path

from liftedfem.io.writing import exports
from liftedfem.io.writing.maps import Map, write_maps
from liftedfem.io.writing.tables import edge_table, terminal_table
from liftedfem.result import Result


def write_network(folder: Path, name: str, result: Result) -> list[str]:
    """Write a network's tables and maps, whose names begin alike. Returns notes on any faults."""
    edges, terminals = edge_table(result), terminal_table(result)
    exports.write_csv(folder / f"{name}.csv", edges)
    exports.write_csv(folder / f"{name}-terminals.csv", terminals)
    if (bill := result.quantities()) is not None:
        exports.write_csv(folder / f"{name}-quantities.csv", bill)
    return write_maps(
        folder / name, Map(result.network.points, result.problem.crs, edges, terminals)
    )
