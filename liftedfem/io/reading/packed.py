"""Zip archives, which .xlsx files are too. Their size is checked before anything is unpacked."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from liftedfem.model.errors import InputError

MAX_MEMBERS = 1000
_MAX_DIRECTORY_BYTES = 10**6
_ZIP64_RECORDS = 80
"""The bytes before the last record's content, in which ZIP64 states the sizes in its stead."""


@contextmanager
def opened(path: Path, megabytes: int) -> Iterator[zipfile.ZipFile]:
    """An archive that unpacks to at most this size. Damage met in the block is an `InputError`."""
    try:
        # The list of members is read whole, so its stated size comes first.
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - 2**16 - 22 - _ZIP64_RECORDS))
            tail = file.read()
        end = tail.rpartition(b"PK\x05\x06")[2]
        size = end[8:12]
        if b"PK\x06\x06" in tail[-len(end) - _ZIP64_RECORDS :]:
            size = tail.rpartition(b"PK\x06\x06")[2][36:44]
        crowded = InputError(f"the archive holds more files than the limit of {MAX_MEMBERS:,}")
        if int.from_bytes(size, "little") > _MAX_DIRECTORY_BYTES and len(end) < 2**16:
            raise crowded
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if len(members) > MAX_MEMBERS:
                raise crowded
            # zipfile stops at a member's stated size, and bounds its steps for these methods.
            if sum(member.file_size for member in members) > megabytes * 10**6:
                raise InputError(f"unpacked, the file is larger than the limit of {megabytes} MB")
            if {m.compress_type for m in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
                raise InputError("the archive is packed by an unusual method: unpack it first")
            if any(member.flag_bits & 1 for member in members):
                raise InputError("the archive has a password: unpack it first")
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OSError) as error:
        raise InputError(f"the archive is damaged: {error}") from None


def pieces(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """A member's content, a megabyte at a time."""
    with archive.open(member) as file:
        while piece := file.read(2**20):
            yield piece
