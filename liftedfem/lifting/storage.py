"""The fields as plain arrays, which any number of ranks can read back."""

from mpi4py import MPI

import numpy as np

from liftedfem.lifting.columns import Columns
from liftedfem.lifting.datum import Datum
from liftedfem.lifting.fields import Fields
from liftedfem.lifting.space import Base, Space
from liftedfem.mesh import distribute, on_first
from liftedfem.model.arrays import Floats, State
from liftedfem.model.errors import InputError
from liftedfem.model.units import UnitProblem

_SHARED = ("levels", "polygon", "cuts", "figures")
"""The arrays that all ranks know, and that rank 0 stores."""

_RAGGED = (("v_breaks", "v"), ("phi_breaks", "phi"))


def pack(fields: Fields, figures: Floats) -> State:
    """This rank's share, in unit coordinates."""
    space, datum = fields.space, fields.space.base.datum
    shared = space.levels, datum.polygon, datum.directions, figures
    return {
        **{name: on_first(space.comm, array) for name, array in zip(_SHARED, shared, strict=True)},
        **space.base.triangulation.state(),
        "v_breaks": np.packbits(space.columns.breaks, axis=1),
        "phi_breaks": np.packbits(space.dual_columns.breaks, axis=1),
        "v": fields.v[:, None],
        "phi": fields.phi,
    }


def unpack(unit: UnitProblem, state: State, comm: MPI.Intracomm) -> tuple[Fields, Floats]:
    """The fields and the figures that were packed. Collective."""
    if missing := {*_SHARED, *sum(_RAGGED, ()), "points", "cells"} - state.keys():
        raise InputError(f"the stored lifted solution is damaged: it has no {min(missing)!r}")
    levels, polygon, cuts, figures = comm.bcast([state[name] for name in _SHARED])
    points, cells = state["points"], state["cells"]
    stored = [
        (
            Columns(levels, np.unpackbits(state[bits], axis=1, count=len(levels)).view(bool)),
            state[name],
        )
        for bits, name in _RAGGED
    ]
    # Compiled code would read past the end of arrays that do not fit together.
    count = comm.allreduce(len(points))
    sound = ((cells >= 0) & (cells < count)).all() and all(
        (len(columns), columns.size) == (len(points), len(rows))
        and columns.breaks[:, [0, -1]].all()
        for columns, rows in stored
    )
    if not comm.allreduce(bool(sound), MPI.LAND):
        raise InputError("the stored lifted solution is damaged: its arrays do not fit together")

    triangulation, nodes, _ = distribute(comm, points, cells)
    (columns, v), (duals, phi) = (columns.fetch(comm, nodes, rows) for columns, rows in stored)
    space = Space(Base(Datum(unit, polygon, cuts), triangulation), levels, columns.breaks)
    fields = Fields.admissible(
        space, columns.sample(v, space.columns), duals.sample(phi, space.dual_columns)
    )
    return fields, figures
