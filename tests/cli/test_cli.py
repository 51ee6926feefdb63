import json

import pytest
from commands import SOLVER, command, stored

import liftedfem as lf
from liftedfem.examples import EXAMPLES

TABLE = "name;x;y;mass\nwell;0,5;1;1\nwest;0;0;-0,5\neast;1;0;-0,5\n"


@pytest.fixture
def table(tmp_path):
    (tmp_path / "sites.csv").write_text(TABLE)
    return tmp_path / "sites.csv"


def test_the_command_draws_the_same_picture_as_python_and_leaves_matplotlib_as_it_was(tmp_path):
    probe = (
        "import atexit\n@atexit.register\ndef _():\n"
        "    from matplotlib import artist, lines\n    print(artist.kwdoc(lines.Line2D))"
    )
    run = command("demo", "one-to-two", "--resolution", 8, "--out", tmp_path, before=probe)
    assert run.returncode == 0 and "linewidth" in run.stdout, run.stderr
    lf.load(tmp_path).save(tmp_path / "again")
    first, again = (folder / "network.png" for folder in (tmp_path, tmp_path / "again"))
    assert first.read_bytes() == again.read_bytes()


def test_solve_then_verify(table, tmp_path):
    out = tmp_path / "new" / "out"
    run = command("solve", table, "--cost", "branched:0.5", "--resolution", 8, "--out", out)
    assert run.returncode == 0, run.stderr
    assert "gap_reached" in run.stdout
    assert " s] " in run.stderr
    assert (out / "network.png").read_bytes().startswith(b"\x89PNG")
    document = stored(out)
    assert document["cost"] == pytest.approx(1.5, rel=1e-9)
    assert document["problem"]["names"] == ["well", "west", "east"]
    assert document["lifted"]["cell_size"] <= 1 / 8
    assert document["gap"] == pytest.approx(1 - document["lower_bound"] / 1.5)
    assert command("verify", out).returncode == 0

    other = command("solve", table, "--cost", "steiner", "--out", out, "--resume")
    assert (other.returncode, "another problem" in other.stderr) == (2, True)
    assert stored(out) == document

    (out / "result.json").write_text(json.dumps(document | {"lower_bound": 1.5, "gap": 0}))
    rejected = command("verify", out)
    assert (rejected.returncode, "rejected" in rejected.stderr) == (1, True)


def test_a_demo_with_another_cost_needs_no_plotting_library(tmp_path):
    args = ("demo", "one-to-two", "--cost", "steiner", "--resolution", 8, "--quiet", "--no-plot")
    run = command(*args, "--out", tmp_path, without=("matplotlib", "pyvista", "pyproj", "pandas"))
    assert (run.returncode, run.stderr) == (0, "")
    assert stored(tmp_path)["problem"]["cost"] == {"kind": "steiner"}
    assert not (tmp_path / "network.png").exists()


def test_compiling_is_announced_once(tmp_path):
    compiling = (
        "import liftedfem\n"
        "solve = liftedfem.solve\n"
        "def after_compiling(*args, **options):\n"
        "    from liftedfem.runtime.jit import kernel\n"
        "    for function in (lambda: 1, lambda: 2):  # Without a source, no cache holds them.\n"
        "        kernel(function)()\n"
        "    return solve(*args, **options)\n"
        "liftedfem.solve = after_compiling"
    )
    run = command("demo", "one-to-two", "--resolution", 8, "--out", tmp_path, before=compiling)
    assert (run.returncode, run.stderr.count("Compiling kernels")) == (0, 1)


def test_help_and_the_list_of_demos_need_no_solver():
    assert "verify" in command("--help", without=(*SOLVER, "matplotlib", "numpy")).stdout
    listed = command("demo", without=SOLVER).stdout.splitlines()
    assert [line.split()[0] for line in listed] == list(EXAMPLES)


def test_solving_without_dolfinx_says_how_to_get_it(tmp_path):
    run = command("demo", "one-to-two", "--out", tmp_path, without=SOLVER)
    assert (run.returncode, "[wheels]" in run.stderr) == (1, True)


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ("demo weel", "did you mean 'wheel'"),
        ("demo wheel --gap much", "--gap"),
        ("demo wheel --cost branched:2", "alpha"),
        ("solve {table}", "--cost"),
        ("solve {table} --cost steiner --out {table}/out", "cannot write to the folder"),
        ("solve {folder}/network.csv --out {folder}", "would overwrite"),
        ("solve {table} --cost steiner --out {folder} --gap -1", "gap"),
        ("demo sixteen-to-sixteen --out {folder} --resolution 1000000", "memory"),
        ("verify {folder}", "not a result folder"),
    ],
)
def test_bad_input_gives_one_line(table, args, cause):
    run = command(*(arg.format(table=table, folder=table.parent) for arg in args.split()))
    assert (run.returncode, run.stdout, run.stderr.count("\n")) == (2, "", 1)
    assert cause in run.stderr


@pytest.mark.parametrize(("args", "cause"), [(["--cost=steiner"], "total 2"), (["--gpa"], "--gpa")])
def test_bad_input_gives_one_line_under_mpirun(table, args, cause):
    table.write_text(TABLE.replace("1;1", "1;2"))
    run = command("solve", table, "--out", table.parent, *args, ranks=2)
    assert (run.returncode, run.stdout, run.stderr.count("\n")) == (2, "", 1)
    assert cause in run.stderr


def test_a_failure_on_one_rank_ends_all(tmp_path):
    fail = (
        "from mpi4py import MPI\n"
        "from liftedfem.runtime.control import Control\n"
        "if MPI.COMM_WORLD.rank: Control.expired = lambda _: 1 / 0"
    )
    run = command("demo", "one-to-two", "--quiet", "--out", tmp_path, ranks=2, before=fail)
    assert run.returncode == 1
    assert run.stderr.count("ZeroDivisionError") == 1
    assert "Traceback" not in run.stderr
