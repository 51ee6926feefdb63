"""The sheets bound: the lifted calibration with cuts, periodic in s. See docs/theory/sheets.md."""

from liftedfem.bounds.sheets.kind import Sheets

__all__ = ["Sheets"]
