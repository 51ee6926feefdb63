"""Refusing a grid that cannot fit, before time is spent on it, and what a large one takes."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from liftedfem.model.errors import InputError
from liftedfem.runtime.memory import available_bytes

LARGE = 200_000
"""With more unknowns, the set-up and a few steps take long enough to matter to the clock."""

SURVEYING, ROUNDING, SAVING = 4e-7, 6e-7, 1.2e-6
"""Nominal seconds per unknown: to end a round, to read flows from v, and to write its files."""

_BYTES_PER_UNKNOWN = 800
"""At the peak, with the mesh. Short columns need this much, and long ones less than half."""

_ALWAYS_THERE = 80e6
"""Less memory than the imports have taken already, so the limit need not be looked up."""

_ROWS_PER_INTERVAL = 4
"""Two components of Q at each breakpoint, and at most twice as many breakpoints as intervals."""

_NONZEROS_PER_ROW = 7
"""A node and its neighbours, on average."""


def check_size(unknowns: float, what: str, comm: MPI.Intracomm, dual_unknowns: float = 0) -> None:
    """Raise an `InputError` if a grid exceeds the memory or PETSc's indices. Collective.

    Args:
        unknowns: The number of intervals for v, on all ranks together.
        what: The grid's name in the message.
        comm: The ranks.
        dual_unknowns: The number of intervals for φ, if it is known to be larger.
    """
    needed = unknowns * _BYTES_PER_UNKNOWN
    if needed > _ALWAYS_THERE and needed > (available := comm.size * available_bytes(comm)):
        raise InputError(
            f"{what} needs an estimated {needed / 1e9:,.1f} GB of memory, but there are "
            f"{available / 1e9:,.1f} GB: ask for less, or run on more machines"
        )
    # Rows are numbered across the ranks, and nonzeros within each.
    rows, most = _ROWS_PER_INTERVAL * max(unknowns, dual_unknowns), np.iinfo(PETSc.IntType).max
    nonzeros = _NONZEROS_PER_ROW * rows / comm.size
    if max(rows, nonzeros) > most:
        raise InputError(
            f"{what} needs an operator with about {rows:.2g} rows and {nonzeros:.2g} nonzeros on "
            f"each rank, but PETSc's indices end at {most:.2g}: ask for less"
        )
