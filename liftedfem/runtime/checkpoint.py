"""The state of a run after each round, so that it can go on after a kill."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np

from liftedfem.model.arrays import State
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Problem
from liftedfem.model.statement import fingerprint
from liftedfem.runtime.archives import hand_over, read_shares, write_shares
from liftedfem.runtime.atomic import check_writable, claimed, replacing_file
from liftedfem.runtime.ranks import LOGGER, Ask, Comm, on_root, serve, size_of

_STAGES = ("lifted", "network", "certificate")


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
            with replacing_file(self.path(name)) as draft:
                write_shares(draft, self._problem, size_of(self.comm), ask)

        serve(self.comm, lambda key: hand_over(state, key), work)

    def read(self, name: str) -> State | None:
        """This rank's share of the state of this name, or None if none was written.

        Raises:
            InputError: If the file is damaged or belongs to another problem.
        """
        if not on_root(self.comm, self.path(name).exists):
            return None
        try:
            return read_shares(self.path(name), self._problem, self.comm)
        except InputError as error:
            raise InputError(
                f"cannot resume: the checkpoint {error}. Run without resuming to start afresh"
            ) from None

    def clear(self, *spared: str) -> None:
        """Remove all states but the named ones."""

        def work() -> None:
            for path in {*self.folder.glob(self.path("*").name)} - {*map(self.path, spared)}:
                if not path.is_dir():
                    path.unlink(missing_ok=True)

        on_root(self.comm, work)

    def path(self, name: str) -> Path:
        """The file of the state of this name."""
        return self.folder / f"checkpoint-{name}.npz"


class Stages:
    """The checkpoints of one run's stages, if it has a folder for them. All is collective.

    Attributes:
        folder, resume: As given.
        notes: Sentences that name the checkpoints which could not be written.
    """

    def __init__(
        self, folder: str | PathLike[str] | None, problem: Problem, comm: Comm, resume: bool
    ) -> None:
        self._store = store = None if folder is None else Checkpoint(folder, problem, comm)
        self._states = {name: store.read(name) for name in _STAGES} if store and resume else {}
        self._stale, self._comm = not resume, comm
        self._spared: list[str] = []
        self.folder, self.resume = store.folder if store else None, resume
        self.notes: list[str] = []

    def claimed(self) -> AbstractContextManager[None]:
        """A block during which no other run can use the folder."""
        return nullcontext() if self.folder is None else claimed(self.folder, self._comm)

    def stage(self, name: str) -> tuple[State | None, Callable[[State], None]]:
        """The state that a stage goes on from, if any, and the function that keeps its next."""
        return self._states.pop(name, None), partial(self.keep, name)

    def left(self, name: str) -> State | None:
        """A state that an earlier run of this problem left. It stays until it is replaced."""
        try:
            state = self._store.read(name) if self._store else None
        except InputError:
            return None
        self._spared += [name] * (state is not None)
        return state

    def is_newer(self, name: str, other: Path) -> bool:
        """Whether there is a state of this name that was written after another file."""
        if not self._store:
            return False
        own = self._store.path(name)
        return on_root(
            self._comm, lambda: own.exists() and own.stat().st_mtime > other.stat().st_mtime
        )

    def keep(self, name: str, state: State) -> None:
        """Write a state. If that fails, the run goes on with a warning."""
        if not self._store:
            return
        try:
            # An earlier run's checkpoints go only now that there is something to replace them.
            if self._stale:
                self._stale = False
                self._store.clear(*self._spared)
            self._store.write(name, state)
        except OSError as error:
            note = (
                f"The checkpoint {self._store.path(name)} could not be written, and the run went "
                f"on without it: {error.strerror or error}."
            )
            if note not in self.notes:
                self.notes.append(note)
                on_root(self._comm, lambda: LOGGER.warning(note))


def _outline(problem: Problem) -> np.ndarray:
    """Numbers that tell domains apart, and do not depend on how a mesh is distributed."""
    domain = problem.domain
    if domain is None or isinstance(domain, np.ndarray):
        return np.zeros(0) if domain is None else domain
    x = domain.geometry.x
    box = np.max(domain.comm.allgather(np.hstack([x, -x]).max(axis=0, initial=-np.inf)), axis=0)
    return np.append(box, domain.topology.index_map(2).size_global)
