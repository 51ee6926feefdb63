"""Saying once that kernels are being compiled, or a first run would look hung."""

import logging
import os
from functools import cache
from typing import Any

LOGGER = logging.getLogger("liftedfem")
MESSAGE = "Compiling kernels, which may take a minute or two. Later runs reuse them."


def launched_rank() -> int:
    """This process's rank in the launcher's word, which is there before MPI has started."""
    return int(os.environ.get("PMI_RANK", os.environ.get("PMIX_RANK", "0")))


@cache
def announce_compiling() -> None:
    """From now on, log a warning on rank 0 at the first kernel that is not in the cache."""
    from numba.core import event

    class Announcer(event.Listener):
        silent = launched_rank() > 0

        def on_start(self, compilation: Any) -> None:
            module = compilation.data["dispatcher"].py_func.__module__ or ""
            if not self.silent and module.startswith("liftedfem."):
                self.silent = True
                LOGGER.warning(MESSAGE)

        def on_end(self, compilation: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
