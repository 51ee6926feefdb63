"""The bound along streets: a potential per sink on a mesh of intervals.

docs/theory/streets.md has the theorem and the method.
"""
