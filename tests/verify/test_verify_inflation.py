"""No allowance grows with what a folder can add for free, and no small folder takes long."""

import sys
import zipfile

import numpy as np
import pytest
from folders import LINEAR, ROOT, commodities, junction, lattice, roads, two_lines, write

from liftedfem.verify import Rejected, check_certificate, effort, verify
from liftedfem.verify.network import network_cost
from liftedfem.verify.problem import read_problem
from liftedfem.verify.reading import read_arrays
from liftedfem.verify.reference import has_angles


def box(x0, y0, x1, y1):
    return [[x0, y0], [x1, y0], [x1, y1], [x0, y1]]


def with_far_terminals(way, far, **ground):
    """A straight road of length 3, and terminals far away that add nothing to its cost."""
    sources, sinks, more = [[-1, 0, 1]], [[2, 0, 1]], {}
    if way == "pair":
        edges = [[0, 2, 1], [1, 3, 1]]
        return roads([*sources, [far, 0, 1]], [*sinks, [far, 0, 1]], edges, **ground)
    if way == "spare source":
        sources = [*sources, [far, 0, 1]]
        return roads(sources, sinks, [[0, 2, 1]], supply="capacity", **ground)
    if way == "sink that pays nothing":
        sinks, ground = [*sinks, [far, 0, 1]], ground | {"revenues": [None, 0]}
        more = {"served": [True, False]}
    return roads(sources, sinks, [[0, 1, 1]], **ground) | more


WAYS = "pair", "spare source", "sink that pays nothing"


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("far", "width"), [(6e11, 0.2), (1e4, 1e-9)])
def test_far_terminals_erase_no_wall(tmp_path, way, far, width):
    with pytest.raises(Rejected, match="lost in rounding"):
        verify(write(tmp_path, with_far_terminals(way, far, obstacles=[box(0, -5, width, 5)])))
    beside = with_far_terminals(way, far, obstacles=[box(0, 2, 1, 5)])
    assert verify(write(tmp_path, beside)).upper_bound >= 3


def test_a_far_corner_erases_no_wall_and_closes_no_gap():
    far = box(1e8, 0, 1e8 + 1, 1)
    for near in ([box(0, -5, 1e-7, 5)], [box(0, -5, 1, 0), box(0, 1e-7, 1, 5)]):
        read_problem(with_far_terminals(None, 0, obstacles=near)["problem"])
        with pytest.raises(Rejected, match="lost in rounding"):
            read_problem(with_far_terminals(None, 0, obstacles=[*near, far])["problem"])


@pytest.mark.parametrize(("shift", "gap"), [(0, 2e-12), (5e6, 1e-8)])
def test_polygons_that_were_meant_to_touch_still_do(shift, gap):
    walls = np.array([box(0, -5, 1, 0), box(0, gap, 1, 5)]) + shift
    ends = {"sources": [[shift - 1, shift, 1]], "sinks": [[shift + 2, shift, 1]]}
    measure = read_problem({"cost": ROOT, "obstacles": walls.tolist(), **ends})
    with pytest.raises(Rejected, match="enters an obstacle"):
        measure.lengths(measure.points[:1], measure.points[1:])


@pytest.mark.parametrize("way", WAYS)
def test_far_terminals_free_no_terminal_from_an_obstacle(tmp_path, way):
    with pytest.raises(Rejected, match="lies on forbidden ground"):
        verify(write(tmp_path, with_far_terminals(way, 1e6, obstacles=[box(1.99, -5, 9, 5)])))


def test_nor_does_cutting_a_sink_into_many():
    problem = with_far_terminals("pair", 1e6, obstacles=[box(1.999, -5, 9, 5)])["problem"]
    problem["sinks"][:1] = [[2, 0, 1 / 1024]] * 1024
    with pytest.raises(Rejected, match="lies on forbidden ground"):
        read_problem(problem)


@pytest.mark.parametrize("way", [None, *WAYS])
def test_nothing_far_away_lets_a_network_leave_its_domain(tmp_path, way):
    result = with_far_terminals(way, 1e6, domain=box(-1e8, 0, 1e8, 1e8))
    verify(write(tmp_path, result))
    result["network"]["points"] += [[0, -0.01], [0, 1e7]]
    with pytest.raises(Rejected, match="leaves the domain"):
        verify(write(tmp_path, result))


