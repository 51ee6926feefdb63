"""What one solve starts from, and what it leaves for the next cost of a sweep."""

import math
from dataclasses import dataclass

from liftedfem.bounds.proof import Proof
from liftedfem.lifting import LiftedSolution
from liftedfem.lifting.stage import Lifting
from liftedfem.network.graph import Network
from liftedfem.network.stage import Networks

_SAME = 1e-9
"""Two networks whose costs differ by less than this share are taken to be one."""


@dataclass
class Relay:
    """Starts for the three stages.

    Attributes:
        network: The search's.
        price: That network's cost, if it is the cheapest of those that other searches have found.
        lifted: The lifted solution of the same site under another cost.
        proof: Likewise a proof that has reached its gap. A solve replaces it with its own.
    """

    network: Network | None = None
    price: float = math.nan
    lifted: LiftedSolution | None = None
    proof: Proof | None = None

    def hand_over(self, networks: Networks, lifting: Lifting) -> None:
        """Give the first two stages their starts. Collective."""
        if self.network is not None:
            networks.start_from(self.network)
        if self.lifted is not None:
            lifting.start_from(self.lifted)

    def search(self, networks: Networks, lifting: Lifting) -> None:
        """Search as far as the lifted solution leaves the start in doubt. Collective.

        Nothing is left to do if the network that is read from v is the cheapest of a sweep. If v
        is a mixture, many networks nearly tie, and a brief search may miss the best.
        """
        rounded = lifting.solution.rounded_cost if lifting.solution else math.nan
        if lifting.mixed or not math.isclose(rounded, self.price, rel_tol=_SAME):
            networks.search(thorough=lifting.mixed and not math.isnan(self.price))
