"""Refusing a grid that cannot fit, before time is spent on it."""

import os

from mpi4py import MPI

from liftedfem.model.errors import InputError

_BYTES_PER_UNKNOWN = 1200
"""At the peak, while the operator is assembled."""

_MOST_UNKNOWNS = 2**30
"""φ has twice as many, and PETSc may have 32-bit indices."""


def check_memory(unknowns: float, what: str, comm: MPI.Intracomm) -> None:
    """Raise an `InputError` if that many unknowns exceed the machines' memory. Collective."""
    here = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    available = sum(dict(comm.allgather((MPI.Get_processor_name(), here))).values())
    needed = unknowns * _BYTES_PER_UNKNOWN
    if needed > available:
        raise InputError(
            f"{what} needs an estimated {needed / 1e9:,.0f} GB of memory, but there are "
            f"{available / 1e9:,.0f} GB: ask for less, or run on more machines"
        )
    if unknowns > _MOST_UNKNOWNS:
        raise InputError(f"{what} needs about {unknowns:.2g} unknowns, and the limit is 2^30")
