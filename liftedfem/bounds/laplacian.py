"""The weighted Laplacian of a mesh, as a distributed PETSc matrix."""

import numpy as np
from petsc4py import PETSc

from liftedfem.mesh import Triangulation
from liftedfem.model.arrays import Floats


def assembled(mesh: Triangulation, blocks: Floats) -> PETSc.Mat:
    """The distributed matrix with those 3 × 3 blocks on the cells."""
    nodes, rows = mesh.nodes[mesh.cells].astype(PETSc.IntType), (mesh.owned, mesh.node_count)
    matrix = PETSc.Mat().createAIJ((rows, rows), comm=mesh.comm)
    matrix.setPreallocationCOO(np.repeat(nodes, 3, axis=1).ravel(), np.tile(nodes, 3).ravel())
    matrix.setValuesCOO(blocks.ravel())
    return matrix
