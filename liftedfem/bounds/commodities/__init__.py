"""The bound with one potential per terminal, which needs no list of splits."""

from liftedfem.bounds.commodities.kind import Commodities
from liftedfem.bounds.commodities.meshing import covers

__all__ = ["Commodities", "covers"]
