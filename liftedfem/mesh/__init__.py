"""Distributed triangle meshes: the start mesh, refinement with parents, partitioning."""

from liftedfem.mesh.halo import Halo
from liftedfem.mesh.refinement import Refinement, refine
from liftedfem.mesh.start import triangulate
from liftedfem.mesh.triangulation import Triangulation, distribute

__all__ = ["Halo", "Refinement", "Triangulation", "distribute", "refine", "triangulate"]
