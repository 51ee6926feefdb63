"""The search and the rounding in the open plane, from a problem to a network at unit scale."""

import numpy as np

from liftedfem.model.flows import RelaxedFlow
from liftedfem.network import driver
from liftedfem.network.moves import NOWHERE, Team
from liftedfem.network.open_ground import PlaneMoves
from liftedfem.network.tidying import to_unit, to_user


def search(
    unit, starts=(), hints=NOWHERE, stop=lambda: False, comm=None, kind=PlaneMoves, **options
):
    """A list that holds the best network."""
    moves = kind(unit, Team(stop, comm))
    given = [moves.fitted(to_user(unit, start)).solutions[0] for start in starts]
    best = driver.search(moves, given, np.reshape(hints, (-1, 2)), **options)
    return [to_unit(unit, moves.network(best))]


def round_flow(unit, segments, masses):
    moves = PlaneMoves(unit, Team())
    return moves.forests.network(moves.rounded(RelaxedFlow(NOWHERE, segments, masses)))
