"""Distributed arrays in one .npz file, written and read one rank's share at a time.

Beside the joined arrays the file holds `format`, `problem` (a fingerprint), and for each array
`shares/<name>`: the number of its rows that each rank wrote.
"""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from liftedfem.model.arrays import State
from liftedfem.model.errors import InputError
from liftedfem.runtime.formats import FORMAT, check_format
from liftedfem.runtime.memory import available_bytes
from liftedfem.runtime.ranks import Ask, Comm, serve, size_of

_NAMED_FORMAT = 2
"""The format of a checkpoint that names its kind of bound."""


def hand_over(state: State, name: str | None) -> Any:
    """A rank's answer to a writer: the named array, or for None the shape and type of each."""
    if name is None:
        return {key: (array.shape, array.dtype) for key, array in state.items()}
    return state[name]


def write_shares(path: Path, problem: str, ranks: int, fetch: Ask) -> None:
    """Write the file on rank 0.

    Args:
        path: Where to.
        problem: The problem's fingerprint.
        ranks: The number of shares.
        fetch: Calls `hand_over` on a rank.
    """
    layouts = [fetch(rank, None) for rank in range(ranks)]
    with zipfile.ZipFile(path, "w") as archive:

        def put(name: str, value: Any) -> None:
            with archive.open(f"{name}.npy", "w") as member:
                npy.write_array(member, np.asarray(value), allow_pickle=False)

        put("format", _NAMED_FORMAT if "kind" in layouts[0] else FORMAT)
        put("problem", problem)
        for name in layouts[0]:
            shapes, types = zip(*(layout[name] for layout in layouts), strict=True)
            rows = [shape[0] for shape in shapes]
            # An array without rows may have been made without regard for its type or width.
            holders = np.flatnonzero(rows).tolist() or [0]
            dtype = np.result_type(*(types[rank] for rank in holders))
            shape = (sum(rows), *shapes[holders[0]][1:])
            put(f"shares/{name}", rows)
            with archive.open(f"arrays/{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
                npy.write_array_header_1_0(member, header)
                for rank in holders:
                    member.write(np.ascontiguousarray(fetch(rank, name), dtype).ravel().view("u1"))


def read_shares(path: Path, problem: str, comm: Comm) -> State:
    """This rank's share of a file, which any number of ranks may have written. Collective."""
    state: State = {}
    ranks = size_of(comm)

    def hand_out(ask: Ask) -> None:
        with opened(path, ranks) as archive:
            check_format(read_array(archive, "format").tolist(), path)
            if read_array(archive, "problem").tolist() != problem:
                raise InputError(f"{path} belongs to another problem")
            for name in names_in(archive, "shares/"):
                starts = np.append(0, np.cumsum(read_array(archive, f"shares/{name}")))
                # Rounding up gives rank 0 the first share even where shares are scarce.
                firsts = -(-np.arange(ranks + 1) * (len(starts) - 1) // ranks)
                with archive.open(f"arrays/{name}.npy") as member:
                    npy.read_magic(member)
                    shape, by_columns, dtype = npy.read_array_header_1_0(member)
                    if by_columns or starts[-1] != shape[0]:
                        raise ValueError(f"the shares of {name} do not match its rows")
                    for rank, rows in enumerate(np.diff(starts[firsts]).tolist()):
                        ask(rank, {name: _read_rows(member, (rows, *shape[1:]), dtype)})

    serve(comm, state.update, hand_out)
    return state


@contextmanager
def opened(path: Path, ranks: int = 1) -> Iterator[zipfile.ZipFile]:
    """Open an .npz file that fits the ranks' memory. Damage that the block meets is reported."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > ranks * available_bytes() // 2:
                raise InputError(f"{path} unpacks to {size / 1e9:.1f} GB, over half of the memory")
            yield archive
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        MemoryError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def names_in(archive: zipfile.ZipFile, prefix: str = "") -> list[str]:
    """The names of the arrays under a prefix, without it."""
    members = (name for name in archive.namelist() if name.startswith(prefix))
    return [name.removeprefix(prefix).removesuffix(".npy") for name in members]


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """One whole array."""
    with archive.open(f"{name}.npy") as member:
        return npy.read_array(member, allow_pickle=False)


def _read_rows(member: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    content = member.read(math.prod(shape) * dtype.itemsize)
    return np.frombuffer(content, dtype).reshape(shape).copy()
