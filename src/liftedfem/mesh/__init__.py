"""Distributed triangle meshes: the start mesh, refinement with parents, partitioning."""
