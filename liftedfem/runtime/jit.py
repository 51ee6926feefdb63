"""The compiler settings that all kernels share."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import caching, runtime

# Everything that lets loops vectorise, but not the assumption that no value is infinite.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


class _LeanCache(caching.FunctionCache):
    """Loads machine code without first importing the whole compiler, which takes half a second."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            runtime.rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except (AttributeError, OSError):
            return super().load_overload(sig, target_context)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile on first use, on one thread, and keep the machine code on disk."""
    compiled = numba.njit(error_model="numpy", fastmath=_FAST_MATH)(function)
    compiled._cache = _LeanCache(function)
    return compiled


def inlined[F: Callable[..., Any]](function: F) -> F:
    """For a kernel's helper, whose call would cost more than its body."""
    return numba.njit(error_model="numpy", fastmath=_FAST_MATH, inline="always")(function)
