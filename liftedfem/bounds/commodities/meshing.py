"""The commodity bound's first mesh, and the problems that are too large for any."""

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.proof import Proof
from liftedfem.mesh.ground import ground_mesh, has_borders
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.memory import available_bytes

MOST_PAIRS = 1_000_000
"""The largest plan: sources times sinks."""

_RAYS = 1.2
"""The rays round a terminal, times the root of the gap. The loss goes with their angle squared."""
_FEWEST_RAYS, _MOST_RAYS = 8, 24
_MANY_TERMINALS, _RAYS_FOR_MANY = 300, 14
"""Shared potentials and the relaxation take much of the gap there, so the mesh must take little."""
_MOST_TOTAL_RAYS = 16_000
"""Still larger problems begin with fewer rays, as far as there is a choice."""
_BARE_STEP, _GROUND_STEP, _LONGEST_STEP = 1.5, 0.7, 0.12
"""The nodes' distance along a ray: over that of evenly spread terminals, and at unit size."""
_BARE_RING = 4.0
"""Without borders a potential is nearly linear along a ray, however near the next terminal is."""
_BYTES_PER_RAY = 6500
"""The peak of memory for each ray, and each halving of the number of terminals."""


def fits(proof: Proof) -> bool:
    """Whether the problem is small enough for the bound. If not, a note says so. Collective."""
    unit = proof.unit
    count, sources = len(unit.masses), np.count_nonzero(unit.masses > 0)
    if sources * (count - sources) > MOST_PAIRS:
        cause = f"there are more than {MOST_PAIRS:,} pairs of a source and a sink"
    elif _affordable_rays(count, proof.control.comm) < _FEWEST_RAYS:
        cause = f"it needs about {_FEWEST_RAYS * _bytes_per_ray(count) / 1e9:.2g} GB of memory"
    else:
        return True
    proof.notes.append(f"The commodity bound was skipped, since {cause}.")
    return False


def first_mesh(unit: UnitProblem, gap: float, comm: MPI.Intracomm) -> tuple[Floats, Ints, Floats]:
    """The nodes, cells and weights for proving about that gap. Collective."""
    count, bare = len(unit.points), not has_borders(unit.problem.ground)
    wanted = max(_RAYS / np.sqrt(gap), _RAYS_FOR_MANY * (count > _MANY_TERMINALS and bare))
    most = min(_MOST_RAYS, _MOST_TOTAL_RAYS / count, _affordable_rays(count, comm) / 2)
    rays = max(2 * round(min(wanted, most) / 2), _FEWEST_RAYS)
    step = min((_BARE_STEP if bare else _GROUND_STEP) / np.sqrt(count), _LONGEST_STEP)
    return ground_mesh(unit, rays, step, _BARE_RING if bare else 1.0)


def _bytes_per_ray(count: int) -> float:
    return float(_BYTES_PER_RAY * count * np.log2(count))


def _affordable_rays(count: int, comm: MPI.Intracomm) -> float:
    return available_bytes(comm) * comm.size / _bytes_per_ray(count)
