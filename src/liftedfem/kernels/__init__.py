"""Compiled loops on plain arrays. Nothing here knows dolfinx or MPI."""
