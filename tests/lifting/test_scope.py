"""The problems that the lifting leaves to the other stages."""

import pytest

import liftedfem as lf
from liftedfem.lifting.stage import Lifting
from liftedfem.runtime.control import Control

CORNERS = [(0.5, 1), (0, 0), (1, 0)]
JUNCTION = {"sources": [(0.5, 1, 2)], "sinks": [(0, 0, 1), (1, 0, 1)], "cost": lf.Branched(0.5)}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"streets": {"points": CORNERS, "edges": [(0, 1), (1, 2)]}}, "streets"),
        ({"cost": lf.Catalogue([1, 2], [1, 1.5])}, "catalogue"),
        ({"revenues": [3, None]}, "optional sinks"),
        ({"sources": [(0.5, 1, 2), (0, 1, 2)], "supply": "capacity"}, "capacities"),
    ],
)
def test_the_stage_is_skipped_with_a_note_that_names_the_cause(change, cause):
    stage = Lifting(lf.Problem(**JUNCTION | change), Control())
    stage.solve(None, None, None, lambda _: None)
    (note,) = stage.notes
    assert stage.solution is None and "skipped" in note and cause in note
