"""The files that keep the kernels' machine code from one run to the next."""

import contextlib
import functools
import os
import pickle
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

from liftedfem.runtime.cache_folders import first_writable, user_cache
from liftedfem.runtime.kernel_versions import digest, reach
from liftedfem.runtime.ranks import warn_once

_KEEP_SECONDS = 30 * 86400
"""The age at which the code of another version of a kernel is deleted."""


class KernelFiles:
    """One file for each version and signature of a kernel, and no index for ranks to race on.

    Args:
        function: The kernel's Python function.
        settings: Stands for the compiler's settings.
    """

    def __init__(self, function: Any, settings: str) -> None:
        self._function, self._settings = function, settings
        self._name = f"{function.__module__}.{function.__name__}"

    @functools.cached_property
    def _version(self) -> str:
        return digest(sorted({self._settings, *reach(self._function)[0]}))

    def _file(self, signature: Any, processor: Any) -> str:
        tools = (numba.__version__, np.__version__, sys.version_info[:2], processor)
        switches = (numba.config.BOUNDSCHECK, int(numba.config.OPT), numba.config.DEBUGINFO_DEFAULT)
        types = _type_name(getattr(signature, "args", signature))
        return f"{self._name}-{self._version}-{digest((types, tools, switches))}.nbc"

    def read(self, signature: Any, processor: Any) -> Any:
        """The unpickled code, or None."""
        name = self._file(signature, processor)
        for folder in _readable_folders():
            with contextlib.suppress(Exception):  # Missing or damaged: it is compiled again.
                return pickle.loads((folder / name).read_bytes())
        # A first run would look hung otherwise.
        warn_once("Compiling kernels, which may take a minute or two. Later runs reuse them.")
        return None

    def write(self, signature: Any, processor: Any, code: bytes) -> None:
        """Keep the pickled code, and delete that of old versions."""
        # A full disk costs the next run a compilation, and must not cost this one its result.
        with contextlib.suppress(OSError):
            folder = first_writable(_folders(), "kernels")
            draft = folder / f"{self._name}-{uuid.uuid4().hex}.draft"
            draft.write_bytes(code)
            draft.replace(folder / self._file(signature, processor))
            for other in folder.glob(f"{self._name}-*"):
                age = time.time() - other.stat().st_mtime
                if self._version not in other.name and age > _KEEP_SECONDS:
                    other.unlink()


def _folders() -> list[Path]:
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, "liftedfem")]
    return [Path(__file__).parents[1] / "__pycache__" / "kernels", user_cache() / "kernels"]


def _readable_folders() -> Iterator[Path]:
    yield from _folders()
    if not any(os.access(folder, os.W_OK) for folder in _folders()):
        with contextlib.suppress(OSError):
            yield first_writable(_folders(), "kernels")


def _type_name(kind: Any) -> str:
    """Numba's name for a type, with the names of the fields of named tuples."""
    if isinstance(kind, tuple | list | numba.types.BaseTuple):
        label = "" if isinstance(kind, tuple | list) else str(kind)
        return f"{label}{getattr(kind, 'fields', '')}({', '.join(map(_type_name, kind))})"
    return str(kind)
