"""How much memory a run may use: the machine's, or less in a container or a batch job."""

import contextlib
import ctypes
import math
import mmap
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from liftedfem.runtime.ranks import Comm

_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def available_bytes(comm: Comm = None) -> int:
    """The memory for each rank, where the ranks on a machine share it equally. Collective.

    All ranks get the same figure, the least of any, so that they all decide alike.
    """
    limit, group = _limit()
    if comm is None or comm.size == 1:
        return min(limit, _address_space())
    from mpi4py import MPI

    ranks = comm.allgather((MPI.Get_processor_name(), group, limit, _physical_bytes()))
    machines = [machine for machine, *_ in ranks]
    groups = [(machine, group) for machine, group, *_ in ranks]
    on_machine = {machine: machines.count(machine) for machine in set(machines)}
    in_group = {key: groups.count(key) for key in set(groups)}
    shared = min(
        min(limit // in_group[machine, group], physical // on_machine[machine])
        for machine, group, limit, physical in ranks
    )
    return min(shared, comm.allreduce(_address_space(), MPI.MIN))


def _address_space() -> int:
    """The limit of `ulimit -v`, which some batch systems set for each process."""
    import resource  # Windows has none, and imports this module all the same.

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit


def release_unused() -> None:
    """Give freed memory back to the system, so that a library that is loaded next can have it."""
    with contextlib.suppress(AttributeError, OSError):  # Only the GNU C library can.
        ctypes.CDLL(None).malloc_trim(0)


def paged_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array whose pages take memory only from their first use until `release_rows`."""
    count = math.prod(map(int, shape))
    pages = mmap.mmap(-1, max(count * np.dtype(dtype).itemsize, 1), mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):  # Only some systems have large pages.
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.ndarray(shape, dtype, pages)


def release_rows(array: np.ndarray, count: int) -> None:
    """Give up the first rows of `paged_zeros`, whose values are lost. Other arrays keep theirs."""
    size = array[:count].nbytes // mmap.PAGESIZE * mmap.PAGESIZE
    if size and isinstance(array.base, mmap.mmap):
        array.base.madvise(mmap.MADV_DONTNEED, 0, size)


def _physical_bytes() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _limit(process: Path = Path("/proc/self")) -> tuple[int, str]:
    """The tightest limit on this process, and the control group that sets it, if one does."""
    limits = [(_physical_bytes(), "")]
    for file in _limit_files(process):
        with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit.
            limits.append((int(file.read_text()), str(file.parent)))
    return min(limits)


def _limit_files(process: Path) -> list[Path]:
    """The files with the limits of this process's control group and of those above it."""
    try:
        memberships = (process / "cgroup").read_text().splitlines()
        mounts = (process / "mountinfo").read_text().splitlines()
    except (OSError, ValueError):
        return []
    groups = {}
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    files = []
    for line in mounts:
        mount, _, system = line.partition(" - ")
        kind = system.partition(" ")[0]
        if kind in groups:
            root, place = mount.split()[3:5]
            # A container may see its own group as the root of the mount.
            inside = groups[kind].is_relative_to(root)
            below = groups[kind].relative_to(root) if inside else Path()
            files += [Path(place, step, _LIMIT_FILES[kind]) for step in (below, *below.parents)]
    return files
