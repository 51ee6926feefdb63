"""Keeping a run's best network on disk, and taking over what earlier runs left in its folder."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from liftedfem.bounds.certificate import UNCLAIMED, Certificate
from liftedfem.bounds.confirming import checking_time
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.stage import prove
from liftedfem.model.statement import statement
from liftedfem.network.graph import Network
from liftedfem.network.stage import Networks
from liftedfem.network.tidying import total_price, weighted
from liftedfem.runtime.atomic import current
from liftedfem.runtime.checkpoint import Stages
from liftedfem.runtime.control import Control
from liftedfem.runtime.ranks import on_root
from liftedfem.verify import Rejected, check_network
from liftedfem.verify.reading import read_arrays, read_json

_BETTER = 1e-9
"""The share by which a network or a bound must beat another to count as better."""
_LEAST_PAUSE, _PAUSE_PER_WRITE = 2.0, 50
"""The time between a running search's checkpoints, in seconds and as a multiple of one's own."""


class Salvage:
    """Sees to it that no run leaves a worse network or proof than its folder had. Collective.

    A saved result is trusted no further than the verifier confirms it for this problem. Whatever
    is damaged, or belongs to another problem, is passed over. Since the result is about to be
    replaced, its check is the one that neither the time limit nor a signal cuts short.
    """

    def __init__(self, store: Stages, networks: Networks, control: Control) -> None:
        self._store, self._networks, self._control = store, networks, control
        self._problem = networks.unit.problem
        self._price = partial(total_price, self._problem)
        self._kept = self._taken = math.inf
        self._earlier: list[Network] = []
        self._claim, self._next_look = 0.0, _LEAST_PAUSE
        if (folder := store.folder) is None:
            return
        self._folder = on_root(control.comm, lambda: current(folder))
        self._earlier, self._claim = on_root(control.comm, self._saved)
        if (state := control.comm.bcast(store.left("network"))) is not None:
            self._earlier.append(self._network(state))
            self._kept = self._price(self._earlier[-1])
        # A killed run's proof is only in its checkpoint, which a fresh run is going to replace.
        self._rounds = None if store.resume else store.left("certificate")
        self._unsaved = not self._claim or store.is_newer(
            "certificate", self._folder / "result.json"
        )
        networks.on_better, networks.on_step = self.keep, self._look
        if store.resume:
            self.take_network(math.inf)
        elif self._claim:
            with suppress(OSError):
                size = (self._folder / "certificate.npz").stat().st_size
                control.reserve("salvaging", checking_time(size))

    def keep(self, network: Network) -> None:
        """Checkpoint a network in the user's units, unless the folder has one as good."""
        if (price := self._price(network)) < self._kept * (1 - _BETTER):
            state = {"points": network.points, "edges": network.edges, "masses": network.masses}
            state |= {} if network.streets is None else {"streets": network.streets}
            rows = 0 if self._control.comm.rank else None
            self._store.keep("network", {name: array[:rows] for name, array in state.items()})
            self._kept = price

    def _look(self, present: Callable[[], Network]) -> None:
        """Keep the network of a running search, if it is time to and the search goes on."""
        control, start = self._control, self._control.elapsed
        if control.comm.bcast(start >= self._next_look) and not control.expired():
            self.keep(present())
            pause = max(_LEAST_PAUSE, _PAUSE_PER_WRITE * (control.elapsed - start))
            self._next_look = control.elapsed + pause

    def take_network(self, to_beat: float | None = None) -> None:
        """Hand the search the best earlier network, if that beats a price or the search's best."""
        if self._earlier:
            best = min(self._earlier, key=self._price)
            to_beat = self._price(self._networks.best()) if to_beat is None else to_beat
            if self._price(best) < to_beat * (1 - _BETTER):
                self._networks.add(best)
                self._taken = self._price(best)

    def complete(self, proof: Proof) -> None:
        """Put an earlier bound into a finished proof if it is higher, and say what was kept."""
        if self._store.folder is None:
            return
        folder, own = self._store.folder, proof.lower_bound
        if self._taken * (1 - _BETTER) <= self._price(self._networks.best()):
            proof.notes.append(f"Kept the network of an earlier run in {folder}: none was cheaper.")
        if self._claim > own * (1 + _BETTER):
            self._offer_saved(proof)
        self._control.reserve("salvaging", 0.0)
        cut = any(self._control.comm.allgather(self._control.cut or proof.status == "interrupted"))
        if cut and self._unsaved and self._rounds is not None:
            found = prove(proof.unit, self._networks, proof.gap, self._control, dict(self._rounds))
            if found.lower_bound > own * (1 + _BETTER):
                proof.offer(found.lower_bound, found.certificate)
            elif found.late and found.certificate is None:
                self._store.keep("certificate", self._rounds)
                proof.notes.append(
                    f"There was no time to check the checkpoint of an earlier run in {folder}. It "
                    "was kept, for a run that resumes."
                )
        if proof.lower_bound > own:
            if self._rounds is not None:
                self._store.keep("certificate", self._rounds)
            proof.notes.append(
                f"Kept the proof of an earlier run in {folder}: this run proved only {own:.9g}."
            )
            proof.record(proof.lower)
            if proof.reached and proof.status != "interrupted":
                proof.status = "gap_reached"

    def _offer_saved(self, proof: Proof) -> None:
        comm, path = self._control.comm, self._folder / "certificate.npz"
        try:
            certificate = on_root(comm, lambda: Certificate.from_arrays(read_arrays(path)))
            bound = certificate.bound(proof.unit.problem, comm) * (1 - UNCLAIMED)
        except Exception:  # Damaged archives raise errors of many kinds.
            return
        proof.offer(min(bound, self._claim), certificate)

    def _saved(self) -> tuple[list[Network], float]:
        """The network of the folder's result, and the bound that it claims for its certificate."""
        try:
            result = read_json(self._folder / "result.json")
            stated = result["network"]
            cost = check_network(statement(self._problem), result, cost=self._problem.cost)
            if not math.isclose(cost, result["cost"], rel_tol=_BETTER):
                return [], 0.0
            edges = np.reshape(stated["edges"], (-1, 3))
            network = self._network(stated | {"edges": edges[:, :2], "masses": edges[:, 2]})
            calibrated = result["bound_method"] == "calibration"
            return [network], float(result["lower_bound"]) * calibrated
        except (Rejected, LookupError, OSError, RecursionError, TypeError, ValueError):
            return [], 0.0

    def _network(self, arrays: Mapping[str, Any]) -> Network:
        points, masses = (np.array(arrays[name], float) for name in ("points", "masses"))
        streets = np.array(arrays["streets"], np.int64) if "streets" in arrays else None
        network = Network(points, np.array(arrays["edges"], np.int64), masses, streets=streets)
        return weighted(self._problem, network)
