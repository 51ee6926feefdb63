"""The alternating direction method of multipliers, for every kind of bound."""

from liftedfem.bounds.kind import Iterate

BATCH = 10
"""Steps between two looks at all constraints. In between, only the listed ones are projected on."""


class Admm:
    """Maximises c·Ψ subject to q = ∇Ψ and q ∈ K on every cell. Collective.

    With the penalty Ω, a step is z += ∇Ψ − q, then q = Π_K(z), then ∇ᵀΩ∇ Ψ = c + ∇ᵀΩ(2q − z). The
    multiplier is Ω(z − q).
    """

    def __init__(self, iterate: Iterate) -> None:
        self._iterate, self._stiffness = iterate, 1.0

    def batch(self, stiffness: float) -> None:
        """Do `BATCH` steps, with Ω times that factor."""
        iterate = self._iterate
        if stiffness != self._stiffness:
            iterate.rescale(self._stiffness / stiffness)
            self._stiffness = stiffness
        iterate.screen()
        for _ in range(BATCH):
            iterate.project(stiffness)
            iterate.solve()
