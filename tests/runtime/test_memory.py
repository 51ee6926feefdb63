"""The limits of control groups, read from file trees laid out as the kernel's."""

import sys

import numpy as np
import pytest

from liftedfem.runtime import memory

MB = 2**20


@pytest.mark.parametrize(
    ("membership", "root", "system", "files", "expected"),
    [
        ("0::/", "/", "cgroup2 cgroup2 rw", {"memory.max": 64 * MB}, 64 * MB),
        (
            "0::/job/step/task",
            "/",
            "cgroup2 cgroup2 rw",
            {"job/memory.max": 32 * MB, "job/step/memory.max": "max", "other/memory.max": MB},
            32 * MB,
        ),
        (
            "5:cpu:/elsewhere\n4:memory:/docker/abc",
            "/docker/abc",
            "cgroup cgroup rw,memory",
            {"memory.limit_in_bytes": 48 * MB},
            48 * MB,
        ),
        ("4:memory:/", "/", "cgroup cgroup rw,memory", {"memory.limit_in_bytes": 2**63}, None),
        ("0::/", "/", "cgroup2 cgroup2 rw", {}, None),
    ],
)
def test_the_tightest_limit_counts(tmp_path, membership, root, system, files, expected):
    (tmp_path / "cgroup").write_text(membership + "\n")
    (tmp_path / "mountinfo").write_text(f"30 25 0:26 {root} {tmp_path}/fs rw - {system}\n")
    for name, limit in files.items():
        (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fs" / name).write_text(f"{limit}\n")
    assert memory._limit(tmp_path)[0] == (expected or memory._physical_bytes())


def test_a_limit_on_the_address_space_counts(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (10**6, -1))
    assert memory.available_bytes() == 10**6


def test_releasing_rows_keeps_the_later_ones_and_other_arrays():
    paged, plain = memory.paged_zeros((5000, 8), np.float32), np.ones((5000, 8))
    assert not paged.any()
    paged[:] = 1
    for array in (paged, plain):
        memory.release_rows(array, 3001)
    assert plain.all()
    assert paged[3001:].all()
    assert sys.platform != "linux" or not paged[0].any()
