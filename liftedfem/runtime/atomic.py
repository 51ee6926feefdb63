"""Writing so that a failure or a kill, at any moment, leaves either the old or the new content."""

import os
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from liftedfem.model.errors import InputError
from liftedfem.runtime.ranks import Comm, on_root

_DRAFT = ".liftedfem-draft"
_COMPLETE = ".liftedfem-complete"
_CLAIMS: set[tuple[int, int, Path]] = set()
"""The folders that are claimed, each with its process and thread, which may claim it again."""


def check_writable(folder: Path) -> None:
    """Create the folder if need be, and make sure that a file can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write to the folder {folder}: {cause}") from None


@contextmanager
def claimed(folder: Path, comm: Comm = None) -> Iterator[None]:
    """Keep other runs from writing to a folder during the block. Collective.

    Raises:
        InputError: If the folder cannot be written to, or another run has claimed it.
    """
    with ExitStack() as release:
        on_root(comm, lambda: _claim(folder, release))
        yield


def _claim(folder: Path, release: ExitStack) -> None:
    """Lock the folder itself. That needs no file, and the lock ends with a killed process."""
    check_writable(folder)
    claim = os.getpid(), threading.get_ident(), folder.resolve()
    if claim in _CLAIMS:
        return
    try:
        import fcntl

        handle = os.open(folder, os.O_RDONLY)
        release.callback(os.close, handle)
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"another run is writing to the folder {folder}: wait for it, or choose another folder"
        ) from None
    except (ImportError, OSError):  # Some systems have no such locks.
        return
    # A forked process shares the lock, so closing the handle might not end it.
    release.callback(fcntl.flock, handle, fcntl.LOCK_UN)
    _CLAIMS.add(claim)
    release.callback(_CLAIMS.remove, claim)


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which becomes `path` if the block ends without an error."""
    draft = path.with_name(f".draft-{path.name}")
    try:
        yield draft
        _flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing_files(folder: Path, names: Iterable[str]) -> Iterator[Path]:
    """Yield an empty folder. Its files then replace all files of the given names in `folder`.

    `folder` may be a mount point and may hold other files, so it cannot be swapped as a whole.
    Instead one rename marks the new set as complete, and `current` points readers there until the
    last file has been put in place.
    """
    draft = folder / _DRAFT
    shutil.rmtree(draft, ignore_errors=True)
    _publish(folder, names)
    draft.mkdir(parents=True)
    try:
        yield draft
        for path in draft.iterdir():
            _flush(path)
        draft.rename(folder / _COMPLETE)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    _publish(folder, names)


def current(folder: Path) -> Path:
    """The folder that holds the newest whole set of files from `replacing_files`."""
    complete = folder / _COMPLETE
    return complete if complete.is_dir() else folder


def _publish(folder: Path, names: Iterable[str]) -> None:
    complete = folder / _COMPLETE
    if not complete.is_dir():
        return
    for name in names:
        if not (complete / name).exists():
            (folder / name).unlink(missing_ok=True)
            continue
        with replacing_file(folder / name) as draft:
            draft.unlink(missing_ok=True)
            try:
                draft.hardlink_to(complete / name)
            except OSError:  # Some file systems have no hard links.
                shutil.copyfile(complete / name, draft)
    shutil.rmtree(complete.rename(folder / _DRAFT))


def _flush(path: Path) -> None:
    """Without this, a power cut could keep the rename and lose the content."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
