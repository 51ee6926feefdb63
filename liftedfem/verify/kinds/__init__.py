"""The kinds of certificate.npz, and the bound that one proves."""

from collections.abc import Callable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np

from ..measure import CAPACITIES, CATALOGUES, GROUND, LINES, REVENUES, STREETS, Measure
from ..mesh import Mesh
from ..reading import Array, keys, require, rows
from .bound import Bound, Proof
from .commodities import read_commodities
from .joined import read_joined
from .levels import by_level
from .meshless import projection_bound, transport_bound
from .potentials import Calibration, by_terminal
from .sheets import read_sheets

Arrays = Mapping[str, Array]

_MESH = "points", "cells"


class Kind(NamedTuple):
    """How a kind of certificate is read, and for which problems its theorem holds.

    Attributes:
        read: Checks the arrays.
        required, optional: Their names, beside `format` and `kind`.
        covers: The features of problems that it allows. Without `GROUND` it is applied to the open
            plane, and multiplied by the least weight.
        needs: Those that it cannot do without.
    """

    read: Callable[[Measure, Arrays], Proof]
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    covers: Set[str] = frozenset()
    needs: Set[str] = frozenset()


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

    return Kind(read, (*_MESH, "period", "samples", "fields", "shifts", *more))


def _streets(measure: Measure, arrays: Arrays) -> Proof:
    # Loading scipy's graphs would be a good part of a small check in the plane.
    from ..streets.bound import Potentials

    return Potentials(measure, arrays)


FORMAT_1 = Kind(read_calibration, (*_MESH, "potentials"), ("levels", "anchors"), {LINES})
KINDS = {
    "commodities": Kind(
        read_commodities,
        (*_MESH, "order", "starts", "breaks", "values"),
        ("flux", "hosts", "rents"),
        covers={CAPACITIES, CATALOGUES, REVENUES, GROUND},
    ),
    "streets": Kind(
        _streets,
        (*_MESH, "reverse", "order", "places", "starts", "breaks", "values"),
        ("flux",),
        covers={CAPACITIES, CATALOGUES, GROUND, REVENUES, STREETS},
        needs={STREETS},
    ),
    "sheets": _sheets(read_sheets, False),
    "whole_sheets": _sheets(read_sheets, True),
    "joined": _sheets(read_joined, False, "potentials"),
    "whole_joined": _sheets(read_joined, True, "potentials"),
}
MESHLESS = {
    "exact": (projection_bound, set()),
    "transport": (transport_bound, {CAPACITIES, CATALOGUES, REVENUES, STREETS}),
}
"""The bounds that need no certificate, each with the features that it covers."""


def meshless_bound(measure: Measure, method: str, potential: Any = None) -> float:
    """The bound that a method proves from the problem, and `transport` from a stated potential."""
    require(method in MESHLESS, f"the bound method {method!r:.40} is unknown")
    if len(measure.lines) or not len(measure.points):
        return 0.0
    recompute, covers = MESHLESS[method]
    for feature in sorted(measure.features - covers):
        require(False, f"`{method}` proves nothing about {feature}")
    return max(
        recompute(measure) if potential is None else transport_bound(measure, potential), 0.0
    )


def read_certificate(measure: Measure, arrays: Arrays) -> tuple[Proof, float]:
    """A certificate of any kind, and the factor that turns its bound into one for the problem."""
    kind, name, formats = FORMAT_1, "potentials", [1]
    if "kind" in arrays:
        stated = np.asarray(arrays["kind"]).tolist()
        name, formats = stated.decode() if isinstance(stated, bytes) else str(stated), [2, 3, 4]
        require(name in KINDS, f"the kind of certificate {name!r:.40} is unknown")
        kind = KINDS[name]
    require(
        np.asarray(arrays.get("format", formats[0])).tolist() in formats,
        "certificate.npz has an unknown format",
    )
    keys(arrays, kind.required, ["format", "kind", *kind.optional], "certificate.npz")
    require(len(measure.support), "a problem without terminals has no certificate")
    for feature in sorted(measure.features - kind.covers):
        require(False, f"{name} prove nothing about {feature}")
    require(kind.needs <= measure.features, f"this problem cannot have a certificate of {name}")
    if GROUND in kind.covers:
        return kind.read(measure, arrays), 1 / (1 + measure.dent)
    return kind.read(measure._replace(ground=None), arrays), measure.plain_factor
