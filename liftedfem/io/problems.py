"""Reading a problem file of any kind."""

from os import PathLike
from pathlib import Path

from liftedfem.io.documents import parse, problem_from
from liftedfem.io.tables import problem_from_table
from liftedfem.io.text import read_text
from liftedfem.model.costs import Cost
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Problem

MAX_MEGABYTES = 16


def read_problem(path: str | PathLike[str], cost: Cost | None = None) -> Problem:
    """Read a problem from a JSON file, a TOML file or a table.

    Args:
        path: A file named ``.json`` or ``.toml``. Any other is a table, unless it starts with {.
        cost: Overrides the file's cost. A table has none of its own.

    Raises:
        InputError: If the file cannot be read or is ambiguous, or its problem is not valid.
    """
    suffix = Path(path).suffix.lower()
    try:
        text, assumed = read_text(Path(path), MAX_MEGABYTES)
        if suffix == ".toml":
            problem = problem_from(parse(text, "TOML"), cost)
        elif suffix == ".json" or text.lstrip().startswith("{"):
            problem = problem_from(parse(text, "JSON"), cost)
        else:
            problem = problem_from_table(text, cost)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if assumed and not "".join(problem.names or []).isascii():
        problem.notes.append("Read the names as Windows-1252. If they look wrong, save as UTF-8.")
    return problem