def beside_heavy_pairs(lack, apart):
    """Two roads whose ends differ by a mass that would have to go from one to the other."""
    sources = [[0, 0, 1], [0, 100, 1 - lack], [0, 0, 1e11]]
    sinks = [[1, 0, 1 - lack], [1, 100, 1], [0, apart, 1e11]]
    return roads(sources, sinks, [[0, 3, 1 - lack], [1, 4, 1 - lack], [2, 5, 1e11]])


@pytest.mark.parametrize(("lack", "apart"), [(2e-6, 0), (0.01, 1e-30)])
def test_a_heavy_pair_excuses_no_unmoved_mass(tmp_path, lack, apart):
    verify(write(tmp_path, beside_heavy_pairs(0, apart)))
    with pytest.raises(Rejected, match="is not served"):
        verify(write(tmp_path, beside_heavy_pairs(lack, apart)))


def test_a_heavy_pair_excuses_no_imbalance_leak_or_false_supply(tmp_path):
    def paired(taken=1.0, flow=1.0, **more):
        sources, sinks = [[0, 0, 1], [5, 5, 1e11]], [[1, 0, taken], [5, 5, 1e11]]
        return roads(sources, sinks, [[0, 2, flow], [1, 3, 1e11]], LINEAR, np.abs) | more

    verify(write(tmp_path, paired(supplied=[1, 1e11])))
    for result, cause in [
        (paired(taken=1.01), "do not balance"),
        (paired(flow=1 - 1e-4), "mending that would raise its cost"),
        (paired(supplied=[1.001, 1e11]), "`supplied` is not"),
    ]:
        with pytest.raises(Rejected, match=cause):
            verify(write(tmp_path, result))


@pytest.mark.parametrize(("mass", "kept"), [(1e30, 0), (1e-9, 1)])
def test_a_quantisation_has_no_masses_of_its_own(tmp_path, mass, kept):
    result = two_lines()[0] | {"bound_method": "transport", "lower_bound": 0}
    stated = result["quantisation"]
    for side in ("sources", "sinks"):
        stated[side] = [*stated[side] * kept, [0.125, 0, mass], [0.125, 1, mass]]
    with pytest.raises(Rejected, match="not those of the line measures"):
        verify(write(tmp_path, result))


def test_a_light_terminal_keeps_its_own_mass_in_a_quantisation(tmp_path):
    def beside_lines(stated):
        result = two_lines()[0] | {"bound_method": "transport", "lower_bound": 0}
        points = result["quantisation"]
        result["problem"] |= {"sources": [[2, 0, 1e-6]], "sinks": [[2, 1, 1e-6]]}
        points["sources"].append([2, 0, stated])
        points["sinks"].append([2, 1, stated])
        edges = [[k, k + 5, row[2]] for k, row in enumerate(points["sinks"])]
        network = roads(points["sources"], points["sinks"], edges, LINEAR, np.abs)
        return write(tmp_path, result | {key: network[key] for key in ("network", "cost")})

    assert verify(beside_lines(1e-6)).lower_bound == 0
    with pytest.raises(Rejected, match="not those of the line measures"):
        verify(beside_lines(1e-6 - 1e-17))


def test_misplaced_mass_is_charged_on_every_edge_and_across_the_problem():
    result = roads([[0, 0, 1]], [[1, 0, 1]], [[0, 1, 1]], LINEAR)
    costs = network_cost(read_problem(result["problem"]), result["network"], misplaced=1e-12)
    assert costs.safe > 1 + 2.99e-12


GEOGRAPHIC = ["EPSG:4326", "urn:ogc:def:crs:EPSG::4258", "OGC:CRS84", "+init=epsg:4326", "WGS84"]
GEOGRAPHIC += ["+proj=longlat +title=PROJCS[]", 'GEOGCS["WGS 84",DATUM["WGS_1984"]]']
PROJECTED = ["EPSG:32632", "+proj=stere +lat_0=90 +datum=WGS84", "the works' own grid"]
PROJECTED += ['PROJCS["UTM",GEOGCS["WGS 84"]]']


@pytest.mark.parametrize("with_pyproj", [True, False])
def test_degrees_are_no_lengths(tmp_path, monkeypatch, with_pyproj):
    if with_pyproj:
        pytest.importorskip("pyproj")
    else:
        monkeypatch.setitem(sys.modules, "pyproj", None)
    for crs in GEOGRAPHIC + ["EPSG:7844", "NAD83"] * with_pyproj:
        with pytest.raises(Rejected, match="longitudes and latitudes"):
            verify(write(tmp_path, with_far_terminals(None, 0, crs=crs)))
    for crs in PROJECTED:
        verify(write(tmp_path, with_far_terminals(None, 0, crs=crs)))
    assert not has_angles("EPSG:4647", np.array([[32_500_000, 5_400_000]]))


