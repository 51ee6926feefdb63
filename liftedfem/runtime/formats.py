"""The files of a result folder, and the version of their formats."""

from typing import Any

from liftedfem.model.errors import InputError

FORMAT = 1
"""What a file has unless it needs something of a later format."""

NEWEST_FORMAT = 4

FILES = (
    "certificate.npz",
    "raster.npz",
    "lifted.npz",
    "lifted.vtkhdf",
    *(
        network + ending
        for network in ("network", "network-design", "network-best")
        for ending in (".csv", ".geojson", ".gpkg", "-terminals.csv", "-quantities.csv")
    ),
    "network-comparison.json",
    "network.png",
    "bounds.png",
    "view-network.png",
    "view-image.png",
    "view-surface.png",
    "view-tightness.png",
    "view-flux.png",
    "result.json",
)
"""All that belongs to one result, and goes when another takes its place."""


def check_format(number: Any, what: object) -> None:
    """Refuse a file that this version cannot read."""
    if type(number) is not int or number < 1:
        raise InputError(f"{what} has no valid format number")
    if number > NEWEST_FORMAT:
        raise InputError(
            f"{what} has format {number}, but this version of liftedfem reads up to format "
            f"{NEWEST_FORMAT}: install a newer one"
        )
