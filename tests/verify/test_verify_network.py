"""The upper bound: conservation of mass, the domain, capacities and line measures."""

import numpy as np
import pytest
from folders import LINEAR, ROOT, STEINER, roads, two_lines, write

from liftedfem.verify import Rejected, verify
from liftedfem.verify.problem import read_problem


def pairs(shortfalls, cost=STEINER, tau=np.ones_like):
    """Roads of length 1, far apart, whose sinks take that much less than their sources give."""
    sources = [[100 * k, 0, 1] for k in range(len(shortfalls))]
    sinks = [[100 * k, 1, 1 - short] for k, short in enumerate(shortfalls)]
    edges = [[k, k + len(sinks), row[2]] for k, row in enumerate(sinks)]
    return roads(sources, sinks, edges, cost, tau)


def test_a_sink_of_tiny_mass_must_be_served(tmp_path):
    result = roads([[0, 0, 1]], [[1, 0, 1 - 2e-12], [10, 0, 2e-12]], [[0, 1, 1]])
    with pytest.raises(Rejected, match="is not served"):
        verify(write(tmp_path, result))


@pytest.mark.parametrize("sign", [1, -1])
def test_what_pieces_leave_unmoved_adds_up(tmp_path, sign):
    """The limit is 4·10⁻¹² here. The totals differ by less, and so does each piece."""
    verify(write(tmp_path, pairs(sign * np.array([1e-12, 2e-12, -1e-12, -2e-12]))))
    with pytest.raises(Rejected, match="is not served"):
        verify(write(tmp_path, pairs(sign * np.array([3e-12, 3e-12, -3e-12, 0]))))


def test_unmoved_mass_is_charged(tmp_path):
    verdict = verify(write(tmp_path, pairs([1e-12, -1e-12], LINEAR, np.abs)))
    assert verdict.upper_bound > 2 + 99e-12 > verdict.lower_bound
    # Whichever terminal keeps what the totals differ by, this road may have to carry it.
    result = roads(
        [[0, 0, 1]], [[0, 1, 1], [1, 0, 2e-12]], [[0, 1, 1], [0, 2, 2e-12]], ROOT, np.sqrt
    )
    result["problem"]["sources"][0][2] += 2.02e-12
    assert verify(write(tmp_path, result)).upper_bound > 1 + 2.019e-12**0.5


def test_a_leak_is_mended_and_charged(tmp_path):
    def leaking(leak, cost=LINEAR, tau=np.abs):
        return roads([[0, 0, 1]], [[1, 0, 1]], [[0, 1, 1 - leak]], cost, tau)

    assert verify(write(tmp_path, leaking(5e-12))).upper_bound >= 1
    with pytest.raises(Rejected, match=r"leaks 2e-11 at its point"):
        verify(write(tmp_path, leaking(2e-11, STEINER, np.ones_like)))


def test_a_leak_may_not_make_a_long_thin_road_cheap(tmp_path):
    sinks, edges = [[1, 0, 1 - 1e-3], [0, 1e3, 1e-3]], [[0, 1, 1 - 1e-3], [0, 2, 1e-3 - 5e-12]]
    with pytest.raises(Rejected, match="mending that would raise its cost"):
        verify(write(tmp_path, roads([[0, 0, 1]], sinks, edges, LINEAR, np.abs)))


@pytest.mark.parametrize("count", [1, 100])
def test_the_rounding_of_a_thin_roads_flow_is_no_leak(tmp_path, count):
    """A flow that was computed as a difference of sums is off by their last digits."""
    sinks = [[0, 1, 1e-11], *([k + 1, 0, 1 / count] for k in range(count))]
    edges = [[0, k + 1, row[2]] for k, row in enumerate(sinks)]
    edges[0][2] -= 1e-14 + count * 2e-16
    result = roads(
        [[0, 0, 1 + 1e-11]], sinks, edges, {"kind": "branched", "alpha": 0.1}, lambda m: m**0.1
    )
    assert verify(write(tmp_path, result)).upper_bound > result["cost"] + 1e-6


@pytest.mark.parametrize(("joints", "edges"), [(3, 1), (0, 5)])
def test_the_size_of_a_network_is_limited(tmp_path, monkeypatch, joints, edges):
    monkeypatch.setattr("liftedfem.verify.network.MAX_EDGES", 4)
    result = roads([[0, 0, edges]], [[1, 0, edges]], [[0, 1, 1]] * edges, joints=[[0, 1]] * joints)
    with pytest.raises(Rejected, match="network is too large"):
        verify(write(tmp_path, result))


def test_the_network_must_serve_the_problems_terminals(tmp_path):
    result = roads([[0, 0, 1]], [[1, 0, 1]], [[0, 1, 1]])
    result["problem"]["sinks"] = [[np.nextafter(1, 2), 0, 1]]
    with pytest.raises(Rejected, match="terminal has moved"):
        verify(write(tmp_path, result))


def shared(near, far):
    """The near source can give 1/2, so the optimum is 1/2 · 1 + 1/2 · 3."""
    sources, edges = [[1, 0, 0.5], [-3, 0, 7]], [[0, 2, near], [1, 2, far]]
    return roads(sources, [[0, 0, 1]], edges, LINEAR, np.abs, supply="capacity")


