"""All use of other libraries' private names, each with the plain way to fall back on."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from liftedfem.runtime.ranks import LOGGER, warn_once

_NO_CACHE = "Kernels cannot be kept with this version of numba, so each run compiles them."


class Store(Protocol):
    """Keeps what numba has compiled of one kernel, for each signature and processor."""

    def read(self, signature: Any, processor: Any) -> Any:
        """What was written, or None."""

    def write(self, signature: Any, processor: Any, code: bytes) -> None:
        """Keep the pickled machine code."""


def compiler_options(**options: Any) -> dict[str, Any]:
    """Those of some undocumented options that this numba knows. They only make kernels faster."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def without_reference_counts() -> dict[str, Any]:
    """The compiler's option for a function that makes no arrays."""
    return compiler_options(_nrt=False)


def keep_compiled(kernel: Any, store: Store) -> None:
    """Have a kernel use the store. Where numba has changed, it is compiled in each run instead.

    Numba's own cache misses changes to the functions that a kernel calls, and loads the whole
    compiler, which takes a fifth of a small run.
    """
    if hasattr(kernel, "_cache"):
        kernel._cache = _Cache(store, kernel._cache)
    else:
        warn_once(_NO_CACHE)


class _Cache:
    """Stands in for a kernel's empty cache, which still answers whatever else numba asks."""

    def __init__(self, store: Store, empty: Any) -> None:
        self._store, self._empty = store, empty

    def __getattr__(self, name: str) -> Any:
        return getattr(self._empty, name)

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        return _attempt(self._load, *arguments, **keywords)

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        _attempt(self._save, *arguments, **keywords)

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core import compiler, runtime

        if (parts := self._store.read(signature, context.codegen().magic_tuple())) is None:
            return None
        runtime.rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *parts)

    def _save(self, signature: Any, compiled: Any) -> None:
        from numba.core import serialize

        if not compiled.library.has_dynamic_globals:  # Those are addresses of this process.
            code = serialize.dumps(compiled._reduce())
            self._store.write(signature, compiled.codegen.magic_tuple(), code)


def _attempt(step: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    try:
        return step(*arguments, **keywords)
    except Exception:
        LOGGER.debug("The cache of kernels failed.", exc_info=True)
        warn_once(_NO_CACHE)
        return None


def unwrapped(wrapper: Any) -> Any:
    """The C++ object behind one of DOLFINx's, or the object itself if it has no wrapper."""
    return getattr(wrapper, "_cpp_object", wrapper)


def remove_unfinished_forms(folder: Path) -> None:
    """Delete the files of each form that FFCx began and did not mark as finished.

    If FFCx marks them in another way, all forms are deleted, and compiled again.
    """
    for source in folder.glob("*.c"):
        if not source.with_suffix(".c.cached").exists():
            for leftover in folder.glob(f"{source.stem}.*"):
                leftover.unlink()
