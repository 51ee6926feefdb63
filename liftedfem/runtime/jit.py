"""The compiler settings that all kernels share, and the cache of their machine code.

A kernel's machine code contains the kernels that it calls and the constants that it reads, but
numba's own cache watches the kernel's file alone. Here the key covers the text of every source
file that the kernel reaches and the value of every constant. It holds no path and no time, so
several installations can share one cache.
"""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core import caching, compiler, event, runtime, serialize
from numba.extending import register_jitable

from liftedfem.caches import first_writable, user_cache

# Everything that lets loops vectorise, but not the assumption that no value is infinite.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"error_model": "numpy", "fastmath": _FAST_MATH, "no_cfunc_wrapper": True}

_KEEP_SECONDS = 30 * 86400
"""The age at which the code of another version of a kernel is deleted."""

_digests: dict[str, str] = {}
"""Of each module's text as it was imported. The file may have changed since."""

_leaves: set[object] = set()
_helpers: set[object] = set()

_noted: dict[str, object] = {}
"""The specifications of the modules whose kernels have had their sources digested."""


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile on first use, on one thread, and keep the machine code on disk."""
    _note_sources(function)
    compiled = numba.njit(**_OPTIONS, _nrt=function not in _leaves)(function)
    compiled._cache = _Cache(function)
    return compiled


def leaf_kernel[F: Callable[..., Any]](function: F) -> F:
    """A `kernel` that makes no arrays and that only Python calls. It compiles and loads faster."""
    _leaves.add(function)
    return kernel(function)


def helper[F: Callable[..., Any]](function: F) -> F:
    """A function that only kernels call, and that neither makes nor returns an array."""
    _note_sources(function)
    _helpers.add(function)
    return register_jitable(**_OPTIONS, _nrt=False)(function)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A `helper` whose call would cost more than its body."""
    _note_sources(function)
    _helpers.add(function)
    return register_jitable(**_OPTIONS, _nrt=False, forceinline=True)(function)


class _PausedCollector(event.Listener):
    """Stops Python's search for garbage while a kernel compiles, which saves a tenth of that."""

    _paused_for: Any = None

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if gc.isenabled() and isinstance(dispatcher._cache, _Cache):
            self._paused_for = dispatcher
            gc.disable()

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self._paused_for:
            self._paused_for = None
            gc.enable()


class _Cache(caching.NullCache):
    """One file for each version and signature of a kernel, and no index for ranks to race on."""

    def __init__(self, function: Any) -> None:
        self._function, self._leaf = function, function in _leaves
        self._name = f"{function.__module__}.{function.__name__}"

    @functools.cached_property
    def _version(self) -> str:
        return _digest(sorted({_digests[__name__], *_ingredients(self._function)}))

    def _file(self, signature: Any, codegen: Any) -> str:
        tools = (numba.__version__, np.__version__, sys.version_info[:2], codegen.magic_tuple())
        switches = (numba.config.BOUNDSCHECK, int(numba.config.OPT), numba.config.DEBUGINFO_DEFAULT)
        types = _type_name(getattr(signature, "args", signature))
        return f"{self._name}-{self._version}-{_digest((types, tools, switches))}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        name = self._file(sig, target_context.codegen())
        for folder in _readable_folders():
            try:
                payload = pickle.loads((folder / name).read_bytes())
            except Exception:  # Missing or damaged: the kernel is compiled again.
                continue
            # Numba would import its whole compiler here, which takes half a second.
            if not self._leaf:
                runtime.rtsys.initialize(target_context)
            return compiler.CompileResult._rebuild(target_context, *payload)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # The code holds addresses of this process.
            return
        # A full disk costs the next run a compilation, and must not cost this one its result.
        with contextlib.suppress(OSError):
            folder = first_writable(_folders(), "kernels")
            draft = folder / f"{self._name}-{uuid.uuid4().hex}.draft"
            draft.write_bytes(serialize.dumps(_unlinkable(cres) if self._leaf else cres._reduce()))
            draft.replace(folder / self._file(sig, cres.codegen))
            for other in folder.glob(f"{self._name}-*"):
                age = time.time() - other.stat().st_mtime
                if self._version not in other.name and age > _KEEP_SECONDS:
                    other.unlink()


