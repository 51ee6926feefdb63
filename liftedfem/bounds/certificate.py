"""The certificate as it is stored: a mesh and potentials, in the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from liftedfem.model.arrays import Floats, Ints, State
from liftedfem.model.problem import Problem
from liftedfem.verify import Calibration, Measure, read_calibration

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass(frozen=True, eq=False)
class Certificate:
    """Piecewise linear potentials that bound the cost of every network from below.

    Attributes:
        points: The mesh's nodes (N, 2).
        cells: Its triangles (C, 3).
        potentials: Their values at the nodes, with one column per terminal, or one per level.
        levels: None, or for line measures and crowded hulls the increasing masses that the
            columns belong to.
        anchors: None, or the nodes' positions that stand in for the terminals. The bound pays for
            the way there.
    """

    points: Floats
    cells: Ints
    potentials: Floats
    levels: Floats | None = None
    anchors: Floats | None = None

    def arrays(self) -> State:
        """The content of certificate.npz."""
        arrays: State = {"format": np.array(1), **vars(self)}
        return {name: array for name, array in arrays.items() if array is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Certificate":
        """The inverse of `arrays`."""
        optional = arrays.get("levels"), arrays.get("anchors")
        return cls(arrays["points"], arrays["cells"], arrays["potentials"], *optional)

    def bound(self, problem: Problem, comm: "MPI.Intracomm | None" = None) -> float:
        """The lower bound that the verifier finds for the problem. Any ranks share the work.

        Raises:
            Rejected: If this is no certificate for that problem.
        """
        checked = self._checked(problem)
        if comm is None:
            return checked.bound(checked.ratios(np.arange(len(self.cells))).max())
        mine = checked.ratios(np.arange(comm.rank, len(self.cells), comm.size))
        return comm.bcast(checked.bound(np.max(comm.allgather(mine.max(initial=0)))))

    def tightness(self, problem: Problem) -> Floats:
        """Per cell, the largest ratio of a split's gradient to its limit."""
        checked = self._checked(problem)
        return checked.scale * checked.ratios(np.arange(len(self.cells)))

    def split_masses(self, problem: Problem) -> Floats:
        """The masses at which the bound depends on the transport cost."""
        return self._checked(problem).masses

    def _checked(self, problem: Problem) -> Calibration:
        measure = Measure(problem.points, problem.masses, problem.lines, problem.cost)
        return read_calibration(measure, self.arrays())
