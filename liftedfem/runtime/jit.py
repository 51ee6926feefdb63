"""The kinds of compiled function, and the compiler settings that they share."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from liftedfem.runtime.internals import compiler_options, keep_compiled, without_reference_counts
from liftedfem.runtime.kernel_cache import KernelFiles
from liftedfem.runtime.kernel_versions import note_sources, source_digest

# Everything that lets loops vectorise, but not the assumption that no value is infinite.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"error_model": "numpy", "fastmath": _FAST_MATH}
_OPTIONS |= compiler_options(no_cfunc_wrapper=True)
_NO_ARRAYS = without_reference_counts()


def kernel[F: Callable[..., Any]](function: F, **options: Any) -> F:
    """Compile on first use, on one thread, and keep the machine code on disk."""
    note_sources(function)
    compiled = numba.njit(**_OPTIONS, **options)(function)
    keep_compiled(compiled, KernelFiles(function, source_digest(__name__)))
    return compiled


def leaf_kernel[F: Callable[..., Any]](function: F) -> F:
    """A `kernel` that makes no arrays, and so need not count references in its loops."""
    return kernel(function, **_NO_ARRAYS)


def helper[F: Callable[..., Any]](function: F, **options: Any) -> F:
    """A function that only kernels call, and that neither makes nor returns an array."""
    note_sources(function)
    return register_jitable(**_OPTIONS, **_NO_ARRAYS, **options)(function)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A `helper` whose call would cost more than its body."""
    return helper(function, **compiler_options(forceinline=True))
