"""The user's options for PETSc's solvers, and the stages and events of PETSc's log."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads the MPI library that PETSc needs)

from petsc4py import PETSc

from liftedfem.model.errors import InputError

_PREFIX = re.compile(r"liftedfem_([a-z]+)_")

_options: ContextVar[Mapping[str, Any]] = ContextVar("options")
_displaced: ContextVar[dict[str, str | None]] = ContextVar("displaced")
"""What the database held under each name before the present solve set it."""


@contextmanager
def using_options(options: Mapping[str, Any] | None) -> Iterator[None]:
    """Within the block, `configure` applies these options. After it, the database is as before.

    Raises:
        InputError: If PETSc refuses an option. That is found out at once, on a solver for trial.
    """
    options = {} if options is None else options
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise InputError(f"petsc_options must be a dict of names and values, not {options!r:.60}")
    named = {name.lstrip("-"): value for name, value in options.items()}
    tokens = _options.set(named), _displaced.set({})
    try:
        for kind in {match[1] if (match := _PREFIX.match(name)) else "any" for name in named}:
            _try_options(kind)
        yield
    finally:
        database = PETSc.Options()
        for name, value in _displaced.get().items():
            database.delValue(name)
            if value is not None:
                database.setValue(name, value or None)
        _options.reset(tokens[0])
        _displaced.reset(tokens[1])


def configure(solver: PETSc.KSP, kind: str) -> None:
    """Give a solver the prefix ``liftedfem_<kind>_``, and what the user has asked of it.

    An option with that prefix wins over one without any, and both win over the database.
    """
    prefix, database, options = f"liftedfem_{kind}_", PETSc.Options(), _options.get({})
    own = {prefix + name: value for name, value in options.items() if not _PREFIX.match(name)}
    own |= {name: value for name, value in options.items() if name.startswith(prefix)}
    for name, value in own.items():
        before = database.getString(name, "") if database.hasName(name) else None
        _displaced.get().setdefault(name, before)
        database.setValue(name, value)
    solver.setOptionsPrefix(prefix)
    with _refusals():
        solver.setFromOptions()


def has_options(kind: str) -> bool:
    """Whether the user has asked anything of the solvers of that kind."""
    prefix = f"liftedfem_{kind}_"
    given = (name.startswith(prefix) or not _PREFIX.match(name) for name in _options.get({}))
    return any(given) or bool(PETSc.Options(prefix).getAll())


def _try_options(kind: str) -> None:
    """Set up a solver for a matrix of one entry, with the options for that kind."""
    matrix = PETSc.Mat().createAIJ(1, csr=([0, 1], [0], [1.0]), comm=PETSc.COMM_SELF)
    solver = PETSc.KSP().create(PETSc.COMM_SELF)
    solver.setOperators(matrix)
    solver.pc.setType("cholesky")
    configure(solver, kind)
    with _refusals():
        solver.setUp()


@contextmanager
def _refusals() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        cause = str(error).strip().splitlines()[-1].partition("] ")[2]
        raise InputError(f"PETSc refuses an option: {cause}") from None


@contextmanager
def log_stage(name: str) -> Iterator[None]:
    """Count a block as a stage of ``-log_view``."""
    with PETSc.Log.Stage(f"liftedfem {name}"):
        yield


@contextmanager
def log_event(name: str) -> Iterator[None]:
    """Count a block, or the calls of the function that this decorates, as an event of that log."""
    with PETSc.Log.Event(name):
        yield
