"""Reading and updating rows of a distributed array by their global indices."""

from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from liftedfem.model.arrays import Ints


def on_first(comm: MPI.Intracomm, rows: NDArray[Any]) -> NDArray[Any]:
    """This rank's block of an array that all ranks know, if rank 0 is to own all of it."""
    return rows[: None if comm.rank == 0 else 0]


class Halo:
    """The rows that this rank wants of an array that the ranks own in consecutive blocks.

    Rows have any shape and dtype, and may be wanted repeatedly. All methods are collective.

    Args:
        comm: The ranks.
        owned: How many rows this rank owns.
        wanted: Global row indices, of any shape.
    """

    def __init__(self, comm: MPI.Intracomm, owned: int, wanted: Ints) -> None:
        ends = np.cumsum(comm.allgather(owned))
        start = ends[comm.rank] - owned
        flat = np.asarray(wanted, dtype=np.int64).ravel()
        self._comm = comm
        self._shape = np.shape(wanted)
        self._here = (flat >= start) & (flat < start + owned)
        remote, self._remote = np.unique(flat[~self._here], return_inverse=True)
        self._owned, self._places = owned, flat - start
        self._places[~self._here] = owned + self._remote
        self._asked = np.diff(np.searchsorted(remote, ends), prepend=0)
        self._lending = np.empty_like(self._asked)
        comm.Alltoall(self._asked, self._lending)
        self._lent = self._swap(remote, self._asked, self._lending) - start

    def pull(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The wanted rows, given this rank's own."""
        received = self._swap(rows[self._lent], self._lending, self._asked)
        if self._here.any():
            pulled = rows.take(self._places, axis=0, mode="clip")
            pulled[~self._here] = received[self._remote]
        else:
            pulled = received[self._remote]
        return pulled.reshape(self._shape + rows.shape[1:])

    def push(self, values: NDArray[Any], rows: NDArray[Any], combine: np.ufunc) -> None:
        """Combine one value per wanted row into the owners' ``rows``, in place."""
        values = values.reshape(len(self._here), *rows.shape[1:])
        combine.at(rows, self._places[self._here], values[self._here])
        outgoing = values[~self._here]
        _, first = np.unique(self._remote, return_index=True)
        merged = outgoing[first]
        combine.at(merged, np.delete(self._remote, first), np.delete(outgoing, first, axis=0))
        combine.at(rows, self._lent, self._swap(merged, self._asked, self._lending))

    def _swap(self, rows: NDArray[Any], sent: Ints, received: Ints) -> NDArray[Any]:
        width = rows.itemsize * int(np.prod(rows.shape[1:]))
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), sent * width, MPI.BYTE],
            [result, received * width, MPI.BYTE],
        )
        return result


class Ghosts(Halo):
    """For arrays whose owned rows are followed by copies of other ranks' rows. All is collective.

    The work is in proportion to the copies, not to the array.

    Args:
        comm, owned: As in `Halo`.
        ghosts: The distinct global indices of the copies.
    """

    def __init__(self, comm: MPI.Intracomm, owned: int, ghosts: Ints) -> None:
        super().__init__(comm, owned, ghosts)
        self.anywhere: bool = comm.allreduce(len(ghosts)) > 0
        self._copies = owned + np.argsort(self._remote)
        ends = np.cumsum(self._lending)
        self._borrowers = [slice(a, b) for a, b in pairwise([0, *ends]) if a < b]

    def refresh(self, rows: NDArray[Any]) -> None:
        """Overwrite the copies with their owners' rows."""
        if self.anywhere:
            rows[self._copies] = self._swap(rows[self._lent], self._lending, self._asked)

    def collect(self, rows: NDArray[Any], combine: np.ufunc = np.add) -> None:
        """Combine the copies into their owners' rows."""
        if self.anywhere:
            received = self._swap(rows[self._copies], self._asked, self._lending)
            for part in self._borrowers:
                rows[self._lent[part]] = combine(rows[self._lent[part]], received[part])
