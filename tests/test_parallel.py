"""The tests that hold on any number of ranks, under mpirun. Their answers are closed forms."""

from pathlib import Path

import pytest

TESTS = Path(__file__).parent


@pytest.mark.parametrize(
    ("ranks", "modules", "selection"),
    [
        (
            2,
            [
                "mesh",
                "operator",
                "lifting",
                "sharpening",
                "solve",
                "certificate",
                "certificate_solver",
            ],
            "",
        ),
        (2, ["densities", "mesh_data"], ""),
        (2, ["mesh_weights"], "any_ranks"),
        (2, ["street_layers", "designs"], "intervals or loop or missed"),
        (2, ["sweeps"], "gradually or streets"),
        (2, ["search_ranks", "terrain"], "ranks"),
        (2, ["commodities"], "ragged or resuming or functions or conic"),
        (2, ["multigrid", "location", "rungs"], "cycle or means or 3-30"),
        (2, ["streets_bound"], "awkward or resuming or functions or widen"),
        (2, ["sheets"], "shifts or space or (resume and masses0)"),
        (2, ["joined"], "enumerated or cheapest"),
        (2, ["prices", "proving"], "obstacle or an_error or functions"),
        (2, ["control", "deadlines"], "not last_round and not saving and not writing"),
        (2, ["solve_ground"], "snell or hole or walled"),
        (2, ["solve_raster"], "thin or resuming"),
        (2, ["lifted_ground"], "refracts or nan"),
        # Three ranks may have to share two cores, which makes every message slow.
        (3, ["mesh", "operator", "solve"], "not test_solve or four_to_four or one or bad_options"),
        (3, ["certificate", "certificate_solver"], "laplacian or one_cell or interrupt or diffuse"),
        (3, ["densities", "mesh_data"], "equal_masses or slit or surfaces"),
        (3, ["commodities", "multigrid", "location"], "resuming or (cycle and 0) or means"),
        (3, ["streets_bound"], "functions or swap"),
        (3, ["sheets", "joined"], "space or cheapest"),
        (3, ["solve_ground"], "hole"),
        (3, ["solve_raster"], "obstacle"),
    ],
)
def test_on_several_ranks(mpirun, ranks, modules, selection):
    files = [next(TESTS.rglob(f"test_{module}.py")) for module in modules]
    run = mpirun(ranks, "-m", "pytest", "-qx", "-p", "no:cacheprovider", "-k", selection, *files)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count(" passed") == ranks
