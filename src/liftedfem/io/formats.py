"""The version of the stored formats."""

from pathlib import Path
from typing import Any

from liftedfem.errors import InputError

FORMAT = 1


def check_format(number: Any, path: Path) -> None:
    """Refuse a file that this version cannot read."""
    if type(number) is not int or number < 1:
        raise InputError(f"{path} has no valid format number")
    if number > FORMAT:
        raise InputError(
            f"{path} has format {number}, but this version of liftedfem reads up to format "
            f"{FORMAT}: install a newer one"
        )
