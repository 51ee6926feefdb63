"""The errors that users are meant to read."""

import math
import numbers


class InputError(ValueError):
    """A problem, option or file that cannot be used. The message names the cause."""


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
