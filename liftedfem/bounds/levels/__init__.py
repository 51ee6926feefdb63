"""The bound that lists every split of the terminals, which is tight if they lie on their hull."""

from liftedfem.bounds.levels.kind import Anchorings, Levels

__all__ = ["Anchorings", "Levels"]
