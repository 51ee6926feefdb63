"""A commodity certificate while the bound is still being raised: each rank holds its share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.certificate import CommodityCertificate
from liftedfem.model.arrays import State
from liftedfem.model.problem import Problem
from liftedfem.model.statement import statement
from liftedfem.runtime.ranks import on_root, together
from liftedfem.verify.kinds import read_certificate
from liftedfem.verify.problem import read_problem

if TYPE_CHECKING:
    from liftedfem.verify.kinds.commodities import Commodities

_KEYS = ("points", "cells", "order", "sizes", "breaks", "values", "flux", "hosts", "rents")


@dataclass(frozen=True, eq=False)
class SharedCertificate:
    """A `CommodityCertificate` in shares. All is collective.

    Attributes:
        comm: The ranks.
        share: This rank's rows of each array, with the columns' `sizes` in place of `starts`.
        format: That of the stored file.
    """

    comm: MPI.Intracomm
    share: State
    format: int

    @property
    def size(self) -> int:
        """The bytes of all shares."""
        return int(self.comm.allreduce(sum(rows.nbytes for rows in self._rows().values())))

    def whole(self) -> CommodityCertificate:
        """The certificate on every rank."""
        return self._joined({key: self.comm.allgather(rows) for key, rows in self._rows().items()})

    def bound(self, problem: Problem, comm: MPI.Intracomm) -> float:
        """The lower bound that the verifier finds.

        For as long as that takes, rank 0 has the whole. It checks the mesh and the plan, and deals
        out the cells, whose loads are most of the work.

        Raises:
            Rejected: If this is no certificate for that problem.
        """
        parts = {key: comm.gather(rows) for key, rows in self._rows().items() if key != "flux"}
        read: dict[str, Any] = {}

        def open_certificate(_: object) -> None:
            read["measure"] = measure = read_problem(statement(problem), problem.cost)
            if comm.rank == 0:
                arrays = self._joined(parts).arrays()
                read["field"], read["factor"] = read_certificate(measure, arrays)

        with np.errstate(all="ignore"):
            together(comm, open_certificate)
            if comm.rank == 0:
                field: Commodities = read["field"]
                order = field.neighbourly(np.arange(len(field.mesh.cells)))
                mine, *others = np.array_split(order, comm.size)
                for rank, cells in enumerate(others, 1):
                    comm.send((field.piece(cells).detached(), field.enough(0.0)), rank)
                piece, enough = field.piece(mine), field.enough(0.0)
            else:
                piece, enough = comm.recv(source=0)
            worst = together(
                comm,
                lambda gather: np.max(gather(piece.ratios(read["measure"], enough).max(initial=0))),
            )
            return on_root(comm, lambda: read["factor"] * read["field"].bound(float(worst)))

    def _rows(self) -> State:
        # Earlier checkpoints have no hosts and no rents.
        return {key: self.share[key] for key in _KEYS if key in self.share}

    def _joined(self, parts: dict[str, Any]) -> CommodityCertificate:
        """The certificate from the ranks' rows, which are given up one array at a time."""
        whole = {key: np.concatenate(parts.pop(key)) for key in list(parts)}
        starts = np.append(0, np.cumsum(whole.pop("sizes")))
        return CommodityCertificate(starts=starts, format=self.format, **whole)
