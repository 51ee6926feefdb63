import csv
import json
import math
import os
import pathlib

import numpy as np
import pytest
from samples import junction

import liftedfem as lf
from liftedfem.io.writing import exports
from liftedfem.runtime.atomic import current


def test_the_summary_says_when_the_gap_was_missed():
    result = junction()
    result.notes.append("A <note>.")
    assert result.gap == pytest.approx(1 - math.sqrt(1.25) / 1.5)
    for word in ("1.5", "25.5 %", "NOT reached", "A <note>."):
        assert word in str(result)
    assert "A &lt;note&gt;." in result._repr_html_()
    assert "NOT" not in str(junction(status="gap_reached"))


def test_a_loaded_result_saves_to_the_same_bytes(tmp_path):
    junction(names=["Mühle", "b", "007"]).save(tmp_path / "a", plot=False)
    loaded = lf.load(tmp_path / "a")
    assert loaded.problem.names == ["Mühle", "b", "007"]
    assert loaded.network.edges.tolist() == [[0, 3], [3, 1], [3, 2]]
    loaded.save(tmp_path / "b", plot=False)
    files = [{p.name: p.read_bytes() for p in (tmp_path / k).iterdir()} for k in "ab"]
    assert files[0] == files[1]
    assert sorted(files[0]) == [
        "network-terminals.csv",
        "network.csv",
        "network.geojson",
        "result.json",
    ]


def test_a_function_is_stored_as_a_table(tmp_path):
    junction(lf.Concave(math.log1p)).save(tmp_path, plot=False)
    loaded = lf.load(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["problem"]["cost"]["kind"] == "table"
    assert loaded.problem.cost([0.5, 1]) == pytest.approx(np.log1p([0.5, 1]), rel=1e-15)


def test_the_exports_hold_the_network(tmp_path):
    junction(names=["well", "west", "east"]).save(tmp_path, plot=False)
    rows = list(csv.DictReader((tmp_path / "network.csv").read_text().splitlines()))
    assert [row["from_name"] + row["to_name"] for row in rows] == ["well", "west", "east"]
    ends = np.array([[row[key] for key in ("x0", "y0", "x1", "y1")] for row in rows], float)
    masses = np.array([row["mass"] for row in rows], float)
    assert np.sqrt(masses) @ np.hypot(*(ends[:, 2:] - ends[:, :2]).T) == pytest.approx(1.5)

    features = json.loads((tmp_path / "network.geojson").read_text())["features"]
    assert np.ravel([f["geometry"]["coordinates"] for f in features[:3]]).tolist() == [*ends.flat]
    assert sum(f["properties"]["cost"] for f in features[:3]) == pytest.approx(1.5)
    assert features[4]["properties"] == {"index": 1, "type": "sink", "mass": 0.5, "name": "west"}


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        *(
            (name, f"'{name}")
            for name in [
                *("=1+1", "+1", "-A1", "@A1", " =1", "TRUE", "#N/A", "007", "1.50", "1e5", "50 %"),
                *("$5", "(5)", "1-2", "1 1/2", "12:30", "3 PM", "Mar 1", "SEPT2", "12 May 2020"),
                "123456789012345678",
            ]
        ),
        *(
            (name, name)
            for name in [
                *('Mill, "old"', "Mühle", "Marl", "May", "Junction 1", "Market 2", "Decatur 5"),
                *("12 High Street", "1 May Road", "12", "3A", "J-1", "#3", "(old)", "E5", "AM"),
            ]
        ),
        ("a;=1+1", "a;'=1+1"),
    ],
)
def test_names_stay_text_in_a_spreadsheet(tmp_path, name, cell):
    junction(names=[name, "b", "c"]).save(tmp_path, plot=False)
    with (tmp_path / "network.csv").open(encoding="utf-8-sig", newline="") as file:
        assert next(csv.DictReader(file))["from_name"] == cell
    assert lf.load(tmp_path).problem.names[0] == name


def test_stale_files_go_and_other_files_stay(tmp_path):
    for name in ("certificate.npz", "lifted.vtkhdf", "network.png", "mine.csv"):
        (tmp_path / name).write_text("old")
    junction().save(tmp_path, plot=False)
    assert [path.name for path in tmp_path.iterdir() if path.read_text() == "old"] == ["mine.csv"]


def test_a_failed_write_leaves_the_earlier_result(tmp_path, monkeypatch):
    junction().save(tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def disk_full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(exports, "write_csv", disk_full)
    with pytest.raises(OSError, match="No space"):
        junction(lf.Steiner()).save(tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_kill_at_any_step_leaves_one_whole_result(tmp_path, monkeypatch, hard_links):
    """Copies of the folder before each change to it stand for kills at those moments."""
    old, new, folder = junction(), junction(lf.Steiner()), tmp_path / "out"
    old.save(folder, plot=False)
    moments = []

    def watched(function):
        def step(*args, **options):
            moments.append({p: p.read_bytes() for p in folder.rglob("*") if p.is_file()})
            return function(*args, **options)

        return step

    def unsupported(*_):
        raise PermissionError

    with monkeypatch.context() as patch:
        for name in ("fsync", "rename", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        if not hard_links:
            patch.setattr(pathlib.Path, "hardlink_to", unsupported)
        new.save(folder, plot=False)

    costs = []
    for k, files in enumerate(moments):
        copy = tmp_path / str(k)
        for path, content in files.items():
            (target := copy / path.relative_to(folder)).parent.mkdir(exist_ok=True, parents=True)
            target.write_bytes(content)
        costs.append(lf.load(copy).cost)
        rows = csv.DictReader((current(copy) / "network.csv").read_text().splitlines())
        assert sum(float(row["cost"]) for row in rows) == pytest.approx(costs[-1])
        old.save(copy, plot=False)
        assert (lf.load(copy).cost, len(list(copy.iterdir()))) == (old.cost, 4)
    assert costs == sorted(costs)
    assert set(costs) == {old.cost, new.cost}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 99}, "format 99.*newer"),
        ({"format": None}, "format number"),
        ({"network": {"points": []}}, "'edges' is missing"),
        ({"network": {"points": [[0, 0]], "edges": [[0, 1, 1]]}}, "does not exist"),
        ({"cost": "cheap"}, "damaged"),
        ({"bound_method": "calibration"}, "certificate.npz"),
        ({"lifted": {}}, "lifted.npz"),
    ],
)
def test_damage_is_named(tmp_path, change, cause):
    junction().save(tmp_path, plot=False)
    path = tmp_path / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(lf.InputError, match=cause):
        lf.load(tmp_path)


def test_nothing_is_unpickled(tmp_path):
    result = junction()
    result.bound_method = "calibration"
    result.save(tmp_path, plot=False)
    np.savez(tmp_path / "certificate.npz", format=1, points=np.array([{}]))
    with pytest.raises(lf.InputError, match=r"damaged.*pickle"):
        lf.load(tmp_path)
