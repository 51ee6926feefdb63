"""What a kernel's machine code depends on.

It contains the kernels that it calls and the constants that it reads, but numba's own cache watches
the kernel's file alone. A version here covers the text of every source file that the kernel reaches
and the value of every constant. It holds no path and no time, so installations can share a cache.
"""

import functools
import hashlib
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_digests: dict[str, str] = {}
"""The digest of each module's text as it was imported. The file may have changed since."""

_noted: dict[str, object] = {}
"""The specifications of the modules whose kernels have had their sources digested."""


def reach(kernel: Any) -> tuple[set[str], set[Any]]:
    """The digests of the files and the values of the constants that a function reaches.

    Returns:
        Those, and the compiled kernels that it calls.
    """
    facts, seen, pending = set(), set(), [kernel]
    while pending:
        if isinstance(item := pending.pop(), str):
            facts.add(item)
        elif item not in seen:
            seen.add(item)
            pending += _uses(getattr(item, "py_func", item))
    return facts, {item for item in seen if hasattr(item, "py_func")}


@functools.cache
def _uses(function: Any) -> list[Any]:
    """The facts about a function's own file and constants, and the functions that it calls."""
    return list(_walk(function))


def _walk(function: Any) -> Iterator[Any]:
    yield source_digest(function.__module__)
    names = set(_names(function.__code__))
    used = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    used |= dict(zip(function.__code__.co_freevars, cells, strict=True))
    used |= {f"default {k}": value for k, value in enumerate(function.__defaults__ or ())}
    pending = list(used.items())
    while pending:
        name, value = pending.pop()
        label = f"{function.__module__}.{function.__qualname__}: {name}"
        if isinstance(value, ModuleType):
            if _is_ours(value.__name__, function):
                members = names & vars(value).keys() - {name.rpartition(".")[2]}
                pending += [(f"{name}.{member}", vars(value)[member]) for member in members]
        elif isinstance(value, tuple):
            pending += [(f"{name}[{k}]", item) for k, item in enumerate(value)]
        elif isinstance(value, np.ndarray):
            yield f"{label} = {digest((value.dtype, value.shape, value.tobytes()))}"
        elif hasattr(value, "py_func") or (
            isinstance(value, FunctionType) and _is_ours(value.__module__, function)
        ):
            yield f"{label} = {value.__module__}.{value.__qualname__}"
            yield value
        elif callable(value) and _is_ours(getattr(value, "__module__", ""), function):
            # An intrinsic, an overload or a type: any function of its file may implement it.
            yield source_digest(value.__module__)
            for member in vars(sys.modules[value.__module__]).values():
                member = getattr(member, "__wrapped__", member)
                if isinstance(member, FunctionType) and member.__module__ == value.__module__:
                    yield member
        elif isinstance(value, int | float | complex | str | np.generic | np.dtype | type | None):
            yield f"{label} = {value!r}"


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _is_ours(module: str | None, function: Any) -> bool:
    package = (module or "").partition(".")[0]
    return package in ("liftedfem", function.__module__.partition(".")[0])


def note_sources(function: Any) -> None:
    """Digest the files of a function and of what its module imports, before they can change."""
    # A module that is being reloaded has a new specification.
    module, specification = function.__module__, function.__globals__.get("__spec__")
    if specification is not None and _noted.get(module) is specification:
        return
    _noted[module] = specification
    _digests.pop(module, None)
    source_digest(module)
    for value in list(function.__globals__.values()):
        if callable(value) and _is_ours(getattr(value, "__module__", ""), function):
            source_digest(value.__module__)


def source_digest(module: str) -> str:
    """The digest of a module's text."""
    if module not in _digests:
        try:
            _digests[module] = digest(Path(sys.modules[module].__file__ or "").read_bytes())
        except (AttributeError, KeyError, OSError):  # Without a source nothing can be reused.
            _digests[module] = uuid.uuid4().hex
    return _digests[module]


def digest(value: object) -> str:
    """A short hash of some bytes, or of a value as it prints."""
    data = value if isinstance(value, bytes) else repr(value).encode()
    return hashlib.sha256(data).hexdigest()[:20]
