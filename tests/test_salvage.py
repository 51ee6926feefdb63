"""No run loses the network or the proof that it, or an earlier run in its folder, has found."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import liftedfem as lf
from liftedfem.runtime.atomic import claimed
from liftedfem.salvage import Salvage
from liftedfem.verify import verify

GAP = 0.03


def village(alpha=0.5):
    places = np.random.default_rng(3).random((40, 2))
    return lf.Problem([[0.5, 0.5, 40]], np.c_[places, np.ones(40)], lf.Branched(alpha))


def hasty(folder, problem=None, **options):
    return lf.solve(problem or village(), gap=GAP, time_limit=0, checkpoint=folder, **options)


def kept(result):
    return [note.split()[2] for note in result.notes if note.startswith("Kept the")]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    result = lf.solve(village(), gap=GAP, resolution=4, checkpoint=folder)
    result.save(folder, plot=False)
    alone = hasty(None)
    assert alone.cost > result.cost and alone.lower_bound < result.lower_bound
    return folder, result


@pytest.fixture
def earlier(finished, tmp_path):
    shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True)
    return finished[1]


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("lost", ["nothing", "result.json", "checkpoint-*"])
def test_a_rerun_that_is_cut_short_keeps_the_better_network_and_proof(
    earlier, tmp_path, resume, lost
):
    for path in tmp_path.glob(lost):
        path.unlink()
    result = hasty(tmp_path, resume=resume)
    assert result.cost <= earlier.cost * (1 + 1e-12)
    assert result.lower_bound >= earlier.lower_bound * (1 - 1e-9)
    assert result.status == "gap_reached"
    assert kept(result)[0] == "network"
    assert "proof" in kept(result) or (resume and lost != "checkpoint-*")
    result.save(tmp_path, plot=False)
    assert verify(tmp_path).gap <= GAP


def test_a_worse_run_leaves_the_better_checkpoints(earlier, tmp_path):
    hasty(tmp_path)
    (tmp_path / "result.json").unlink()
    assert hasty(tmp_path, resume=True).gap <= earlier.gap + 1e-9


def test_nothing_is_taken_from_another_problem(earlier, tmp_path):
    result = hasty(tmp_path, village(0.6))
    assert not kept(result)
    assert hasty(tmp_path, village(0.6), resume=True).cost <= result.cost * (1 + 1e-12)


@pytest.mark.parametrize("fault", ["claim", "certificate", "network", "text"])
def test_an_earlier_result_counts_only_as_far_as_it_is_verified(earlier, tmp_path, fault):
    for path in tmp_path.glob("checkpoint-*"):
        path.write_bytes(b"damaged")
    document = json.loads((tmp_path / "result.json").read_text())
    if fault == "claim":
        document["lower_bound"] = document["cost"]
    if fault == "certificate":
        (tmp_path / "certificate.npz").write_bytes(b"damaged")
    if fault == "network":
        network = document["network"]
        tail, head, mass = network["edges"].pop()
        gone = np.subtract(network["points"][tail], network["points"][head])
        document["cost"] -= mass**0.5 * np.hypot(*gone)
    (tmp_path / "result.json").write_text("[" if fault == "text" else json.dumps(document))
    result = hasty(tmp_path)
    assert kept(result) == {"claim": ["network", "proof"], "certificate": ["network"]}.get(
        fault, []
    )
    result.save(tmp_path, plot=False)
    assert verify(tmp_path).lower_bound <= earlier.lower_bound * 1.001


def town():
    """A grid of streets with an existing pipe, sizes, and sinks that may be left out."""
    nodes = np.arange(25).reshape(5, 5)
    edges = np.vstack([np.c_[part[:-1].ravel(), part[1:].ravel()] for part in (nodes, nodes.T)])
    points = np.indices((5, 5)).reshape(2, -1).T + np.random.default_rng(0).random((25, 2)) / 2
    streets = {"points": points, "edges": edges, "existing": [[0, 3]]}
    sinks, cost = np.c_[points[1::2], np.ones(12)], lf.Catalogue([3, 12], [1, 2])
    return lf.Problem([[*points[0], 12]], sinks, cost, streets=streets, revenues=[1, 9] * 6)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("make", [village, town])
def test_a_network_is_on_disk_before_its_cost_is_shown(tmp_path, make):
    def kill(line):
        if "network: cost" in line:
            raise Killed(float(line.split()[-1]))

    with pytest.raises(Killed) as killed:
        lf.solve(make(), resolution=4, checkpoint=tmp_path, progress=kill)
    result = hasty(tmp_path, make(), resume=True)
    assert result.cost == pytest.approx(killed.value.args[0], rel=1e-8)
    assert kept(result) == ["network"]
    result.save(tmp_path, plot=False)
    verify(tmp_path)


def test_a_long_search_is_checkpointed_while_it_runs(earlier, tmp_path_factory, monkeypatch):
    folder, look = tmp_path_factory.mktemp("killed"), Salvage._look

    def kill(salvage, present):
        look(salvage, present)
        raise Killed(present().cost(village().cost))

    with monkeypatch.context() as patch, pytest.raises(Killed) as killed:
        patch.setattr("liftedfem.salvage._LEAST_PAUSE", 0)
        patch.setattr(Salvage, "_look", kill)
        lf.solve(village(), checkpoint=folder)
    assert [path.name for path in folder.iterdir()] == ["checkpoint-network.npz"]
    assert earlier.cost <= hasty(folder, resume=True).cost <= killed.value.args[0]


def test_a_checkpoint_that_cannot_be_written_stops_nothing(tmp_path, caplog):
    paths = [tmp_path / f"checkpoint-{name}.npz" for name in ("network", "certificate")]
    for path in paths:
        path.mkdir()
    result = lf.solve(lf.examples.four_to_four(), resolution=4, checkpoint=tmp_path)
    assert result.status == "gap_reached"
    for path in paths:
        assert caplog.text.count(str(path)) == " ".join(result.notes).count(str(path)) == 1


def test_a_folder_takes_one_run_at_a_time(earlier, tmp_path):
    def claim():
        with claimed(tmp_path):
            return True

    with ThreadPoolExecutor(1) as other:
        with claimed(tmp_path):
            assert claim()
            for work in (lambda: hasty(tmp_path), lambda: earlier.save(tmp_path)):
                with pytest.raises(lf.InputError, match="another run is writing to the folder"):
                    other.submit(work).result()
        assert other.submit(claim).result()
