"""The kinds of compiled function, and the compiler settings that they share."""

import gc
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from liftedfem.runtime.kernel_cache import Cache
from liftedfem.runtime.kernel_versions import note_sources, source_digest

# Everything that lets loops vectorise, but not the assumption that no value is infinite.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"error_model": "numpy", "fastmath": _FAST_MATH, "no_cfunc_wrapper": True}
_SETTINGS = source_digest(__name__)


def kernel[F: Callable[..., Any]](function: F, *, leaf: bool = False) -> F:
    """Compile on first use, on one thread, and keep the machine code on disk."""
    note_sources(function)
    compiled = numba.njit(**_OPTIONS, _nrt=not leaf)(function)
    compiled._cache = Cache(function, _SETTINGS, leaf)
    return compiled


def leaf_kernel[F: Callable[..., Any]](function: F) -> F:
    """A `kernel` that compiles and loads faster.

    It makes no arrays and calls only helpers, and no other kernel calls it.
    """
    return kernel(function, leaf=True)


def helper[F: Callable[..., Any]](function: F) -> F:
    """A function that only kernels call, and that neither makes nor returns an array."""
    note_sources(function)
    return register_jitable(**_OPTIONS, _nrt=False)(function)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A `helper` whose call would cost more than its body."""
    note_sources(function)
    return register_jitable(**_OPTIONS, _nrt=False, forceinline=True)(function)


class _PausedCollector(event.Listener):
    """Stops Python's search for garbage while a kernel compiles, which saves a tenth of that."""

    _paused_for: Any = None

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if gc.isenabled() and isinstance(dispatcher._cache, Cache):
            self._paused_for = dispatcher
            gc.disable()

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self._paused_for:
            self._paused_for = None
            gc.enable()


event.register("numba:compile", _PausedCollector())
