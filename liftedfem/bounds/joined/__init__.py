"""Sheets and commodities under one constraint per cell. See docs/theory/joined.md."""

from liftedfem.bounds.joined.kind import Joined

__all__ = ["Joined"]
