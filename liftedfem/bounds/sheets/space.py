"""The fields whose tangential parts match across all edges, once they are shifted in s.

Call the jumps Bφ. The field of that space which is nearest to y, in the norm that Ω gives, is
y − Ω⁻¹B*w with (BΩ⁻¹B*) w = By. A shift in s turns each Fourier mode by its own angle, so the
system falls apart into one Crouzeix-Raviart Laplacian per mode, twisted along the cuts.
"""

import numpy as np
from petsc4py import PETSc

from liftedfem.bounds.laplacian import ksp
from liftedfem.bounds.sheets import factors
from liftedfem.bounds.sheets.circle import Circle, grouped
from liftedfem.bounds.sheets.cuts import side_ends
from liftedfem.bounds.sheets.jumps import Field, Sides, correct, jumps
from liftedfem.mesh import Triangulation
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.lanes import WIDTH, zeros

_BLOCK = 2 * WIDTH
"""The numbers of one group of modes on one edge."""
_CALIBRATION = 0.02
"""The measured ratio of what refining gains to the product of the jumps."""


class Space:
    """The fields without tangential jumps on one mesh, which *match*. All is collective.

    Fields are held by cells. For the Laplacians the ranks share out the groups of modes instead,
    so a solve takes two PETSc scatters, where a distributed factorisation would take dozens.

    Args:
        mesh: The mesh.
        length: The unit of length.
        circle: The modes.
        shifts: The flow along each side (C, 3).
        conductances: Ω per cell.

    Attributes:
        sides: This rank's part of B.
        rim: The cells with a side on the boundary.
        objective: Its inner product with the field on those cells is this rank's circulation.
    """

    def __init__(
        self,
        mesh: Triangulation,
        length: float,
        circle: Circle,
        shifts: Floats,
        conductances: Floats,
    ) -> None:
        comm, self._conductances = mesh.comm, conductances
        tails, heads = side_ends(mesh)
        vectors = (mesh.points[heads] - mesh.points[tails]) / length
        tails, heads = mesh.nodes[tails], mesh.nodes[heads]
        keys = np.minimum(tails, heads) * np.int64(mesh.node_count) + np.maximum(tails, heads)
        all_rows, pattern = _edge_rows(np.vstack(comm.allgather(keys)))
        rows = all_rows[(comm.exscan(len(keys)) or 0) :][: len(keys)]
        # On an edge, s is that of the cell whose side runs from the lower node to the higher.
        offsets = np.where(tails > heads, -shifts, 0.0)
        mine = np.unique(rows[rows >= 0])
        edges = np.where(rows < 0, -1, np.searchsorted(mine, rows))
        phases, twists = _tabulated(circle, offsets)
        self.sides = Sides(vectors, edges, phases, np.where(offsets == 0, -1, twists))

        cell, side = np.nonzero(rows < 0)
        self.rim, place = np.unique(cell, return_inverse=True)
        waves = circle.waves(-shifts[cell, side], circle.damping)
        self.objective = np.zeros((len(self.rim), 2, *waves.shape[1:]))
        np.add.at(self.objective, place, np.einsum("sd,s...->sd...", vectors[cell, side], waves))

        groups, size = circle.modes // WIDTH, len(pattern.starts) - 1
        firsts = np.arange(comm.size + 1) * groups // comm.size
        share = slice(*firsts[comm.rank : comm.rank + 2])
        blocks = np.einsum("cid,cjd,c->cij", vectors, vectors, 1 / conductances)
        blocks, offsets = (np.concatenate(comm.allgather(part)) for part in (blocks, offsets))
        self._inverse = _Inverse(pattern, all_rows, blocks, offsets, circle, share)
        self._by_edge = zeros(len(mine), groups, 2, WIDTH)
        self._local = PETSc.Vec().createWithArray(self._by_edge, comm=PETSc.COMM_SELF)
        sizes = ((share.stop - share.start) * size * _BLOCK, groups * size * _BLOCK)
        self._jumps = PETSc.Vec().createMPI(sizes, comm=comm)
        self._multipliers = self._jumps.duplicate()
        # Each rank's block of those vectors holds its groups edge by edge.
        widths = np.diff(firsts)
        places = np.outer(mine, widths.repeat(widths)) + (size - 1) * firsts[:-1].repeat(widths)
        indices = (places + np.arange(groups)).ravel().astype(PETSc.IntType)
        wanted = PETSc.IS().createBlock(_BLOCK, indices, PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._jumps, wanted, self._local, None)
        wanted.destroy()

    def project(self, field: Field) -> None:
        """Replace a field by the nearest one that matches, to about single precision."""
        self._gather(self.sides, field, self._jumps)
        self._inverse.apply(None, self._jumps, self._multipliers)
        self._correct(self._multipliers, field)

    def matched(self, field: Field) -> Floats:
        """The nearest field that matches to double precision, by conjugate gradients."""
        comm, sizes, exact = self._jumps.comm, self._jumps.sizes, field.astype(float)
        solver = ksp(
            "sheets", PETSc.Mat().createPython((sizes, sizes), self, comm), shell=self._inverse
        )
        self._gather(self.sides, exact, self._jumps)
        solver.solve(self._jumps, self._multipliers)
        self._correct(self._multipliers, exact)
        solver.destroy()
        return exact

    def gap_density(self, field: Field, flux: Field) -> Floats:
        """Per cell and area, the duality gap that is due to the cell's size, roughly.

        The multipliers are a lifted flux, which is free of divergence only against the mesh's own
        fields. What it lacks shows in its normal jumps, and what the field lacks in its own.
        """
        vectors, edges = self.sides.vectors, self.sides.edges
        normals = vectors[..., ::-1] * [1, -1] / np.linalg.norm(vectors, axis=2, keepdims=True)
        both = []
        for factor in (field, flux):
            self._gather(self.sides._replace(vectors=normals), factor, self._jumps)
            self._scatter.scatter(self._jumps, self._local)
            both.append(self._by_edge.copy())
        products = np.append(np.einsum("egij,egij->e", *both), 0)
        return _CALIBRATION * np.abs(products[edges]).sum(axis=1)

    def close(self) -> None:
        """Free the vectors and the factors."""
        for item in (self._scatter, self._local, self._jumps, self._multipliers):
            item.destroy()
        del self._inverse

    def mult(self, _: PETSc.Mat, multipliers: PETSc.Vec, out: PETSc.Vec) -> None:
        """Apply BΩ⁻¹B*, as a PETSc shell matrix."""
        field = np.zeros((len(self._conductances), *self.objective.shape[1:]))
        self._correct(multipliers, field)
        self._gather(self.sides, field, out)
        out.scale(-1)

    def _gather(self, sides: Sides, field: Field, out: PETSc.Vec) -> None:
        self._by_edge.fill(0)
        jumps(sides, field, self._by_edge)
        out.set(0)
        self._scatter.scatter(self._local, out, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

    def _correct(self, multipliers: PETSc.Vec, field: Field) -> None:
        self._scatter.scatter(multipliers, self._local)
        correct(self.sides, self._conductances, self._by_edge, field)


class _Inverse:
    """(BΩ⁻¹B*)⁻¹ for a share of the groups of modes, as a PETSc shell preconditioner."""

    def __init__(
        self,
        pattern: factors.Pattern,
        rows: Ints,
        blocks: Floats,
        offsets: Floats,
        circle: Circle,
        share: slice,
    ) -> None:
        cell, i, j = np.nonzero((rows[:, :, None] >= rows[:, None]) & (rows[:, None] >= 0))
        places, count = pattern.places(rows[cell, i], rows[cell, j]), len(pattern.rows)
        # Only diagonal entries have two cells to sum over, and they are not twisted.
        sizes, turns = np.bincount(places, blocks[cell, i, j], count), np.zeros(count)
        turns[places] = offsets[cell, i] - offsets[cell, j]
        phases, twists = _tabulated(circle, turns)
        phases = np.ascontiguousarray(phases[:, share])
        self._pattern = pattern
        self._factors = zeros(phases.shape[1], count, 2, WIDTH, dtype=np.float32)
        factors.factorise(pattern, sizes, twists, phases, self._factors)

    def apply(self, _: PETSc.PC | None, right: PETSc.Vec, out: PETSc.Vec) -> None:
        factors.substitute(self._pattern, self._factors, right.array_r, out.array)


def _tabulated(circle: Circle, shifts: Floats) -> tuple[Floats, Ints]:
    """The phases of the distinct shifts, and which of them each shift has."""
    distinct, twists = np.unique(shifts, return_inverse=True)
    return grouped(circle.phases(distinct)), twists.reshape(shifts.shape)


def _edge_rows(keys: Ints) -> tuple[Ints, factors.Pattern]:
    """The row of each side's edge in the Laplacian, or −1 on the boundary, and L's pattern."""
    _, edges, uses = np.unique(keys, return_inverse=True, return_counts=True)
    rows = np.where(uses == 2, np.cumsum(uses == 2) - 1, -1)[edges.reshape(-1, 3)]
    cell, i, j = np.nonzero((rows[:, :, None] >= 0) & (rows[:, None] >= 0))
    order, pattern = factors.analysed(rows[cell, i], rows[cell, j])
    return np.append(order, -1)[rows], pattern
