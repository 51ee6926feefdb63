"""Strict reading, the limits on numbers and sizes, and the verdict."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from folders import (
    STEINER,
    commodities,
    fine_junction,
    junction,
    on_a_line,
    roads,
    two_lines,
    write,
)

from liftedfem import verify as verifier
from liftedfem.runtime.atomic import _COMPLETE
from liftedfem.verify import Rejected, Verdict, check_certificate, verify
from liftedfem.verify.problem import read_problem

MISSING = object()


def changed(document, path, value):
    """A copy of a document with the entry at a dotted path replaced."""
    document = inner = json.loads(json.dumps(document))
    *parents, last = (int(key) if key.isdigit() else key for key in path.split("."))
    for key in parents:
        inner = inner[key]
    inner[last] = value
    if value is MISSING:
        del inner[last]
    return document


def table(masses, values):
    return {"kind": "table", "masses": masses, "values": values}


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ("format", 5, "unknown format 5"),
        ("weights", [], "result.json has the unknown key 'weights'"),
        ("bound_method", MISSING, "'bound_method' is missing"),
        ("bound_method", "trust", "method 'trust' is unknown"),
        ("cost", "3", "should be numbers"),
        ("cost", [3], "one number"),
        ("cost", np.inf, "not all finite"),
        ("lower_bound", np.nan, "not all finite"),
        ("lower_bound", -1, "out of range"),
        ("gap", 1.5, "out of range"),
        ("gap", True, "should be numbers"),
        ("quantisation", {"pieces": 1}, "no line measure"),
        ("network", [], "should be an object"),
        ("network.weights", [1, 1, 1], "the network has the unknown key"),
        ("network.points.3", [-1e308, 0], "not all finite"),
        ("network.points", [[0, 0, 0]], "should have 2 columns"),
        ("network.edges.0.0", 0.5, "ends at no point"),
        ("network.edges.0.1", -1, "ends at no point"),
        ("network.edges.0.2", 0, "no positive mass"),
        ("problem.weights", [], "the problem has the unknown key"),
        ("problem.format", 5, "unknown format"),
        ("problem.supply", "some", "'some' is unknown"),
        ("problem.crs", 4326, "`crs` is damaged"),
        ("problem.obstacles", {}, "`obstacles` is damaged"),
        ("problem.sinks.0.2", -0.5, "no positive mass"),
        ("problem.sinks.0.2", 0.5 + 1e-11, "do not balance"),
        ("problem.sinks.0.2", 0.5 - 1e-11, "do not balance"),
        ("problem.sinks.0.0", 1e101, "not all finite"),
        ("problem.domain", [[0, 0], [1, 1], [0, 0]], "too few or too many corners"),
        ("problem.domain", [[k, k * k] for k in range(10_001)], "too few or too many corners"),
        ("problem.sinks", [[k, 0, 1e-5] for k in range(100_000)], "too many terminals"),
        ("problem.cost", "steiner", "the cost should be an object"),
        ("problem.cost.kind", "convex", "kind of transport cost is unknown"),
        ("problem.cost.factor", 2, "the cost has the unknown key"),
        ("problem.cost.alpha", 1.01, "not concave"),
        ("problem.cost.alpha", -0.01, "not concave"),
        ("problem.cost", {"kind": "urban", "a": 0.5, "b": 1}, "needs a ≥ 1"),
        ("problem.cost", {"kind": "urban", "a": 2, "b": -0.1}, "needs a ≥ 1"),
        ("problem.cost", table([1, 2], [1]), "two equal lists"),
        ("problem.cost", table([[1]], [[1]]), "two equal lists"),
        ("problem.cost", table([], []), "two equal lists"),
        ("problem.cost", table([1, 1], [1, 1]), "do not increase"),
        ("problem.cost", table([1, 2], [2, 1]), "not concave and non-decreasing"),
        ("problem.cost", table([1, 2], [1, 2 + 1e-11]), "not concave"),
        ("problem.cost", table([1e-150, 2e-150], [1e148, 1e150]), "not concave"),
        ("problem.cost", table([1e149, 2e149], [1e-150, 1e-148]), "not concave"),
        ("problem.cost", table([1e-151], [1]), "entry that is too small"),
        ("problem.cost", table([1], [1e151]), "not all finite"),
        ("problem.cost", table([10], [1e-150]), "too large or too small"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_a_document_is_read_strictly(tmp_path, path, value, cause):
    write(tmp_path, *junction())
    stored = tmp_path / "result.json"
    stored.write_text(json.dumps(changed(json.loads(stored.read_text()), path, value)))
    with pytest.raises(Rejected, match=cause):
        verify(tmp_path)


@pytest.mark.parametrize(
    ("sources", "sinks", "cause"),
    [
        ([[0, 0, 1]], [[1e-101, 0, 1]], "below the limit"),
        ([[0, 0, 1e-101]], [[1, 0, 1e-101]], "below the limit"),
        ([[0, 0, 1 + 5e-13]], [[1, 0, 1], [2, 0, 5e-13]], "no more than 1e-12 of the total"),
    ],
)
def test_the_solvers_limits_hold(sources, sinks, cause):
    with pytest.raises(Rejected, match=cause):
        read_problem({"cost": STEINER, "sources": sources, "sinks": sinks})


def test_a_cost_that_is_given_as_a_function_has_limits_too():
    with pytest.raises(Rejected, match="too large or too small"):
        read_problem(junction()[0]["problem"], lambda m: 1e151 * m)


@pytest.mark.parametrize(
    ("module", "limit", "value", "cause"),
    [
        ("reading", "MAX_JSON_BYTES", 100, "result.json is too large"),
        ("mesh", "MAX_BOUNDARY", 15, "too many edges"),
        ("kinds.potentials", "MAX_WORK", 26, "too many splits"),
    ],
)
def test_sizes_are_limited(tmp_path, monkeypatch, module, limit, value, cause):
    monkeypatch.setattr(f"liftedfem.verify.{module}.{limit}", value)
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, *fine_junction()))


def test_an_archive_must_fit_in_memory(tmp_path, monkeypatch):
    write(tmp_path, *junction())
    monkeypatch.setattr("os.sysconf", lambda name: 20)
    with pytest.raises(Rejected, match=r"certificate\.npz is too large"):
        verify(tmp_path)


def test_nothing_may_be_stated_twice(tmp_path):
    write(tmp_path, *junction())
    with zipfile.ZipFile(tmp_path / "certificate.npz", "a") as archive:
        archive.writestr("cells", archive.read("cells.npy"))
    with pytest.raises(Rejected, match="an array twice"):
        verify(tmp_path)
    stored = tmp_path / "result.json"
    stored.write_text('{"lower_bound": 99, ' + stored.read_text()[1:])
    with pytest.raises(Rejected, match="a key twice"):
        verify(tmp_path)


@pytest.mark.parametrize("name", ["result.json", "certificate.npz"])
def test_a_missing_file_is_named(tmp_path, name):
    (write(tmp_path, *junction()) / name).unlink()
    with pytest.raises(Rejected, match=f"{name} is missing"):
        verify(tmp_path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"potentials": np.ones((3, 3), complex)}, "should be numbers"),
        ({"potentials": np.array([{}])}, "pickle"),
        ({"potentials": np.zeros((4, 3))}, "one row per point"),
        ({"anchors": np.zeros((2, 2))}, "one anchor per terminal"),
        ({"weights": np.ones(1)}, "unknown key"),
    ],
)
def test_arrays_are_read_strictly(tmp_path, change, cause):
    result, arrays = junction()
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, result, arrays | change))


def test_a_bound_counts_only_for_the_problems_that_its_theorem_covers(tmp_path):
    result, arrays = junction()
    lines, levels = two_lines()
    spare = result["problem"] | {"supply": "capacity", "sources": [[0, 0, 1], [0, 1, 1]]}
    by_terminal = {key: levels[key] for key in ("points", "cells", "potentials")}
    for problem, given, cause in [
        ({"cost": STEINER}, arrays, "without terminals"),
        (spare, arrays, "nothing about capacities"),
        (lines["problem"], by_terminal, "need levels"),
        (lines["problem"], commodities([], [], [[]]), "nothing about line measures"),
        (lines["problem"] | {"supply": "capacity"}, levels, "cannot have capacities"),
        (lines["problem"] | {"obstacles": [[[5, 5], [6, 5], [5, 6]]]}, levels, "plain ground"),
    ]:
        with pytest.raises(Rejected, match=cause):
            check_certificate(problem, given)
    result = roads([[0, 0, 1], [9, 0, 1]], [[8, 0, 1]], [[0, 2, 1]], supply="capacity")
    with pytest.raises(Rejected, match="nothing about capacities"):
        verify(write(tmp_path, result | {"bound_method": "exact"}))


@pytest.mark.parametrize(
    ("key", "change", "cause"),
    [
        ("cost", 1e-9, "stated cost"),
        ("cost", -1e-9, "stated cost"),
        ("lower_bound", 1e-9, "exceeds the proven"),
        ("gap", -1e-7, "stated gap"),
    ],
)
def test_stated_figures_must_be_right_to_their_last_digits(tmp_path, key, change, cause):
    result = on_a_line("transport", 25)
    result["gap"] = 1 - 25 / result["cost"]
    result[key] *= 1 + change
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, result))


def test_a_dear_network_buys_no_tolerance_on_the_bound(tmp_path):
    result = roads([[0, 0, 1]], [[1, 0, 1]], [[0, 2, 1], [2, 1, 1]], joints=[[0, 1e30]])
    with pytest.raises(Rejected, match="exceeds the proven"):
        verify(write(tmp_path, result | {"lower_bound": 1.001}))


@pytest.mark.parametrize(("lower", "upper"), [(29, 28), (1, np.inf)])
def test_whatever_else_holds_the_bounds_must_be_an_interval(tmp_path, monkeypatch, lower, upper):
    result = on_a_line("exact", 0.0)
    costs = verifier.network.Costs(result["cost"], upper)
    monkeypatch.setattr(verifier, "network_cost", lambda *_: costs)
    monkeypatch.setattr(verifier, "_lower_bound", lambda *_: (lower, ""))
    with pytest.raises(Rejected, match="are no interval"):
        verify(write(tmp_path, result))


def test_the_verdict_names_the_folder_and_tells_problems_apart(tmp_path):
    result = on_a_line("exact", 0.0)
    first = str(verify(write(tmp_path, result))).splitlines()
    result["problem"]["names"] = ["a", "b", "c"]
    second = str(verify(write(tmp_path, result))).splitlines()
    assert first[1].split() == ["folder:", str(tmp_path)]
    assert "sources: 1, sinks: 2, mass: 4, cost: branched alpha = 0.5" in first[2]
    assert first[2] != second[2]


def test_the_command_names_the_hidden_folder_that_it_read_and_rejects_in_words(tmp_path):
    def run():
        command = [sys.executable, "-m", "liftedfem", "verify", str(tmp_path)]
        return subprocess.run(command, capture_output=True, text=True)

    write(tmp_path, on_a_line("exact", 99.0))
    rejected = run()
    assert rejected.returncode == 1
    assert rejected.stderr.startswith("liftedfem: rejected: the stated lower bound 99 exceeds")
    (tmp_path / _COMPLETE).mkdir()
    write(tmp_path / _COMPLETE, on_a_line("exact", 0.0))
    assert f"folder:   {tmp_path / _COMPLETE}\n" in run().stdout


def test_printed_bounds_are_rounded_outwards():
    verdict = Verdict(2 / 3, 4 / 3, 0.50001, "exact")
    assert "between 0.6666666666 (exact) and 1.333333334, a gap of 50.1 %" in str(verdict)


def test_a_problem_without_terminals_costs_nothing(tmp_path):
    for sources in ([], [[3, 4, 0]]):
        result = roads(sources, [], [], domain=[[0, 0], [9, 0], [0, 9]])
        assert verify(write(tmp_path, result))[:3] == (0, 0, 0)
