"""The meshes that the commodity bound begins with, from coarse to fine.

On a coarse mesh, the terminals of a *patch* share one potential everywhere, and only one of them
has a fan of rays. That loses what the network spends within the patches. The patches are split from
rung to rung, down to single terminals, and the last rung gives those more rays.
"""

from typing import NamedTuple

import numpy as np

from liftedfem.bounds.kind import memory_limit
from liftedfem.bounds.proof import Proof
from liftedfem.mesh.ground import ground_mesh, has_borders
from liftedfem.mesh.obstacles import MOST_FOLLOWED
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.ground import Ground

MANY_TERMINALS = 300
"""With more, the bound begins on coarse rungs."""
VERY_MANY, _MORE_RAYS = 1000, 0.16
"""With more, the rays grow with this power of the terminals, since each scale loses a little."""

_RAYS = 1.2
"""The rays round a terminal, times the root of the gap. The loss goes with their angle squared."""
_FEWEST_RAYS, _MOST_RAYS = 8, 24
_RAYS_FOR_MANY = 1.4
"""Shared potentials and the relaxation take much of the gap there, so the mesh must take less."""
_BARE_STEP, _GROUND_STEP, _LONGEST_STEP = 1.5, 0.7, 0.12
"""The nodes' distance along a ray: over that of evenly spread terminals, and at unit size."""
_BARE_RING = 4.0
"""Without borders a potential is nearly linear along a ray, however near the next terminal is."""
_COARSE_RAYS = 6
"""The rays on all rungs but the last."""
_RISE, _LEAST_RISE = 5, 1.4
"""The factor by which a rung has more patches than the last: as planned, and if time is short."""
_COARSE_MEMORY = 0.5
"""Their share of the memory. Twice the patches would gain only a few per cent."""
_CELLS_PER_RAY, _CELLS_PER_COARSE_RAY = 4.5, 3.3
_FEWEST_PATCHES = 250
_DEARER = 1.25
"""Time and memory go with this power of the cells, since columns lengthen and caches overflow."""
_WARM = 0.6
"""The share of that time that a rung takes if no wavelet has to grow from zero."""
_SECONDS_PER_CELL, _SECONDS_PER_CORNER = 7e-6, 1.5e-4


class Rung(NamedTuple):
    """A number of patches, and the rays of each."""

    patches: int
    rays: int

    @property
    def coarse(self) -> bool:
        """Whether it is not meant to be the last."""
        return self.rays == _COARSE_RAYS

    @property
    def size(self) -> float:
        """About the number of cells."""
        return self.patches * self.rays * (_CELLS_PER_COARSE_RAY if self.coarse else _CELLS_PER_RAY)

    def meshing_seconds(self, ground: Ground) -> float:
        """The time of `rung_mesh` on a nominal core."""
        corners = len(ground.corners) - len(ground.terminals)
        return _SECONDS_PER_CELL * self.size + _SECONDS_PER_CORNER * min(corners, MOST_FOLLOWED)


def next_rung(proof: Proof, last: Rung, seconds: float, memory: float) -> Rung | None:
    """The rung after the last, or a lower one if time or memory are short. Collective.

    Args:
        proof: The problem and its clock.
        last, seconds, memory: The last rung, and the time and the bytes that its round took.
    """
    if not last.coarse:
        return None
    rung, control = next(rung for rung in ladder(proof) if rung > last), proof.control
    while True:
        growth = (rung.size / last.size) ** _DEARER
        room = memory_limit(control.comm) * (_COARSE_MEMORY if rung.coarse else 1.0)
        needed = growth * seconds * (1.0 if rung.patches > last.patches else _WARM)
        if growth * memory <= room and not control.expired(needed):
            return rung
        if rung.coarse:
            rung = Rung(int(0.9 * rung.patches), rung.rays)
        else:
            rung = Rung(rung.patches, rung.rays - 2)
        if rung.size < _LEAST_RISE * last.size:
            return None


def rung_mesh(proof: Proof, rung: Rung, middles: Ints) -> tuple[Floats, Ints, Floats]:
    """The nodes, cells and weights, with fans at one terminal of each patch."""
    unit, network = proof.unit, proof.incumbent.network
    bare = not has_borders(unit.problem.ground)
    step = min((_BARE_STEP if bare else _GROUND_STEP) / np.sqrt(rung.patches), _LONGEST_STEP)
    ring, segments = _BARE_RING if bare else 1.0, network.points[network.edges]
    return ground_mesh(unit, rung.rays, step, ring, middles, segments, proof.control.check_alone)


def ladder(proof: Proof) -> list[Rung]:
    """The planned rungs, rising. The last proves about the gap."""
    count = len(proof.unit.points)
    wanted = (_RAYS_FOR_MANY if count > MANY_TERMINALS else _RAYS) / np.sqrt(proof.gap)
    wanted *= max(count / VERY_MANY, 1) ** _MORE_RAYS
    rungs = [Rung(count, max(2 * round(min(wanted, _MOST_RAYS) / 2), _FEWEST_RAYS))]
    patches = count if count > MANY_TERMINALS else 0
    while patches >= _FEWEST_PATCHES:
        rungs.insert(0, Rung(patches, _COARSE_RAYS))
        patches //= _RISE
    return rungs
