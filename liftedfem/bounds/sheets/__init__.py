"""The sheets bound: the lifted calibration with cuts, periodic in s. See docs/theory/sheets.md."""
