"""Places on the boundary of a convex polygon."""

import numpy as np
import pytest

from liftedfem.model.hull import locate


def test_many_points_are_located_on_a_hull_as_few_are():
    random = np.random.default_rng(0)
    angles = np.sort(random.uniform(0, 2, 600))
    polygon = np.column_stack([np.cos(angles), np.sin(angles)])
    points = random.uniform(-1, 2, (2000, 2))
    few = np.hstack([locate(polygon, block) for block in np.split(points, 10)])
    assert np.array(locate(polygon, points)) == pytest.approx(few, abs=1e-12)
