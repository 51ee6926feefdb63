"""A cache for FFCx that survives a killed compilation, a slow compiler and a read-only home."""

import contextlib
import fcntl
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from liftedfem.runtime.cache_folders import first_writable, user_cache
from liftedfem.runtime.internals import remove_unfinished_forms


@contextlib.contextmanager
def jit_options() -> Iterator[dict[str, Any]]:
    """DOLFINx's `jit_options`, for compiling on `MPI.COMM_SELF` inside the block.

    FFCx takes a C file without a finished module for another process's work, waits ten seconds
    for it and gives up, in every later run too. Here processes take turns under a lock that the
    system frees when its holder dies. So whatever the holder finds unfinished is abandoned.
    """
    folder = first_writable([user_cache() / "forms"], "forms")
    with contextlib.ExitStack() as stack:
        try:
            fcntl.flock(stack.enter_context((folder / "lock").open("a")), fcntl.LOCK_EX)
            remove_unfinished_forms(folder)
        except OSError:  # Some cluster file systems have no locks.
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="liftedfem-")))
        if not _settings_in_reach():
            stack.enter_context(_environment("XDG_CONFIG_HOME", str(folder)))
        yield {"cache_dir": folder}


def _settings_in_reach() -> bool:
    """FFCx and DOLFINx do without files of settings, but fail if they may not look for them."""
    try:
        Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config", "ffcx").stat()
    except (OSError, RuntimeError) as error:
        return isinstance(error, FileNotFoundError)
    return True


@contextlib.contextmanager
def _environment(name: str, value: str) -> Iterator[None]:
    before, os.environ[name] = os.environ.get(name), value
    try:
        yield
    finally:
        del os.environ[name]
        os.environ.update({} if before is None else {name: before})