def _unlinkable(compiled: Any) -> tuple[Any, ...]:
    """What numba stores of a kernel, without the bitcode that only a calling kernel would need.

    Reading that takes half of the time to load. Numba also learns the entry point's name from it.
    """
    (name, form, (machine_code, _)), *rest = compiled._reduce()
    entry = f'define void @"{compiled.fndesc.llvm_cpython_wrapper_name}"() {{ ret void }}'
    return (name, form, (machine_code, llvm.parse_assembly(entry).as_bitcode())), *rest


def _folders() -> list[Path]:
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, "liftedfem")]
    return [Path(__file__).parents[1] / "__pycache__" / "kernels", user_cache() / "kernels"]


def _readable_folders() -> Iterator[Path]:
    yield from _folders()
    if not any(os.access(folder, os.W_OK) for folder in _folders()):
        with contextlib.suppress(OSError):
            yield first_writable(_folders(), "kernels")


def _ingredients(kernel: Any) -> set[str]:
    """The digests of the files, and the values of the constants, that a function reaches."""
    facts: set[str] = set()
    seen, pending = set(), [kernel]
    while pending:
        if (function := pending.pop()) not in seen:
            seen.add(function)
            for item in _uses(function):
                (facts.add if isinstance(item, str) else pending.append)(item)
    return facts


@functools.cache
def _uses(function: Any) -> list[Any]:
    """The facts about a function's own file and constants, and the functions that it calls."""
    return list(_walk(function))


def _walk(function: Any) -> Iterator[Any]:
    yield _source_digest(function.__module__)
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
            yield f"{label} = {_digest((value.dtype, value.shape, value.tobytes()))}"
        elif hasattr(value, "py_func"):
            # A leaf kernel's file cannot be linked, and it is loaded without numba's runtime.
            if function in _leaves or function in _helpers or value.py_func in _leaves:
                raise TypeError(f"{label} must be a helper, or both must be plain kernels")
            yield f"{label} = {value.__module__}.{value.__qualname__}"
            yield value.py_func
        elif isinstance(value, FunctionType) and _is_ours(value.__module__, function):
            yield f"{label} = {value.__module__}.{value.__qualname__}"
            yield value
        elif callable(value) and _is_ours(getattr(value, "__module__", ""), function):
            # An intrinsic, an overload or a type: any function of its file may implement it.
            yield _source_digest(value.__module__)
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


def _note_sources(function: Any) -> None:
    # A module that is being reloaded has a new specification.
    module, specification = function.__module__, function.__globals__.get("__spec__")
    if specification is not None and _noted.get(module) is specification:
        return
    _noted[module] = specification
    _digests.pop(module, None)
    _source_digest(module)
    for value in list(function.__globals__.values()):
        if callable(value) and _is_ours(getattr(value, "__module__", ""), function):
            _source_digest(value.__module__)


def _source_digest(module: str) -> str:
    if module not in _digests:
        try:
            _digests[module] = _digest(Path(sys.modules[module].__file__ or "").read_bytes())
        except (AttributeError, KeyError, OSError):  # Without a source nothing can be reused.
            _digests[module] = uuid.uuid4().hex
    return _digests[module]


def _type_name(kind: Any) -> str:
    """Numba's name for a type, with the names of the fields of named tuples."""
    if isinstance(kind, tuple | list | numba.types.BaseTuple):
        label = "" if isinstance(kind, tuple | list) else str(kind)
        return f"{label}{getattr(kind, 'fields', '')}({', '.join(map(_type_name, kind))})"
    return str(kind)


def _digest(value: object) -> str:
    data = value if isinstance(value, bytes) else repr(value).encode()
    return hashlib.sha256(data).hexdigest()[:20]


_source_digest(__name__)
event.register("numba:compile", _PausedCollector())
