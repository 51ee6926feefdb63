"""Distributed triangle meshes: the start mesh, refinement with parents, partitioning."""

from liftedfem.mesh.halo import Ghosts, Halo, on_first
from liftedfem.mesh.refinement import Refinement, refine
from liftedfem.mesh.start import triangulate
from liftedfem.mesh.triangulation import Simplices, Triangulation, distribute

__all__ = [
    "Ghosts",
    "Halo",
    "Refinement",
    "Simplices",
    "Triangulation",
    "distribute",
    "on_first",
    "refine",
    "triangulate",
]
