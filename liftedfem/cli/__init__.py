"""The command ``liftedfem``."""

from liftedfem.cli.commands import main

__all__ = ["main"]
