"""Sheets and commodities under one constraint per cell. See docs/theory/joined.md."""
