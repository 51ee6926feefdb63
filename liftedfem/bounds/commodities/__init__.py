"""The bound with one potential per terminal, which needs no list of splits."""

from liftedfem.bounds.commodities.kind import Commodities

__all__ = ["Commodities"]
