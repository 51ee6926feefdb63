"""Terminals that are no nodes: their potentials are read in the cells that hold them."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from folders import LINEAR, commodities, lattice, read

from liftedfem.verify import Rejected, check_certificate, verify
from liftedfem.verify.mesh import Mesh
from liftedfem.verify.problem import read_problem
from liftedfem.verify.sites import _surroundings, barycentric, in_cells

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


def coordinates(points, cells, place):
    """The barycentric coordinates of a place in every cell."""
    corners = np.concatenate([points[cells], np.ones((len(cells), 3, 1))], axis=2)
    return np.linalg.solve(corners.transpose(0, 2, 1), np.append(place, 1))


def hosted(problem, points, cells, full, hosts=None):
    places = np.array(problem["sources"] + problem["sinks"])[:, :2]
    found = [coordinates(points, cells, place).min(axis=1).argmax() for place in places]
    return commodities(points, cells, full) | {"format": 4, "hosts": np.array(hosts or found)}


def pair(source, sink, **ground):
    return {"cost": LINEAR, "sources": [[*source, 1]], "sinks": [[*sink, 1]], **ground}


@pytest.mark.parametrize("ground", [{}, {"regions": [{"polygon": SQUARE, "weight": 3}]}])
@pytest.mark.parametrize("seed", range(4))
def test_the_value_is_that_of_the_interpolated_potentials(seed, ground):
    random, (points, cells) = np.random.default_rng(seed), lattice(3)
    cells[::2] = cells[::2, ::-1]
    places, order = random.random((5, 2)), np.array([1, 0, 4, 2, 3])
    places[3], places[4] = points[5], 0.3 * points[5] + 0.7 * points[6]
    terminals = np.column_stack([places, [1, 2, 1, 1, 1]]).tolist()
    problem = {"cost": LINEAR, "sources": terminals[:2], "sinks": terminals[2:], **ground}
    problem["domain"] = SQUARE
    full = random.normal(size=(len(points), 5))
    arrays = hosted(problem, points, cells, full[:, order]) | {"order": order}
    v = np.array(
        [
            coordinates(points, cells, place)[host] @ full[cells[host]]
            for place, host in zip(places, arrays["hosts"], strict=True)
        ]
    ).T
    gains = [v[j, j] - max(v[j, i] - v[i, j] for i in (0, 1)) for j in (2, 3, 4)]
    field = read(problem, arrays)
    value = field.value * field.unit * field.scale
    assert value == pytest.approx(sum(gains) - v[0, 0] - 2 * v[1, 1], abs=1e-9)
    assert field.detours < 1e-11
    rents = random.normal(size=2)
    gains = [
        min(v[i, j] + v[j, j] - v[i, i] - v[j, i] + rents[i] for i in (0, 1)) for j in (2, 3, 4)
    ]
    field = read(problem, arrays | {"rents": rents[order[:2]]})
    assert field.value * field.unit * field.scale == pytest.approx(sum(gains) - rents @ [1, 2])


def test_shares_add_up_exactly_and_find_the_nearest_point_of_a_needle():
    random = np.random.default_rng(0)
    offsets = random.normal(size=(200, 3, 2)) * 10 ** random.uniform(-9, 0, (200, 1, 2))
    shares = barycentric(offsets)
    assert (shares >= 0).all()
    assert all(sum(map(Fraction, row)) == 1 for row in shares.tolist())
    needle = np.array([[[-1, 1e-13], [3, 1e-13], [0.5, 2e-13]]])
    assert barycentric(needle)[0] == pytest.approx([0.75, 0.25, 0])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"hosts": np.array([0, 0])}, r"at \(0.9, 0.2\) lies outside its cell"),
        ({"hosts": np.array([0])}, "an entry per terminal"),
        ({"hosts": np.array([0, -1])}, "does not exist"),
        ({"hosts": np.array([0, 8])}, "does not exist"),
        ({"hosts": np.zeros(2)}, "should be integers"),
        ({"rents": np.zeros(2)}, "an entry per source"),
        ({"rents": np.array([np.nan])}, "not all finite"),
        ({"breaks": np.tile([0.0, 1.0], 9)}, "`breaks` should be integers"),
        ({"format": 3}, "needs format 4"),
    ],
)
def test_wrong_hosts_are_rejected(change, cause):
    (points, cells), problem = lattice(2), pair([0.25, 0.25], [0.9, 0.2])
    arrays = hosted(problem, points, cells, points[:, :1] * [0, 1])
    assert 0.65 - 1e-12 < check_certificate(problem, arrays) < 0.65
    with pytest.raises(Rejected, match=cause):
        check_certificate(problem, arrays | change)


@pytest.mark.parametrize("weight", [1, 50])
def test_a_host_that_misses_its_terminal_by_a_hair_gains_nothing(weight):
    """The sink lies just short of its host, where the potential is higher than at the sink."""
    (points, cells), short = lattice(2), 0.5 - 1e-11
    regions = [{"polygon": [[0, 0], [0.5, 0], [0.5, 1], [0, 1]], "weight": weight}]
    ground = {"regions": regions, "domain": SQUARE} if weight > 1 else {}
    problem = pair([0.25, 0.25], [short, 0.25], **ground)
    full = points[:, :1].clip(max=0.5) * [0, 1]
    hosts = hosted(pair([0.25, 0.25], [0.5001, 0.25]), points, cells, full)["hosts"]
    arrays = hosted(problem, points, cells, full, list(hosts))
    assert short - 0.25 - 1e-10 < check_certificate(problem, arrays) / weight < short - 0.25
    assert read(problem, arrays).detours >= weight * (0.5 - short)


def test_a_terminal_may_lie_a_hair_outside_the_mesh_on_plain_ground():
    (points, cells), problem = lattice(2), pair([-1e-11, 0.3], [1 + 1e-11, 0.3])
    arrays = hosted(problem, points, cells, points[:, :1] * [0, 1])
    assert 1 - 1e-9 < check_certificate(problem, arrays) < 1


def test_a_host_beyond_a_slit_is_rejected():
    """A wall parts the square but for its top. The far side has the potential of the way round."""
    x, y = np.meshgrid([0, 0.5, 0.5 + 2e-11, 1], [0, 0.9, 1], indexing="ij")
    points, node = np.column_stack([x.ravel(), y.ravel()]), np.arange(12).reshape(4, 3)
    quads = [node[i : i + 2, j : j + 2].ravel() for i, j in np.ndindex(3, 2) if (i, j) != (1, 0)]
    cells = np.array([quad[k] for quad in quads for k in ([0, 2, 3], [0, 3, 1])])
    wall = points[[3, 6, 7, 4]].tolist()
    problem = pair([0.3, 0.1], [0.5 - 1e-11, 0.1], domain=SQUARE, obstacles=[wall])
    full = np.column_stack([0 * x.ravel(), (np.sign(x - 0.5 - 1e-11) * (0.9 - y).clip(0)).ravel()])
    assert check_certificate(problem, hosted(problem, points, cells, full)) < 1e-9
    hosts = hosted(pair([0.3, 0.1], [0.5001, 0.1]), points, cells, full)["hosts"]
    with pytest.raises(Rejected, match="may lie outside the mesh"):
        check_certificate(problem, hosted(problem, points, cells, full, list(hosts)))


def exact(array):
    return np.vectorize(Fraction, [object])(array)


def test_a_move_is_at_least_the_distance_to_the_site_and_that_to_the_mesh(monkeypatch):
    random, (points, cells) = np.random.default_rng(0), lattice(1)
    places = random.random((40, 2))
    problem = {"cost": LINEAR, "sources": [[0.5, 0.2, 40]], "sinks": [[*x, 1] for x in places]}
    hosts = hosted(problem, points, cells, np.zeros((4, 41)))["hosts"]
    measure = read_problem(problem)
    mesh, blurs = Mesh(points, cells, measure), []
    assert mesh.retreat(points, 1e-6) >= 1.414e-6
    monkeypatch.setattr(mesh, "retreat", lambda _, blur: blurs.append(blur) or 0.0)
    sites = in_cells(measure, mesh, hosts)
    places = (exact(sites.shares)[..., None] * exact(points[sites.corners])).sum(axis=1)
    squares = ((places - exact(measure.points)) ** 2).sum(axis=1)
    assert squares.any()
    assert (squares <= exact(sites.moves) ** 2).all()
    assert blurs == [sites.moves.max()]
    monkeypatch.setattr(mesh, "retreat", lambda *_: 0.25)
    assert in_cells(measure, mesh, hosts).moves == pytest.approx(0.25)


def test_a_place_within_rounding_of_the_boundary_may_be_outside():
    mesh = Mesh(*lattice(1), read_problem(pair([0, 0], [1, 1])))
    assert len(_surroundings(mesh, np.array([[1e-14, 1e-3]]), np.zeros(1), np.zeros(4))[0])
    with pytest.raises(Rejected, match="may lie outside the mesh"):
        _surroundings(mesh, np.array([[1e-15, 1e-3]]), np.zeros(1), np.zeros(4))


def test_a_site_moves_with_nodes_that_are_snapped_to_a_border():
    """The ideal cell has lost its terminal to the dear cell beside it."""
    points, cells = lattice(2)
    points[points[:, 0] == 0.5, 0] += 2e-13
    regions = [{"polygon": [[0.5, 0], [1, 0], [1, 1], [0.5, 1]], "weight": 50}]
    problem = pair([0.1, 0.9], [0.5 + 1e-13, 0.25], domain=SQUARE, regions=regions)
    measure = read_problem(problem | {"sinks": [[0.4, 0.25, 1]]})
    measure = measure._replace(points=np.array([[0.1, 0.9], [0.5 + 1e-13, 0.25]]))
    hosts = hosted(problem, points, cells, np.zeros((9, 2)))["hosts"]
    assert in_cells(measure, Mesh(points, cells, measure), hosts).moves[1] >= 50 * 1.9e-13


@pytest.mark.parametrize("x", [0.5, 0.5 - 1e-11])
def test_a_host_on_forbidden_ground_cannot_be_made_steep(x):
    """The sink lies at a wall. The potential jumps within it, beyond the terminal."""
    points, cells = lattice(2)
    problem = pair([0.25, 0.25], [x, 0.3], obstacles=[[[0.5, -1], [2, -1], [2, 2], [0.5, 2]]])
    problem["domain"] = SQUARE
    points[points[:, 0] == 0.5, 0] += 1e-11
    hosts = list(hosted(pair([0.25, 0.25], [0.51, 0.3]), points, cells, points)["hosts"])
    points = np.where(points == 0, -0.1, np.where(points == 1, 1.1, points))
    for height in (1, 1e30):
        full = np.where(points[:, :1] > 1, height, points[:, :1]) * [0, 1]
        bound = check_certificate(problem, hosted(problem, points, cells, full, hosts))
        assert (0.249 if height == 1 else 0) <= bound < 0.25


def test_a_terminal_on_the_boundary_of_the_ground_is_a_node_or_its_twin():
    points, cells = lattice(1)
    problem = {"cost": LINEAR, "sources": [[0, 0, 2]], "sinks": [[1, 0, 1], [1 - 1e-10, 1e-10, 1]]}
    problem |= {"domain": SQUARE, "regions": [{"polygon": SQUARE, "weight": 3}]}
    arrays = hosted(problem, points, cells, points[:, :1] * [0, 1, 1])
    assert 6 - 1e-8 < check_certificate(problem, arrays) < 6 - 3e-10


def test_rents_far_beyond_the_potentials_are_rejected():
    (points, cells), problem = lattice(1), pair([0.2, 0.1], [0.9, 0.2])
    arrays = hosted(problem, points, cells, points[:, :1] * [0, 1e-300])
    with pytest.raises(Rejected, match="the rents are not all finite and within"):
        check_certificate(problem, arrays | {"rents": np.array([1e-270])})


def test_the_stored_result_without_nodes_at_its_sinks():
    folder = Path(__file__).parents[1] / "fixtures" / "hosts"
    arrays = dict(np.load(folder / "certificate.npz"))
    sinks = np.array(json.loads((folder / "result.json").read_text())["problem"]["sinks"])
    assert arrays["format"] == 4
    assert not np.isin(sinks[:, :2] @ [1, 1j], arrays["points"] @ [1, 1j]).any()
    assert 1.5 - 1e-10 < verify(folder).lower_bound < 1.5


def test_a_road_through_cells_that_snapping_stretches_pays_their_full_weight():
    """Their weights are some per cent less than the ground's, which holds on the ideal mesh."""
    (points, cells), width = lattice(4), 5e-11
    lines = [[-1, 0.5 - width, 0.5 + 9e-13, 0.5 + width, 2], [-1, 0.25, 0.5, 0.75, 2]]
    points = np.array(lines)[[0, 1], np.rint(4 * points).astype(int)]
    regions = [{"polygon": [[0.5, 0], [1, 0], [1, 1], [0.5, 1]], "weight": 50}]
    problem = pair([0.1, 0.9], [0.5 + width / 5, 0.375], domain=SQUARE, regions=regions)
    measure, beside = read_problem(problem), problem | {"sinks": [[0.5, 0.375, 1]]}
    hosts = hosted(beside, points, cells, np.zeros((25, 2)))["hosts"]
    assert in_cells(measure, Mesh(points, cells, measure), hosts).moves[1] >= 50 * width / 5
