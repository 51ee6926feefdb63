"""The errors that users are meant to read."""

import math
import numbers
from importlib import import_module
from typing import Any


class InputError(ValueError):
    """A problem, option or file that cannot be used. The message names the cause."""


class Stopped(Exception):
    """Work was given up or not begun, because of the time limit or a signal."""


def checked_number(
    value: object, name: str, least: float, most: float = math.inf, whole: bool = False
) -> float:
    """An option's value, or an `InputError` that says what it must be."""
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, kind) and not isinstance(value, bool) and least <= value <= most:  # type: ignore[operator]
        return float(value)
    limits = f"of at least {least:g}" if most == math.inf else f"from {least:g} to {most:,.10g}"
    number = "a whole number" if whole else "a number"
    raise InputError(f"{name} must be {number} {limits}, not {value!r:.40}")


def geo_module(name: str, purpose: str) -> Any:
    """A module of the extra `geo`, or an `InputError` that says how to get it."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{purpose} needs {name.partition('.')[0]}, which is in the extra 'geo': run "
            'pip install ".[geo]" in liftedfem\'s source folder, to get liftedfem[geo]'
        ) from None
