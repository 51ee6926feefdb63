"""The constraints that every cell has, in a basis that keeps them short."""

from dataclasses import dataclass, replace

import numpy as np

from liftedfem.bounds.levels.outline import Outline
from liftedfem.bounds.levels.projection import Rows
from liftedfem.model.arrays import Bools, Floats
from liftedfem.model.terminals import MASS_TOLERANCE

MOST_SPLITS = 20_000
_MOST_POTENTIALS = 72
_MOST_ON_HULL = 2000
_LEVELS = 65
"""The number of levels for line measures, and for hulls with too many for a potential each."""


@dataclass(frozen=True, eq=False)
class Splits:
    """The constraints |Σ_p a_sp ∇Ψ_p| ≤ τ_s on the unknown potentials Ψ.

    Attributes:
        outline: The terminals that are split.
        matrix: a, with one row for all the splits that say the same about Ψ.
        prices: τ_s.
        slack: The solver aims at τ_s − slack, which leaves room for its error where τ_s is small.
        basis: Gives the terminals' potentials as ``basis @ Ψ``.
        levels: None, or the values of the boundary image that Ψ belongs to, if the certificate
            is to store Ψ itself.
    """

    outline: Outline
    matrix: Floats
    prices: Floats
    slack: float
    basis: Floats
    levels: Floats | None = None

    @property
    def count(self) -> int:
        """The number of unknown potentials."""
        return self.matrix.shape[1]

    @property
    def stored(self) -> Floats:
        """Gives the columns of the certificate as ``stored @ Ψ``."""
        return self.basis if self.levels is None else np.eye(self.count)

    def rows(self, slack: float) -> Rows:
        """The constraints as the kernels take them, with radii τ_s − slack."""
        width = np.count_nonzero(self.matrix, axis=1).max()
        columns = np.argsort(self.matrix == 0, axis=1, kind="stable")[:, :width]
        entries = np.ascontiguousarray(np.take_along_axis(self.matrix, columns, axis=1))
        return columns.astype(np.uint32, "C"), entries, self.prices - slack, 1 / (entries**2).sum(1)


def find_splits(outline: Outline, slack: float) -> Splits | None:
    """The constraints for these terminals, or None if there are too many."""
    rim, inner = len(outline.rim), len(outline.inner)
    if len(outline.unit.lines) or (rim * (rim - 1) // 2 + 1) * 2**inner > MOST_SPLITS:
        return None if inner or rim > _MOST_ON_HULL else _by_level(outline, slack)
    splits = _by_terminal(outline, slack)
    if splits.count <= _MOST_POTENTIALS or inner:
        return splits
    # Fewer unknowns are solved for, but the certificate still has one potential per terminal.
    return replace(_by_level(outline, slack), levels=None)


def _split_sums(rim: Floats, inner: Floats) -> Floats:
    """Sums of values over all splits, given the running sums round the hull and the inner values.

    A split is an arc of the hull, which may be empty, together with any inner terminals.
    """
    first, last = np.triu_indices(len(rim), 1)
    sums = np.concatenate([0 * rim[:1], rim[last] - rim[first]])
    for value in inner:
        sums = np.concatenate([sums, sums + value])
    return sums[1:]


def _by_terminal(outline: Outline, slack: float) -> Splits:
    """Potentials for the running sums round the hull, and for the inner terminals."""
    rim, inner = outline.rim, outline.inner
    masses = _split_sums(outline.running_masses[:-1], outline.unit.masses[inner])
    prices = outline.unit.tau(masses)
    slack = min(slack, float(prices.max()) / 1000)
    # No iteration could meet a radius this small, and a constant gives up next to nothing.
    free = (np.abs(masses) <= 2 * MASS_TOLERANCE) | (prices <= 2 * slack)

    unknowns = np.eye(len(rim) + len(inner))
    for row in _split_sums(unknowns[: len(rim)], unknowns[len(rim) :])[free]:
        equation = row @ unknowns
        if np.abs(equation).max(initial=0) > 1e-9:
            pivot = np.abs(equation).argmax()
            unknowns = unknowns - np.outer(unknowns[:, pivot], equation / equation[pivot])
            unknowns = np.delete(unknowns, pivot, axis=1)
    sums, singles = unknowns[: len(rim)], unknowns[len(rim) :]
    basis = np.empty_like(unknowns)
    basis[inner] = singles
    basis[rim] = np.diff(sums, axis=0, append=sums[:1] - singles.sum(axis=0))

    matrix = _split_sums(sums, singles).round(9)
    matrix *= np.sign(matrix[np.arange(len(matrix)), (matrix != 0).argmax(axis=1)])[:, None]
    order = np.argsort(prices, kind="stable")
    order = order[matrix[order].any(axis=1)]
    order = order[np.sort(np.unique(matrix[order] + 0.0, axis=0, return_index=True)[1])]
    change = _decorrelation(matrix[order], singles.any(axis=0))
    return Splits(outline, matrix[order] @ change, prices[order], slack, basis @ change)


def _decorrelation(matrix: Floats, dense: Bools) -> Floats:
    """A change of basis that makes the dense columns orthogonal to all others.

    ADMM measures the potentials alike, and is slow if some of them occur in half of all splits.
    """
    change = np.eye(len(dense))
    if dense.any():
        rest = matrix[:, ~dense]
        change[np.ix_(~dense, dense)] = -np.linalg.lstsq(rest, matrix[:, dense])[0]
        block = matrix @ change[:, dense]
        squares, axes = np.linalg.eigh(block.T @ block)
        typical = max((rest**2).sum() / len(dense), 1)
        change[:, dense] = change[:, dense] @ axes * np.sqrt(typical / squares.clip(1e-3))
    return change


def _by_level(outline: Outline, slack: float) -> Splits:
    """Potentials for some values of the boundary image. By concavity, their pairs suffice."""
    knots = np.sort(outline.arcs)
    lengths = np.diff(knots, append=knots[0] + outline.perimeter)
    values = np.sort(np.ravel(outline.image((knots + lengths / 2) % outline.perimeter, lengths)))
    closest = (values[-1] - values[0]) / 1000
    levels = values[np.diff(values, prepend=-np.inf) > 1e-6 * closest]
    if len(outline.unit.lines) or len(levels) > _MOST_POTENTIALS:
        even, step = np.linspace(values[0], values[-1], _LEVELS, retstep=True)
        # A level at a value that the image keeps for a while loses nothing to interpolation.
        nearest = values[np.abs(values - even[:, None]).argmin(axis=1)]
        levels = np.where(np.abs(nearest - even) < step / 2, nearest, even)
    levels = levels[np.unique((levels - levels[0]) // closest, return_index=True)[1]]
    levels = levels[np.diff(levels, prepend=-np.inf) > closest / 2]

    each = np.eye(len(levels))
    passed = outline.line_mass(outline.arcs[outline.site[outline.rim]])[0]
    before, after = passed + outline.running_masses[:-1], passed + outline.running_masses[1:]
    basis = np.empty((len(outline.rim), len(levels)))
    for k, hat in enumerate(each):
        basis[outline.rim, k] = np.interp(after, levels, hat) - np.interp(before, levels, hat)
    prices = outline.unit.tau(_split_sums(levels, levels[:0]))
    order = np.argsort(prices, kind="stable")
    matrix = _split_sums(each, each[:0])[order]
    slack = min(slack, float(prices.min()) / 1000)
    return Splits(outline, matrix, prices[order], slack, basis, levels)
