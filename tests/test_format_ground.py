"""A folder of format 2 with ground and capacities. It is never rewritten."""

import math
from pathlib import Path

import pytest
from commands import SOLVER, command

import liftedfem as lf

GROUND = Path(__file__).parent / "fixtures" / "ground"


def test_it_verifies_without_the_solver():
    run = command("verify", GROUND, without=(*SOLVER, "shapely", "pythoncdt", "matplotlib"))
    assert run.returncode == 0, run.stderr
    assert "obstacles: 1, regions: 1, a domain, capacities" in run.stdout


def test_it_loads_whole():
    result = lf.load(GROUND)
    # The far source serves the sink over the obstacle's tip, since the near one is on dear ground.
    optimum = math.hypot(1, 0.5) + math.hypot(2, 0.5)
    assert result.network.cost(result.problem.cost) == pytest.approx(optimum)
    assert result.supplied == pytest.approx([1, 0])
    assert (
        optimum >= result.certificate.bound(result.problem) >= result.lower_bound > 0.99 * optimum
    )
    assert result.problem.ground.weight_at([(2.9, 0.1), (1, 1), (1, 1.9)]).tolist() == [
        9,
        math.inf,
        math.inf,
    ]
