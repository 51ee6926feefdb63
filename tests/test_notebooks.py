import sys
from pathlib import Path

import nbformat
import pytest
from commands import PATIENCE
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"

# Each notebook's own variables, checked in a further cell.
CHECKS = {
    "first_network": "assert result.gap <= 1e-4 and lf.load('villages').problem.names[1:]",
    "scattered": "assert result.gap <= 0.02 and abs(eastwards / expected - 1) < 0.01",
    "leaf": "assert result.gap <= 0.03 and abs(sinks[:, 2].sum() / total - 1) < 1e-12",
    "ground": "assert max(result.gap, level.gap) <= 0.02 and 0 < least < most",
    "town": "assert result.gap <= 0.02 < judged.gap and 0 < chosen.served.mean() < 1",
    "fenicsx_way": (
        "assert solution.cell_size <= 1 / 64\n"
        "assert abs(solution.energy / result.cost - 1) < 0.01 and result.gap <= 1e-3\n"
        "assert abs(carried / expected - 1) < 0.02"
    ),
}


@pytest.mark.parametrize("name", [path.stem for path in sorted(NOTEBOOKS.glob("*.ipynb"))])
def test_a_notebook_runs(name, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[name]))
    NotebookClient(notebook, timeout=PATIENCE).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
