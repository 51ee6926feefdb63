"""Where the columns are too narrow: a wavelet's flux that leaves its patch.

Within its patch each wavelet's flux is conserved. If none leaves a patch either, the multipliers
route every commodity by itself, and full columns would prove no more.
"""

from typing import NamedTuple

import numpy as np

from liftedfem.bounds.streets.columns import Columns
from liftedfem.bounds.streets.setting import Setting
from liftedfem.model.arrays import Floats, Ints

_BULK, _SEEDS = 0.97, 0.1
"""The leaks' share whose patches grow, and the share of a patch's worst leak at which it does."""
_GROWTH, _MOST_GROWTH = 0.3, 3
"""By so much of their size all patches together grow at most, and each by itself."""


class Leaks(NamedTuple):
    """The wavelets' fluxes to nodes just outside their patches, the same on every rank.

    Attributes:
        keys: Those of each wavelet at such a node.
        worths: What the leaking mass would pay for an edge of its own.
    """

    keys: Ints
    worths: Floats

    def marked(self, sizes: Ints) -> tuple[Ints, Ints]:
        """The keys from which patches of those sizes should grow, and by how many nodes each."""
        count = len(sizes)
        wavelets = self.keys % count
        totals, largest = np.bincount(wavelets, self.worths, count), np.zeros(count)
        np.maximum.at(largest, wavelets, self.worths)
        order = np.argsort(-totals / sizes.clip(1), kind="stable")
        chosen = order[: np.searchsorted(totals[order].cumsum(), _BULK * totals.sum()) + 1]
        claims, growths = np.sqrt(totals * sizes)[chosen], np.zeros(count, np.int64)
        allotted = _GROWTH * sizes.sum() * claims / claims.sum()
        growths[chosen] = 1 + allotted.clip(max=_MOST_GROWTH * sizes[chosen])
        return self.keys[self.worths > _SEEDS * largest[wavelets]], growths


def leaks(setting: Setting, columns: Columns, shares: Floats) -> Leaks:
    """The leaks, given the signed share of each group's mass that passes its edge. Collective."""
    clusters, mesh, groups = setting.clusters, setting.mesh, columns.groups
    count, passed = columns.count, np.append(0, (groups.masses * shares).cumsum())
    breaks_at_nodes = np.append(columns.lists.wavelets, -1)
    cells, breaks = np.divmod(columns.group_keys, count)
    keys, amounts = [], []
    for end, entries in enumerate((groups.tails, groups.heads)):
        outside = (breaks_at_nodes[entries] != breaks) & (entries < len(columns.keys))
        cell, wavelet = cells[outside], breaks[outside]
        places = np.array([clusters.firsts[wavelet], wavelet, clusters.lasts[wavelet]])
        flows = np.diff(passed[np.searchsorted(columns.group_keys, cell * count + places)], axis=0)
        first, second = flows / clusters.parts[wavelet].T
        keys.append(setting.nodes[setting.ends[cell, end]] * count + wavelet)
        amounts.append((first - second) * (2 * end - 1))

    keys, amounts = (mesh.comm.allreduce(parts) for parts in (keys, amounts))
    distinct, which = np.unique(np.concatenate(keys), return_inverse=True)
    arriving = np.abs(np.bincount(which, np.concatenate(amounts)))
    prices = setting.price(clusters.parts.min(axis=1)) * setting.usual_length
    return Leaks(distinct, arriving * prices[distinct % count])
