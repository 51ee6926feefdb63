"""Where compiled code is kept: in the first of some folders that can be written to."""

import atexit
import functools
import os
import shutil
import stat
import tempfile
from collections.abc import Iterable
from pathlib import Path


def user_cache() -> Path:
    """This package's folder in the user's cache. It need not exist."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    # A user without a home keeps the tilde, which must not become a folder of that name.
    return Path(base if Path(base).is_absolute() else os.devnull, "liftedfem")


def first_writable(folders: Iterable[Path], name: str) -> Path:
    """The first of the folders that takes a file, or else `name` in the private folder."""
    for folder in folders:
        if _takes_files(folder):
            return folder
    folder = private_folder() / name
    folder.mkdir(exist_ok=True)
    return folder


@functools.cache
def private_folder() -> Path:
    """A temporary folder that no other user can write to, since its contents will be executed.

    Its name is the same in every run, so that later runs find what this one has compiled. If
    someone else holds that name, the folder is a new one that lasts for this process alone.
    """
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"liftedfem-{os.getuid()}")
        try:
            folder.mkdir(mode=stat.S_IRWXU, exist_ok=True)
            status = folder.lstat()
            ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
            if ours and stat.S_IMODE(status.st_mode) == stat.S_IRWXU and _takes_files(folder):
                return folder
        except OSError:
            pass
    folder, maker = Path(tempfile.mkdtemp(prefix="liftedfem-")), os.getpid()
    atexit.register(lambda: os.getpid() == maker and shutil.rmtree(folder, ignore_errors=True))
    return folder


def _takes_files(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