def test_a_needle_is_charged_for_its_aspect_ratio_only_once():
    """A corridor of width 10⁻¹⁰ has such cells."""
    points = np.array([(0, 0), (1, 0.6), (0, 1), (0.5, 0.3 + 1e-10)])
    arrays = commodities(points, [[0, 1, 3], [1, 2, 3], [2, 0, 3]], points[:, 1:] * [0, 1])
    problem = {"cost": ROOT, "sources": [[0, 0, 1]], "sinks": [[0, 1, 1]]}
    assert 0.999 < check_certificate(problem, arrays) < 1


@pytest.mark.parametrize(
    ("array", "method", "cause"),
    [
        (np.zeros(1), zipfile.ZIP_BZIP2, "another method"),
        (np.zeros(2**21, "i1"), zipfile.ZIP_DEFLATED, "far more than it holds"),
        (np.zeros(1, "S20000000"), zipfile.ZIP_DEFLATED, "far more than it holds"),
        (np.zeros((10**12, 0)), zipfile.ZIP_STORED, "far more than it holds"),
    ],
    ids=["bzip2", "many entries", "one long entry", "no columns"],
)
def test_an_archive_unpacks_to_little_more_than_its_size(tmp_path, array, method, cause):
    path = tmp_path / "certificate.npz"
    np.savez_compressed(path, **junction()[1])
    assert read_arrays(path).keys() == junction()[1].keys()
    with zipfile.ZipFile(path, "w", method) as archive, archive.open("flux.npy", "w") as member:
        np.save(member, array)
    with pytest.raises(Rejected, match=cause):
        read_arrays(path)


def test_work_and_memory_are_limited_by_the_size_of_the_files():
    with effort.limited(10**6):
        effort.spend(2e10, "this", numbers=1e8)
        with pytest.raises(Rejected, match="too much memory"):
            effort.spend(0, "this", numbers=2e8)
        with pytest.raises(Rejected, match="checking that would take too long"):
            effort.spend(1e10, "that")
    effort.spend(1e30, "the solver's own data", numbers=1e30)


def heavy(kind):
    """Kilobytes of arrays that ask for minutes of work, and their network."""
    count, (points, cells) = 1, lattice(12)
    if kind == "commodities":
        # The gradients of all loads fill a disc, which takes many directions to enclose.
        count, angles = 500, np.linspace(0, 6.28, 501)
        arrays = commodities(points, cells, points @ [np.cos(angles), np.sin(angles)])
    else:
        fields = np.random.default_rng(0).random((len(cells), 2, 2))
        arrays = {"kind": kind, "points": points, "cells": cells, "fields": fields}
        shifts = np.zeros((len(cells), 3))
        shifts[:12, 2] = 1
        arrays |= {"period": 4, "samples": 4096, "shifts": shifts}
        arrays |= {"potentials": np.zeros((len(points), 2))}
    edges = [[0, k + 1, 1] for k in range(count)]
    result = roads([[0, 0, count]], [[1, 0, 1]] * count, edges, ROOT, np.sqrt)
    return result | {"bound_method": "calibration", "gap": 0.5}, arrays


@pytest.mark.parametrize("kind", ["commodities", "joined"])
def test_a_small_certificate_cannot_ask_for_much_work(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(effort, "FREE_WORK", 1e8)
    monkeypatch.setattr(effort, "WORK_PER_BYTE", 10)
    with pytest.raises(Rejected, match="loads would take too long"):
        verify(write(tmp_path, *heavy(kind)))


def test_a_small_ground_cannot_ask_for_much_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(effort, "FREE_NUMBERS", 0)
    monkeypatch.setattr(effort, "NUMBERS_PER_BYTE", 20)
    stripes = [{"polygon": box(k / 100, -1, (k + 0.5) / 100, 1), "weight": 2} for k in range(100)]
    result = roads([[-1, 0, 200]], [[2, 0, 200]], [[0, 1, 1]] * 200, regions=stripes)
    with pytest.raises(Rejected, match="the ground would take too much memory"):
        verify(write(tmp_path, result))
