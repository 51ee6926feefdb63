"""Where the mesh is too coarse."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from liftedfem.lifting.constraints import Accuracy, nearest_feasible
from liftedfem.lifting.fields import Fields
from liftedfem.lifting.prisms import Prisms
from liftedfem.model.arrays import Bools, Floats
from liftedfem.runtime.petsc import log_event

_ON_NETWORK = 0.1
"""A cell lies along the network if v varies by more than this across it."""

_VARYING = 0.02
"""Refining from this variation on leaves the network room to move."""

_FRACTIONAL = 0.1
"""v is binary within this distance of 0 or 1."""

_LONG_STEP = 10.0
"""How far φ moves towards the supremum in `local_gaps`, in units of τ(1)."""

_FLAT = 1e-9
"""A smaller gradient is rounding error."""

_GAP_ACCURACY = Accuracy(share=0.0, tolerance=1e-3, sweeps=100)


class Survey(NamedTuple):
    """Where v varies, and how much of it is binary.

    Attributes:
        varying: Per cell, whether v varies across it in some layer, or misses the boundary data.
        along: Per cell, whether it does so by enough to lie along the network.
        cell_size, binary_fraction: As in `LiftedSolution`.
    """

    varying: Bools
    along: Bools
    cell_size: float
    binary_fraction: float


@log_event("LiftedSurvey")
def survey(fields: Fields) -> Survey:
    """Find the cells across which v varies, and those on which it is fractional. Collective."""
    mesh, comm = fields.space.base.triangulation, fields.space.comm
    prisms = Prisms(fields.space, fields.v[:, None])
    low, high = prisms.corners.min(axis=0)[:, 0], prisms.corners.max(axis=0)[:, 0]
    variation = np.maximum(prisms.columns.reduce(high - low, np.maximum), _misfits(fields))
    flat = (low > _FRACTIONAL) & (high < 1 - _FRACTIONAL) & (high - low <= _ON_NETWORK)
    mixed = prisms.columns.reduce(1.0 * flat, np.maximum)
    areas = comm.allreduce(np.array([mesh.areas @ mixed, mesh.areas.sum()]))
    # A flux that is spread thinly everywhere still has cells where it is thickest.
    scale = min(1.0, comm.allreduce(variation.max(initial=0), MPI.MAX) / (2 * _ON_NETWORK))
    along = variation >= scale * _ON_NETWORK
    size = comm.allreduce(mesh.sizes[along].max(initial=0), MPI.MAX)
    binary = float(1 - areas[0] / areas[1])
    return Survey(variation >= scale * _VARYING, along, float(size), binary)


def slopes(fields: Fields) -> Floats:
    """Per cell, the largest |∇v| in any layer, or jump to the data per cell size. Collective."""
    prisms = Prisms(fields.space, fields.v[:, None])
    inside = prisms.columns.reduce(np.hypot(*prisms.gradient(0).T), np.maximum)
    return np.maximum(inside, _misfits(fields) / fields.space.base.triangulation.sizes)


def _misfits(fields: Fields) -> Floats:
    """Per cell, the largest distance of v from the boundary data at one of its nodes."""
    base, columns = fields.space.base, fields.space.columns
    misfits = columns.reduce(base.boundary.misfit(columns, fields.v), np.maximum)
    return base.triangulation.halo.pull(misfits)[base.triangulation.cells].max(axis=1)


def local_gaps(fields: Fields) -> Floats:
    """Per cell, its share of the gap between the continuous primal and dual values. Collective.

    That is sup ∫ (φ' − φ)·D_x v over feasible φ', plus max ∫ (v' − v) div φ over admissible v'. As
    in the paper the supremum is approached from below, here by one long projected step.
    """
    space = fields.space
    prisms = Prisms(space, fields.rows)
    columns = prisms.columns
    means, gradients = prisms.corners.mean(axis=0), prisms.gradient(0)
    weights = space.base.cell_weights
    q = means[:, 1:] * (columns.widths / columns.spread(weights))[:, None]
    ascent = columns.differences(columns.drops(gradients, 0.0))
    steps = _LONG_STEP / np.maximum(columns.reduce(np.hypot(*ascent.T), np.maximum), _FLAT)
    target = q + columns.spread(steps)[:, None] * ascent
    best = nearest_feasible(space.prices, columns, target, _GAP_ACCURACY)
    flux_part = weights * columns.reduce(((best - q) * gradients).sum(axis=1))

    divergence = (prisms.gradient(1)[:, 0] + prisms.gradient(2)[:, 1]) * columns.widths
    # Where a node hangs, φ is a mean over several layers, and its divergence means nothing.
    sums = np.where(prisms.hanging, 0, columns.running_sums(divergence))
    gain = columns.reduce(sums, np.maximum).clip(0)
    image_part = gain - columns.reduce(means[:, 0] * divergence)
    return space.base.triangulation.areas * (np.maximum(flux_part, 0) + np.maximum(image_part, 0))
