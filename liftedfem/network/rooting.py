"""Hanging a forest from its roots, and summing over its subtrees."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftedfem.model.arrays import Ints
from liftedfem.runtime.jit import leaf_kernel


def rooted(count: int, edges: Ints, roots: Ints) -> tuple[Ints, Ints]:
    """A breadth-first forest of a graph, from each of the roots in turn that is not yet reached.

    Args:
        count: The number of nodes.
        edges: Pairs of nodes.
        roots: Where to begin.

    Returns:
        The nodes that are reached, each after its parent. Then all nodes' parents, or −1.
    """
    arcs = np.vstack([edges, edges[:, ::-1]])
    tails, heads = arcs[np.argsort(arcs[:, 0], kind="stable")].T.astype(np.int64, order="C")
    return breadth_first(np.searchsorted(tails, np.arange(count + 1)), heads, roots)


def breadth_first(starts: Ints, heads: Ints, roots: Ints) -> tuple[Ints, Ints]:
    """`rooted` for arcs in compressed rows. A negative head stands for no arc."""
    order, parents = np.full((2, len(starts) - 1), -1)
    size = _search(starts, heads, roots, np.zeros(len(order), np.int64), order, parents)
    return order[:size], parents


@leaf_kernel
def _search(starts: Ints, heads: Ints, roots: Ints, seen: Ints, order: Ints, parents: Ints) -> int:
    done = size = 0
    for root in roots:
        if not seen[root]:
            seen[root], order[size] = 1, root
            size += 1
        while done < size:
            node = order[done]
            done += 1
            for k in range(starts[node], starts[node + 1]):
                other = heads[k]
                if other >= 0 and not seen[other]:
                    seen[other], parents[other], order[size] = 1, node, other
                    size += 1
    return size


def summed[T: NDArray[Any]](order: Ints, parents: Ints, values: T) -> T:
    """For each node the sum of the values in its subtree, given an order from the roots down."""
    sums = values.copy()
    _sum_up(order, np.ascontiguousarray(parents), sums)
    return sums


@leaf_kernel
def _sum_up(order: Ints, parents: Ints, sums: NDArray[Any]) -> None:
    for k in range(len(order) - 1, -1, -1):
        if parents[order[k]] >= 0:
            sums[parents[order[k]]] += sums[order[k]]
