"""Fields that can let go of their mesh, and get it back when it is needed.

A dolfinx mesh takes six of the 2,048 communicators that MPICH has, so a parameter study could not
keep more than some three hundred results otherwise.
"""

import weakref
from collections import defaultdict, deque

import numpy as np

from liftedfem.lifting import storage
from liftedfem.lifting.fields import Fields
from liftedfem.lifting.indicators import Survey, survey
from liftedfem.model.arrays import State

_KEPT = 32
"""So many finished solutions keep their mesh."""

# By communicator, so that all of its ranks let go of the same meshes.
_recent: defaultdict[int, deque[weakref.ref["Handle"]]] = defaultdict(deque)


class Handle:
    """The fields of a solution, on their mesh or packed into arrays. Unpacking is collective.

    Attributes:
        local: Whether the s-partitions are local.
        exactness: How many times as exact as usual the projections had to be on earlier meshes.
        missing_levels: How many values of the boundary data are no levels.
        pinned: Whether the user has the mesh, which must then stay as it is.
    """

    def __init__(self, fields: Fields, local: bool, exactness: int = 1) -> None:
        space = fields.space
        self.unit, self.comm = space.base.datum.unit, space.comm
        self.levels, self.unknowns = space.levels, space.unknowns
        self.local, self.exactness, self.pinned = local, exactness, False
        self.missing_levels = space.base.datum.missing(space.levels)
        self._content: Fields | State = fields
        self._survey: Survey | None = None

    @property
    def fields(self) -> Fields:
        """The fields. After they were put away, cells and nodes have other numbers."""
        if not isinstance(self._content, Fields):
            self._content = storage.unpack(self.unit, self._content, self.comm)[0]
            self.retire()
        return self._content

    @property
    def survey(self) -> Survey:
        """Where v varies and how binary it is. Collective on first use."""
        self._survey = self._survey or survey(self.fields)
        return self._survey

    def retire(self) -> None:
        """Join the queue of finished solutions, whose oldest is put away as plain arrays."""
        queue = _recent[self.comm.py2f()]
        queue.append(weakref.ref(self))
        oldest = queue.popleft()() if len(queue) > _KEPT else None
        if oldest and not oldest.pinned and isinstance(oldest._content, Fields):
            oldest._content, oldest._survey = storage.pack(oldest._content, np.empty(0)), None
