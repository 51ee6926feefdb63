"""Lists of different lengths, one for each node or cell."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from liftedfem.mesh import Halo
from liftedfem.model.arrays import Ints


class Lists(NamedTuple):
    """A list of wavelets for each node or terminal. A place in `wavelets` is an *entry*."""

    starts: Ints
    wavelets: Ints


def pull_ragged(
    comm: MPI.Intracomm, starts: Ints, wanted: Ints, *arrays: NDArray[Any]
) -> tuple[NDArray[Any], ...]:
    """Some rows of ragged arrays that the ranks own in blocks: their starts, then their items."""
    offset = comm.exscan(int(starts[-1])) or 0
    ends = np.column_stack([starts[:-1], starts[1:]]) + offset
    firsts, lasts = Halo(comm, len(ends), wanted).pull(ends).T
    new = np.append(0, np.cumsum(lasts - firsts))
    items = Halo(comm, starts[-1], np.arange(new[-1]) + (firsts - new[:-1]).repeat(lasts - firsts))
    return new, *(items.pull(array[: starts[-1]]) for array in arrays)