def test_sources_give_at_most_their_capacity(tmp_path):
    verdict = verify(write(tmp_path, shared(0.5, 0.5)))
    assert 2 - 1e-12 < verdict.lower_bound < 2 < verdict.upper_bound < 2 + 1e-12
    with pytest.raises(Rejected, match="source 0 gives more than its capacity"):
        verify(write(tmp_path, shared(0.5 + 2e-11, 0.5 - 2e-11)))


def test_a_source_with_a_capacity_takes_nothing_in(tmp_path):
    sources, edges = [[1, 0, 1], [2, 0, 1], [3, 0, 1]], [[0, 3, 1], [1, 2, 0.5]]
    with pytest.raises(Rejected, match=r"leaks 0\.5 at its point 2"):
        verify(write(tmp_path, roads(sources, [[0, 0, 1]], edges, supply="capacity")))


def test_what_the_sources_are_said_to_give_is_checked(tmp_path):
    verify(write(tmp_path, shared(0.25, 0.75) | {"supplied": [0.25, 0.75]}))
    for supplied in ([0.5, 0.5 + 1e-9], [0.5]):
        with pytest.raises(Rejected, match="not what the sources give"):
            verify(write(tmp_path, shared(0.5, 0.5) | {"supplied": supplied}))


SQUARE = [[0, 0], [4, 0], [4, 4], [0, 4]]


def test_the_network_must_stay_in_a_convex_domain(tmp_path):
    def bent(x, y, domain):
        edges = [[0, 2, 1], [2, 1, 1]]
        return write(
            tmp_path, roads([[0, 0, 1]], [[4, 0, 1]], edges, joints=[[x, y]], domain=domain)
        )

    verify(bent(2, -1e-9, SQUARE[::-1]))
    wedge, needle = [[0, 0], [4, 0], [0, 4]], [[0, 0], [4, 0], [0, 1e-12]]
    for outside in [(2, -1e-7, SQUARE), (3, 3, wedge), (5, 0, needle)]:
        with pytest.raises(Rejected, match="leaves the domain"):
            verify(bent(*outside))


NOTCH = np.array([[0, 0], [1, 0], [2, 0.1], [3, 0], [4, 0]]) * 1e-99


@pytest.mark.parametrize(
    ("domain", "ends"),
    [
        ([[0, 0], [4, 0], [4, 4], [2, 3.999], [0, 4]], [[1, 1], [2, 1]]),
        ([*NOTCH.tolist(), [1e100, 0], [0, 1e100]], [[1e-99, 1e-99], [3e-99, 1e-99]]),
        (SQUARE * 2, [[1, 1], [2, 1]]),
        (SQUARE, [[1, 1], [5, 1]]),
        ([[0, 0], [1e12, 0], [0, 1e12]], [[1, 1], [1, -1]]),
    ],
)
def test_only_a_convex_domain_that_holds_the_terminals_is_plain_ground(monkeypatch, domain, ends):
    monkeypatch.setattr("liftedfem.verify.problem.read_ground", lambda *_: "not plain")
    problem = {"cost": STEINER, "sources": [[*ends[0], 1]], "sinks": [[*ends[1], 1]]}
    assert read_problem(problem | {"domain": domain}).ground == "not plain"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"gathering_cost": 0.125 * (1 - 1e-9)}, "gathering cost is too low"),
        ({"pieces": 8}, "not those of the line measures"),
        ({"pieces": 0}, "number of pieces"),
        ({"pieces": 4.0}, "number of pieces"),
        ({"pieces": 5001}, "number of pieces"),
        ({"line_sources": [[0, 0, 1, 0, 1e12]]}, "unknown key 'line_sources'"),
    ],
)
def test_a_quantisation_is_checked(tmp_path, change, cause):
    result, arrays = two_lines()
    result["quantisation"] |= change
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, result, arrays))


def test_a_quantisation_may_not_move_or_lose_mass(tmp_path):
    for column, change in ((0, 1e-11), (2, -1e-11)):
        result, arrays = two_lines()
        for side in ("sources", "sinks"):
            result["quantisation"][side][0][column] += change
        with pytest.raises(Rejected, match="not those of the line measures"):
            verify(write(tmp_path, result, arrays))


def test_masses_that_cancel_do_not_excuse_others(tmp_path):
    """Beside 10¹¹ units that go nowhere, a tenth of a unit looks like rounding."""
    result = roads([[0, 0, 0.9]], [[1, 0, 0.9]], [[0, 1, 0.9]], LINEAR, np.abs)
    served = {side: result["problem"][side] for side in ("sources", "sinks")}
    lines = [[x, 0, x, 1e-30, 1e11] for x in (0, 1)]
    result["problem"] |= {"sources": [[0, 0, 1]], "sinks": [[1, 0, 1]]}
    result["problem"] |= {"line_sources": lines, "line_sinks": lines}
    result["quantisation"] = served | {"pieces": 1, "gathering_cost": 1e-18}
    with pytest.raises(Rejected, match="not those of the line measures"):
        verify(write(tmp_path, result))


def test_the_gap_includes_the_gathering(tmp_path):
    result, arrays = two_lines()
    with pytest.raises(Rejected, match="stated gap"):
        verify(write(tmp_path, result | {"gap": 0.1}, arrays))
