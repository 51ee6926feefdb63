"""How the transport bound's potential is checked."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import liftedfem as lf
from liftedfem.verify import Rejected, verify
from liftedfem.verify.kinds.cones import envelope

FIXTURE = Path(__file__).parents[1] / "fixtures" / "transport"


@pytest.mark.parametrize(("count", "asked"), [(1, 99), (2, 99), (17, 99), (700, 300), (50, 3)])
@pytest.mark.parametrize("kind", ["rough", "plane", "dented", "cone", "line", "repeats", "tiny"])
def test_the_envelope_is_just_below_the_lowest_cone(kind, count, asked):
    random = np.random.default_rng(count)
    apexes, places = random.uniform(-1, 1, (count, 2)), random.uniform(-1, 1, (asked, 2))
    if kind == "line":
        apexes[:, 1], places[:, 1] = 0.3 * apexes[:, 0], 0.3 * places[:, 0]
    elif kind == "repeats":
        apexes, places = apexes.round(), places.round()
    elif kind == "tiny":
        apexes *= 10.0 ** random.uniform(-300, 0, (count, 1))
    heights = {
        "plane": apexes @ [0.6, 0.8],
        "dented": apexes @ [0.6, 0.8] - 0.5 * (random.random(count) < 0.05),
        "cone": -np.hypot(*(apexes - places[0] / 3).T),
        "line": apexes[:, 0] * 1.09**0.5,
    }.get(kind, random.uniform(-0.1, 0.1, count))
    excess = (cdist(places, apexes) + heights).min(axis=1) - envelope(apexes, heights, places)
    assert 1e-14 < excess.min() <= excess.max() < 1e-13


def test_a_stored_potential_loads_and_saves_and_is_not_trusted(tmp_path, monkeypatch):
    monkeypatch.setattr("scipy.optimize.linprog", None)
    lf.load(FIXTURE).save(tmp_path / "again", plot=False)
    assert verify(tmp_path / "again").gap == verify(FIXTURE).gap < 1e-9
    stored = json.loads((FIXTURE / "result.json").read_text())
    potential, folder = np.array(stored["potential"]), shutil.copytree(FIXTURE, tmp_path / "bad")
    for changes, cause in [
        ({"potential": (3 * potential).tolist()}, "exceeds the proven"),
        ({"potential": (potential + 1e17).tolist()}, "exceeds the proven"),
        ({"potential": potential[1:].tolist()}, "a number for each sink"),
        ({"potential": ["0"] * len(potential)}, "should be numbers"),
        ({"bound_method": "exact"}, "only `transport`"),
    ]:
        (folder / "result.json").write_text(json.dumps(stored | changes))
        with pytest.raises(Rejected, match=cause):
            verify(folder)
