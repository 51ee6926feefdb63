"""The ADMM on the mesh of intervals, in one space of ragged columns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from liftedfem.bounds.admm import Iterate
from liftedfem.bounds.patch_laplacians import Laplacians
from liftedfem.bounds.streets.columns import Columns
from liftedfem.bounds.streets.projection import workspace
from liftedfem.bounds.streets.setting import Setting
from liftedfem.bounds.streets.sweeps import Unknowns, project_edges, total_excess
from liftedfem.model.arrays import Floats, State

_SECONDS_PER_GROUP, _SECONDS_PER_STEP = 6e-8, 1e-4


class Start(NamedTuple):
    """What a round starts from, with the multipliers of the penalty 1.

    Attributes:
        field: The wavelets' coefficients.
        edges: The state of the edges.
        served: How far each of this rank's commodities is served.
    """

    field: Floats
    edges: Unknowns
    served: Floats

    @staticmethod
    def cold(setting: Setting, columns: Columns) -> "Start":
        """No potentials and no flows."""
        rises, multipliers = np.zeros((2, len(columns.group_keys)))
        mixture = np.zeros((len(setting.edges), *workspace(*setting.prices, 0).gains.shape))
        edges = Unknowns(rises, multipliers, columns.unsorted(), mixture)
        return Start(np.zeros(len(columns.keys)), edges, np.ones(len(setting.sinks.places)))

    def widened(self, old: Columns, new: Columns) -> "Start":
        """This start in wider columns, where the parts of a group begin alike."""
        field = np.zeros(len(new.keys))
        field[np.searchsorted(new.keys, old.keys)] = self.field
        within = np.searchsorted(old.group_keys, new.group_keys, "right") - 1
        rises, multipliers, _, mixture = self.edges
        edges = Unknowns(rises[within], multipliers[within], new.unsorted(), mixture)
        return Start(field, edges, self.served)


class StreetsIterate(Iterate):
    """Maximises Σ min(m V(x), revenue) over the commodities, less the excesses of all edges.

    Args:
        setting, columns: The space.
        start: The unknowns, which are changed in place.
        look: As in `Laplacians`.
    """

    def __init__(
        self,
        setting: Setting,
        columns: Columns,
        start: Start,
        look: Callable[[], None] = lambda: None,
    ) -> None:
        self._setting, self._columns, (field, self._edges, self._served) = setting, columns, start
        mesh, sinks, groups = setting.mesh, setting.sinks, columns.groups
        hats = np.broadcast_to([[-1.0], [1.0]], (len(mesh.cells), 2, 1))
        conductances = np.bincount(setting.edge_cells, setting.cells.conductances).astype(float)
        patches = columns.lists, columns.count, np.zeros(len(field))
        self._laplacians = Laplacians("streets", mesh, hats, conductances, *patches, look)
        self._owned = columns.lists.starts[mesh.owned]
        self._field = self._laplacians.summed(
            np.pad(field[: self._owned], (0, len(field) + 1 - self._owned))
        )
        self._potentials = np.zeros(len(field) + 1)
        columns.to_groups(self._field, self._potentials)

        self._own = columns.entries(sinks.nodes, sinks.places)
        widest = int(np.diff(groups.starts).max(initial=0))
        self._room = workspace(*setting.prices, widest), np.zeros(widest)
        size = mesh.comm.allreduce(len(groups.masses))
        self.step_seconds = _SECONDS_PER_STEP + _SECONDS_PER_GROUP * size

    def start(self) -> Start:
        """A copy of the unknowns."""
        rises, multipliers, order, mixture = self._edges
        edges = Unknowns(rises.copy(), multipliers * self.penalty, order.copy(), mixture.copy())
        return Start(self._field[:-1].copy(), edges, self._served.copy())

    def scaled_multipliers(self) -> list[np.ndarray]:
        """See `Iterate`."""
        return [self._edges.multipliers]

    def screen(self) -> None:
        """Nothing is listed, as one sort covers all loads of an edge."""

    def step(self) -> None:
        """See `Iterate`. A sink is served more while its revenue exceeds its potential's worth."""
        cells, sinks, groups = self._setting.cells, self._setting.sinks, self._columns.groups
        potentials, right, penalty = self._potentials, self._laplacians.right, self.penalty
        margins = sinks.rates - potentials[self._own]
        self._served = (self._served + penalty * sinks.conductances * margins).clip(0, 1)
        right.fill(0)
        np.add.at(right, self._own, sinks.masses * self._served / penalty)
        project_edges(cells, groups, self._edges, penalty, potentials, right, *self._room)
        self._columns.to_wavelets(right)
        self._field[:-1] += self._laplacians.solution()
        self._columns.to_groups(self._field, potentials)

    def value(self) -> float:
        """The bound itself, since any potentials prove one."""
        setting, groups, order = self._setting, self._columns.groups, self._edges.order.copy()
        excess = total_excess(setting.cells, groups, order, self._potentials, *self._room)
        worth = setting.sinks.masses @ self._potentials[self._own].clip(0, setting.sinks.rates)
        return setting.graph.settled + setting.mesh.comm.allreduce(float(worth - excess))

    def proven(self) -> tuple[float, State]:
        """See `Iterate`."""
        setting, columns, owned = self._setting, self._columns, self._owned
        nodes, breaks = np.divmod(columns.keys[:owned], columns.count)
        first = slice(0 if setting.mesh.comm.rank else None)
        flows = columns.per_edge(np.add, columns.groups.masses * self._shares())
        return self.value(), {
            "order": setting.clusters.order[first],
            "gaps": setting.clusters.gaps[first],
            "keys": setting.nodes[nodes] * columns.count + breaks,
            "values": self._potentials[:owned] * (setting.unit.cost_scale / setting.unit.mass),
            "flows": setting.on_all_edges(flows * setting.unit.mass)[first],
        }

    def close(self) -> None:
        """See `Iterate`."""
        self._laplacians.destroy()

    def _shares(self) -> Floats:
        return self.penalty * passing(self._setting, self._columns, self._edges)


def passing(setting: Setting, columns: Columns, edges: Unknowns) -> Floats:
    """The signed share of each group that passes its edge, given the multipliers of penalty 1."""
    return edges.multipliers * setting.cells.conductances.repeat(np.diff(columns.groups.starts))
