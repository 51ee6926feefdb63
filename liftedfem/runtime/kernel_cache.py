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
from llvmlite import binding as llvm
from numba.core import caching, compiler, runtime, serialize

from liftedfem.caches import first_writable, user_cache
from liftedfem.runtime.kernel_versions import digest, reach, source_digest

_KEEP_SECONDS = 30 * 86400
"""The age at which the code of another version of a kernel is deleted."""

_SOURCE = source_digest(__name__)


class Cache(caching.NullCache):
    """One file for each version and signature of a kernel, and no index for ranks to race on.

    Args:
        function: The kernel's Python function.
        settings: Stands for the compiler's settings.
        leaf: Whether its code is kept unlinkable, and loaded without numba's memory management.
    """

    def __init__(self, function: Any, settings: str, leaf: bool) -> None:
        self._function, self._settings, self.leaf = function, settings, leaf
        self._name = f"{function.__module__}.{function.__name__}"

    @functools.cached_property
    def _version(self) -> str:
        facts, callees = reach(self._function)
        for callee in callees:
            if self.leaf or getattr(callee._cache, "leaf", False):
                raise TypeError(f"{self._name} calls {callee.__name__}, so neither can be a leaf")
        return digest(sorted({_SOURCE, self._settings, *facts}))

    def _file(self, signature: Any, codegen: Any) -> str:
        tools = (numba.__version__, np.__version__, sys.version_info[:2], codegen.magic_tuple())
        switches = (numba.config.BOUNDSCHECK, int(numba.config.OPT), numba.config.DEBUGINFO_DEFAULT)
        types = _type_name(getattr(signature, "args", signature))
        return f"{self._name}-{self._version}-{digest((types, tools, switches))}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled kernel, or None."""
        name = self._file(sig, target_context.codegen())
        for folder in _readable_folders():
            try:
                payload = pickle.loads((folder / name).read_bytes())
            except Exception:  # Missing or damaged: the kernel is compiled again.
                continue
            # Numba would import its whole compiler here, which takes half a second.
            if not self.leaf:
                runtime.rtsys.initialize(target_context)
            return compiler.CompileResult._rebuild(target_context, *payload)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep a compiled kernel."""
        if cres.library.has_dynamic_globals:  # The code holds addresses of this process.
            return
        # A full disk costs the next run a compilation, and must not cost this one its result.
        with contextlib.suppress(OSError):
            folder = first_writable(_folders(), "kernels")
            draft = folder / f"{self._name}-{uuid.uuid4().hex}.draft"
            draft.write_bytes(serialize.dumps(_unlinkable(cres) if self.leaf else cres._reduce()))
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


def _type_name(kind: Any) -> str:
    """Numba's name for a type, with the names of the fields of named tuples."""
    if isinstance(kind, tuple | list | numba.types.BaseTuple):
        label = "" if isinstance(kind, tuple | list) else str(kind)
        return f"{label}{getattr(kind, 'fields', '')}({', '.join(map(_type_name, kind))})"
    return str(kind)
