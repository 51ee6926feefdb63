"""Text files in whatever encoding they were saved, and suggestions for misspelt words."""

import codecs
from collections.abc import Iterable
from pathlib import Path

from liftedfem.model.errors import InputError

# The UTF-32 marks come first because one of them starts with a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_text(path: Path, megabytes: int) -> tuple[str, bool]:
    """A file's text with plain line ends, and whether Windows-1252 had to be assumed."""
    try:
        with path.open("rb") as file:
            content = file.read(megabytes * 10**6 + 1)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    if len(content) > megabytes * 10**6:
        raise InputError(f"the file is larger than the limit of {megabytes} MB")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this kind of spreadsheet or archive is not read: save it as CSV or .xlsx")

    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text, assumed = content.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8"):
            raise _undecodable(content.count(b"\n", 0, error.start)) from None
        text, assumed = decoded(content), True
        if "\ufffd" in text:
            raise _undecodable(text.count("\n", 0, text.index("\ufffd"))) from None

    # Joined files have marks in the middle, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError("this is a binary file, not text")
    if not text.strip():
        raise InputError("the file is empty")
    return text, assumed


def decoded(content: bytes) -> str:
    """As UTF-8, and as Windows-1252 where that fails, since a file may have rows of both."""
    return content.decode("utf-8", "surrogateescape").translate(_WINDOWS)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    from difflib import get_close_matches

    choices = list(known)
    if nearest := get_close_matches(word[:100].strip().lower(), choices, n=1):
        return f"did you mean {nearest[0]!r}?"
    return f"use one of {', '.join(choices)}"


def _undecodable(lines_before: int) -> InputError:
    return InputError(f"line {lines_before + 1} is not text in a known encoding: save as UTF-8")
