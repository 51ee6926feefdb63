"""Imports point one way, as docs/contributing.md says."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "liftedfem"
ORDER = [
    *({name} for name in ("verify", "model", "runtime", "wasserstein", "mesh")),
    {"lifting", "network", "bounds"},
    *(
        {name}
        for name in (
            "result",
            "salvage",
            "relay",
            "solver",
            "sweeps",
            "plot",
            "io",
            "examples",
            "cli",
            "__main__",
        )
    ),
]
RANK = {name: rank for rank, names in enumerate(ORDER) for name in names}
# Each is inside a function. A weight that is a UFL expression has to be compiled.
CONVENIENCES = {
    ("model", "runtime"),
    ("result", "io"),
    ("result", "plot"),
    ("model", "io"),
    ("sweeps", "plot"),
}
CONVENIENCES |= {("solver", "io")}


def imported_parts(path):
    """The parts of the package that a file imports, also within functions."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            depth = max(len(path.relative_to(PACKAGE).parts) - 1, 1)
            assert node.level <= depth, f"{path} imports another part by a relative name"
            names = [f"{node.module}.{alias.name}" for alias in node.names if not node.level]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("liftedfem."))


@pytest.mark.parametrize("part", sorted(RANK))
def test_a_part_imports_only_from_below(part):
    files = [*PACKAGE.glob(f"{part}.py"), *(PACKAGE / part).rglob("*.py")]
    assert files
    upwards = {
        (path.name, other)
        for path in files
        for other in imported_parts(path)
        if other != part and RANK.get(other, -1) >= RANK[part] and (part, other) not in CONVENIENCES
    }
    assert not upwards


def test_every_part_has_its_place():
    parts = {path.stem for path in PACKAGE.iterdir()} - {"__init__", "__pycache__", "py"}
    assert parts == set(RANK)
