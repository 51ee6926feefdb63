"""Array types, as used in annotations."""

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
