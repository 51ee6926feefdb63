"""The lifted problem on adaptive prisms, and the parts of its adaptive loop.

All functions are collective, and none changes the solution that it is given::

    solution = solve(start(problem))
    for _ in range(4):
        marked = mark(solution, indicate(solution))
        solution = solve(refine(solution, marked))
"""

from liftedfem.lifting.algebra import saddle_point, system
from liftedfem.lifting.loop import adapt
from liftedfem.lifting.sharpening import sharpen
from liftedfem.lifting.solution import LiftedSolution
from liftedfem.lifting.starts import start, uniform
from liftedfem.lifting.steps import indicate, mark, refine, solve

__all__ = [
    "LiftedSolution",
    "adapt",
    "indicate",
    "mark",
    "refine",
    "saddle_point",
    "sharpen",
    "solve",
    "start",
    "system",
    "uniform",
]
