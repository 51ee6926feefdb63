"""The kinds of certificate.npz, and the bound that one proves."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..measure import Measure
from ..mesh import Mesh
from ..reading import Array, keys, require, rows
from .bound import Bound
from .commodities import read_commodities
from .joined import read_joined
from .levels import by_level
from .potentials import Calibration, by_terminal
from .sheets import read_sheets

Arrays = Mapping[str, Array]


class Kind(NamedTuple):
    """How a kind of certificate is read, and for which problems its theorem holds.

    Attributes:
        read: Checks the arrays.
        required, optional: Their names, beside `points`, `cells`, `format` and `kind`.
        lines, capacities: Whether it holds for line measures, and for sources with capacities.
        ground: Whether it knows the ground. Any other bound is multiplied by the least weight.
    """

    read: Callable[[Measure, Arrays], Bound]
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    lines: bool = False
    capacities: bool = False
    ground: bool = False


def read_calibration(measure: Measure, arrays: Arrays) -> Calibration:
    """What a certificate of format 1 proves on plain ground."""
    mesh = Mesh(arrays["points"], arrays["cells"], measure)
    anchors = rows(arrays.get("anchors", measure.points), 2, "the anchors")
    require(len(anchors) == len(measure.points), "there should be one anchor per terminal")
    require(len(arrays["potentials"]) == len(mesh.points), "the potentials need one row per point")
    if "levels" in arrays:
        return by_level(measure, mesh, anchors, arrays["potentials"], arrays["levels"])
    require(not len(measure.lines), "the potentials for line measures need levels")
    return by_terminal(measure, mesh, anchors, arrays["potentials"])


def _sheets(
    reader: Callable[[Measure, Mesh, Arrays, bool], Bound], whole: bool, *more: str
) -> Kind:
    def read(measure: Measure, arrays: Arrays) -> Bound:
        return reader(measure, Mesh(arrays["points"], arrays["cells"], measure), arrays, whole)

    return Kind(read, ("period", "samples", "fields", "shifts", *more))


FORMAT_1 = Kind(read_calibration, ("potentials",), ("levels", "anchors"), lines=True)
KINDS = {
    "commodities": Kind(
        read_commodities,
        ("order", "starts", "breaks", "values"),
        ("flux",),
        capacities=True,
        ground=True,
    ),
    "sheets": _sheets(read_sheets, False),
    "whole_sheets": _sheets(read_sheets, True),
    "joined": _sheets(read_joined, False, "potentials"),
    "whole_joined": _sheets(read_joined, True, "potentials"),
}


def read_certificate(measure: Measure, arrays: Arrays) -> tuple[Bound, float]:
    """A certificate of any kind, and the factor that turns its bound into one for the problem."""
    kind, name, version = FORMAT_1, "potentials", 1
    if "kind" in arrays:
        stated = np.asarray(arrays["kind"]).tolist()
        name, version = stated.decode() if isinstance(stated, bytes) else str(stated), 2
        require(name in KINDS, f"the kind of certificate {name!r:.40} is unknown")
        kind = KINDS[name]
    require(
        np.array_equal(arrays.get("format", version), version),
        "certificate.npz has an unknown format",
    )
    required, optional = ["points", "cells", *kind.required], ["format", "kind", *kind.optional]
    keys(arrays, required, optional, "certificate.npz")
    require(len(measure.support), "a problem without terminals has no certificate")
    require(kind.lines or not len(measure.lines), f"{name} prove nothing about line measures")
    require(kind.capacities or not measure.capacity, f"{name} prove nothing about capacities")
    if kind.ground:
        return kind.read(measure, arrays), 1 / (1 + measure.dent)
    return kind.read(measure._replace(ground=None), arrays), plain_factor(measure)


def plain_factor(measure: Measure) -> float:
    """What is left of a bound for plain ground and a cost that is exactly concave."""
    return measure.least_weight / (1 + measure.dent)
