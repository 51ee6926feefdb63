"""Array types, as used in annotations, and the connected pieces of an array of cells."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

State = dict[str, NDArray[Any]]
"""One rank's share of a distributed object.

Joining the shares row-wise in rank order gives the whole object, with indices that are global.
Any regrouping of whole shares that keeps their order is again a valid distribution, which is how
a run resumes on another number of ranks. A rank may then hold arrays without rows.
"""


def components(count: int, cells: Ints) -> Ints:
    """For each of `count` nodes, the number of the piece that the edges or triangles join it to."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    tails, heads = cells[:, :-1].ravel(), cells[:, 1:].ravel()
    links = coo_array((np.ones(len(tails)), (tails, heads)), (count, count))
    return connected_components(links, directed=False)[1]
