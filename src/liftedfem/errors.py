"""The errors that users are meant to read."""


class InputError(ValueError):
    """A problem, option or file that cannot be used. The message names the cause."""
