"""The state of a run after each round, so that it can go on after a kill."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np

from liftedfem.model.arrays import State
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Problem
from liftedfem.runtime.archives import fingerprint, hand_over, read_shares, write_shares
from liftedfem.runtime.atomic import check_writable, replacing_file
from liftedfem.runtime.ranks import Ask, Comm, on_root, serve, size_of

_STAGES = ("lifted", "certificate")


class Checkpoint:
    """Named states of one problem, each in a file `checkpoint-<name>.npz`. All is collective.

    Raises:
        InputError: If the folder cannot be written to.
    """

    def __init__(self, folder: str | PathLike[str], problem: Problem, comm: Comm) -> None:
        self.folder = Path(folder)
        self.comm = comm
        on_root(comm, lambda: check_writable(self.folder))
        # A function is known by its values. Their last digits may differ between machines.
        prices = problem.cost(problem.total_mass * np.geomspace(1e-9, 1, 256))
        self._problem = fingerprint(
            problem, [float(f"{price:.9e}") for price in prices], _outline(problem)
        )

    def write(self, name: str, state: State) -> None:
        """Replace the state of this name. A kill leaves either the old or the new one."""

        def work(ask: Ask) -> None:
            with replacing_file(self._path(name)) as draft:
                write_shares(draft, self._problem, size_of(self.comm), ask)

        serve(self.comm, lambda key: hand_over(state, key), work)

    def read(self, name: str) -> State | None:
        """This rank's share of the state of this name, or None if none was written.

        Raises:
            InputError: If the file is damaged or belongs to another problem.
        """
        if not on_root(self.comm, self._path(name).exists):
            return None
        try:
            return read_shares(self._path(name), self._problem, self.comm)
        except InputError as error:
            raise InputError(
                f"cannot resume: the checkpoint {error}. Run without resuming to start afresh"
            ) from None

    def clear(self) -> None:
        """Remove all states."""

        def work() -> None:
            for path in self.folder.glob(self._path("*").name):
                path.unlink()

        on_root(self.comm, work)

    def _path(self, name: str) -> Path:
        return self.folder / f"checkpoint-{name}.npz"


class Stages:
    """The checkpoints of one run's stages, if it has a folder for them. All is collective."""

    def __init__(
        self, folder: str | PathLike[str] | None, problem: Problem, comm: Comm, resume: bool
    ) -> None:
        self._store = store = None if folder is None else Checkpoint(folder, problem, comm)
        self._states = {name: store.read(name) for name in _STAGES} if store and resume else {}
        self._stale = not resume

    def stage(self, name: str) -> tuple[State | None, Callable[[State], None]]:
        """The state that a stage goes on from, if any, and the function that keeps its next."""
        return self._states.pop(name, None), partial(self._keep, name)

    def _keep(self, name: str, state: State) -> None:
        if self._store:
            # An earlier run's checkpoints go only now that there is something to replace them.
            if self._stale:
                self._store.clear()
                self._stale = False
            self._store.write(name, state)


def _outline(problem: Problem) -> np.ndarray:
    """Numbers that tell domains apart, and do not depend on how a mesh is distributed."""
    domain = problem.domain
    if domain is None or isinstance(domain, np.ndarray):
        return np.zeros(0) if domain is None else domain
    x = domain.geometry.x
    box = np.max(domain.comm.allgather(np.hstack([x, -x]).max(axis=0, initial=-np.inf)), axis=0)
    return np.append(box, domain.topology.index_map(2).size_global)
