"""The compiler settings that all kernels share."""

from collections.abc import Callable
from typing import Any

import numba

# Everything that lets loops vectorise, but not the assumption that no value is infinite.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile on first use, on one thread, and keep the machine code on disk."""
    return numba.njit(cache=True, error_model="numpy", fastmath=_FAST_MATH)(function)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Like `kernel`, for a helper whose call would cost more than its body."""
    return numba.njit(cache=True, error_model="numpy", fastmath=_FAST_MATH, inline="always")(
        function
    )
