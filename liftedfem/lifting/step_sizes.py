"""The diagonal steps of Chambolle–Pock, at the largest size that is stable."""

import numpy as np

from liftedfem.lifting.operator import Operator
from liftedfem.model.arrays import Floats

_LANCZOS_STEPS = 8
_SAFETY = 1.04
"""Lanczos' estimate lies a little below the norm."""

_BREAKDOWN = 1e-8
"""A smaller residual means that Lanczos' vectors span an invariant subspace."""


def step_sizes(operator: Operator) -> tuple[Floats, Floats]:
    """Per owned node, the steps of μ and of Q. Collective.

    They are the inverse sums of the node's column and row of the plane matrix, as Pock and
    Chambolle propose, scaled so that the norm of K between their metrics is just below 1.
    """
    patches = operator.space.base.patches
    mu_steps = 1 / patches.reduce(np.hypot(*patches.transposed.T))
    q_steps = 1 / patches.reduce(np.hypot(*patches.couplings.T))
    norm = _SAFETY * _norm(operator, mu_steps, q_steps)
    return mu_steps / norm, q_steps / norm


def _norm(operator: Operator, mu_steps: Floats, q_steps: Floats) -> float:
    """The norm of K between the metrics of the steps, by Lanczos' method."""
    space, blocks = operator.space, operator.blocks
    counts, comm = space.columns.counts + 1, space.comm

    def on_free_slots(values: Floats) -> Floats:
        return blocks.filled(operator.mu_slots, values * operator.free, np.float64, 0)

    root = on_free_slots(np.sqrt(mu_steps).repeat(counts))
    metric = q_steps.repeat(space.dual_columns.counts + 1)[:, None].repeat(2, axis=1)
    metric = blocks.filled(operator.q_slots, metric, np.float64, 0)
    # A rough vector that is the same however the nodes are distributed.
    places = space.base.triangulation.points[: len(counts)] @ [12345.6, 78901.2]
    current = on_free_slots(np.sin(places.repeat(counts) + space.columns.breakpoints**2.0))
    current /= np.sqrt(comm.allreduce(current @ current))
    previous, diagonal, beside = np.zeros_like(current), [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        gradient = operator.gradient(root * current)
        gradient *= metric
        image = root * operator.adjoint(gradient) - beside[-1] * previous
        diagonal.append(comm.allreduce(image @ current))
        image -= diagonal[-1] * current
        beside.append(np.sqrt(comm.allreduce(image @ image)))
        if beside[-1] < _BREAKDOWN:
            break
        previous, current = current, image / beside[-1]
    return float(np.sqrt(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))[-1]))
