"""Valid folders are changed at random. Whatever the verifier accepts must bracket the optimum.

After its changes a folder restates its cost and claims nothing else. So it is not rejected for its
figures, and the verdict shows the most that the verifier can be brought to believe.
"""

import copy
import os

import numpy as np
import pytest
from enumeration import optimum
from folders import LINEAR, ROOT, STEINER, commodities, lattice, roads, write

from liftedfem.verify import Rejected, verify

ROUNDS = int(os.environ.get("LIFTEDFEM_RANDOM_FOLDERS", 120))
"""Per kind of bound. Set the variable for a longer search."""
EXTREMES = [0, 5e-324, 1e-300, 1e-170, 1e-99, 1e-13, 1e13, 1e99, 1e170, 1e308, np.inf, np.nan]
FIELDS = {"potentials", "values", "fields"}


def valid_folders():
    """For each kind of bound a network, and arrays that prove all or much of its cost."""
    edges = [[0, 3, 1], [3, 1, 0.5], [3, 2, 0.5]]
    fork = roads([[0.5, 1, 1]], [[0, 0, 0.5], [1, 0, 0.5]], edges, ROOT, joints=[[0.5, 0.5]])
    sinks = [[0, 1, 1], [1, 1, 2]]
    twin = roads([[0, 0, 1], [1, 0, 2]], sinks, [[0, 2, 1], [1, 3, 2]], LINEAR)
    spare = copy.deepcopy(twin)
    spare["problem"]["supply"] = "capacity"
    row = roads([[0, 0, 3]], [[0.3, 0.4, 1], [0.9, 1.2, 2]], [[0, 1, 3], [1, 2, 2]], STEINER)

    points, cells = lattice(2)
    mesh, y = {"points": points, "cells": cells}, points[:, 1:]
    pulls = np.array([(0, 1), (-0.5, -0.5), (0.5, -0.5)])
    samples = np.array([(0, 0), -pulls[2], (0, 0), pulls[1]])
    sheets = {"points": np.array([(0.5, 1), (0, 0), (1, 0)]), "cells": np.array([[0, 1, 2]])}
    sheets |= {"period": np.array(2.0), "shifts": np.array([[0, -0.5, 0.5]])}
    sheets |= {"fields": np.fft.rfft(samples, axis=0)[None] / [[4], [4], [8]]}
    joined = sheets | {"potentials": sheets["points"] @ [[0, -1, 1], [0, -1, -1]]}
    return {
        "splits": (fork, mesh | {"potentials": points @ pulls.T}),
        "massless splits": (twin, mesh | {"potentials": y * [-1, -2, 1, 2]}),
        "levels": (twin, mesh | {"potentials": y * [0, -1, -3], "levels": np.array([0.0, 1, 3])}),
        "commodities": (fork, commodities(points, cells, points @ [[0, -1, 1], [0, -1, -1]])),
        "capacities": (spare, commodities(points, cells, y * [0, 0, 1, 1])),
        "whole sheets": (fork, sheets | {"kind": "whole_sheets", "samples": np.array(4)}),
        "sheets": (fork, sheets | {"kind": "sheets", "samples": np.array(32)}),
        "whole joined": (fork, joined | {"kind": "whole_joined", "samples": np.array(4)}),
        "joined": (fork, joined | {"kind": "joined", "samples": np.array(32)}),
        "exact": (row, None),
        "transport": (twin, None),
    }


class Folder:
    """A folder as arrays, with the ways of changing it."""

    def __init__(self, result, arrays, random):
        self.problem, self.random = dict(result["problem"]), random
        self.terminals = np.array(self.problem["sources"] + self.problem["sinks"], float)
        self.sources = len(self.problem["sources"])
        self.joints = np.array(result["network"]["points"], float)[len(self.terminals) :]
        self.edges = np.array(result["network"]["edges"], float)
        self.arrays = copy.deepcopy(arrays or {})
        self.reals = [name for name, a in self.arrays.items() if np.asarray(a).dtype.kind in "fc"]

    def _factor(self, most):
        return 10.0 ** self.random.uniform(-most, most)

    def _places(self):
        mesh = [self.arrays["points"]] if self.arrays else []
        return [self.terminals[:, :2], self.joints, *mesh]

    def scale_lengths(self):
        factor = self._factor(110) * self.random.choice([-1, 1], 2)
        for places in self._places():
            places *= factor

    def turn_and_shift(self):
        angle, shift = self.random.uniform(0, 7), self._factor(16) * np.ptp(self.terminals[:, :2])
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        for places in self._places():
            places[:] = places @ turn + shift

    def scale_masses(self):
        factor = self._factor(110)
        self.terminals[:, 2] *= factor
        self.edges[:, 2] *= factor
        for name in {"levels", "period", "shifts"} & set(self.arrays):
            self.arrays[name] *= factor

    def scale_fields(self):
        for name in FIELDS & set(self.arrays):
            self.arrays[name] *= self.random.choice([-1, 1, 1]) * 10 ** self.random.uniform(
                -324, 305
            )

    def make_ratios_subnormal(self):
        for name in FIELDS & set(self.arrays):
            price = self.tau(self.terminals[:1, 2])[0]
            self.arrays[name] *= (
                price * self._factor(2) * 1e-300 * 1e-22 / abs(self.arrays[name]).max()
            )

    def shake_fields(self):
        for name in FIELDS & set(self.arrays):
            field = self.arrays[name]
            field += self.random.normal(size=field.shape) * abs(field).max() / self._factor(8) / 1e8
            field -= field.mean(axis=-1, keepdims=True) if name == "potentials" else 0

    def change_the_cost(self):
        mass, price = self.terminals[0, 2], self._factor(155)
        costs = [STEINER, LINEAR, {"kind": "branched", "alpha": self.random.uniform(-0.1, 1.1)}]
        costs += [{"kind": "urban", "a": 1 + self._factor(3), "b": mass * self._factor(3)}]
        values = price * self.random.random(2).cumsum()
        costs += [{"kind": "table", "masses": [mass / 2, mass], "values": values.tolist()}]
        self.problem["cost"] = costs[self.random.integers(len(costs))]

    def reorder(self):
        """Swap the last two sinks, in the network too but not in the certificate."""
        last = len(self.terminals) - 1
        self.terminals[[last - 1, last]] = self.terminals[[last, last - 1]]
        ends = self.edges[:, :2]
        ends[:] = np.where(np.isin(ends, [last - 1, last]), 2 * last - 1 - ends, ends)
        if "cells" in self.arrays:
            self.arrays["cells"] = self.random.permuted(self.arrays["cells"], axis=1)

    def split_a_sink(self):
        """Part of the last sink moves a few last digits, or a long way, and may get no road."""
        count, random = len(self.terminals), self.random
        if count > 4:
            return
        new = self.terminals[-1] * [1, 1, random.choice([0.5, 1e-6, 2e-12, 1e-13])]
        size = np.spacing(abs(self.terminals[:, :2]).max()) * random.choice([1, 1, 1e5, 1e16])
        new[:2] += random.integers(-2, 3, 2) * size
        self.terminals[-1, 2] -= new[2]
        self.terminals = np.vstack([self.terminals, new])
        self.edges[:, :2] += self.edges[:, :2] >= count
        if random.random() < 0.8:
            self.edges = np.vstack([self.edges, [count - 1, count, new[2]]])
        if "order" in self.arrays:
            self.arrays["order"] = np.append(self.arrays["order"], count)
        elif "potentials" in self.arrays and "levels" not in self.arrays:
            w = self.arrays["potentials"]
            self.arrays["potentials"] = np.hstack([w[:, :-1], w[:, -1:] / 2, w[:, -1:] / 2])

    def change_one_number(self):
        arrays = [self.terminals, self.edges, *(self.arrays[name] for name in self.reals)]
        array = arrays[self.random.integers(len(arrays))]
        k = self.random.integers(array.size)
        old, extreme = array.flat[k], self.random.choice(EXTREMES)
        choices = [-old, old * (1 + self._factor(8) / 1e8), old + extreme, extreme]
        array.flat[k] = choices[self.random.integers(len(choices))]

    def tau(self, masses):
        cost = self.problem["cost"]
        if cost["kind"] == "table":
            return np.interp(masses, [0, *cost["masses"]], [0, *cost["values"]])
        if cost["kind"] == "urban":
            return np.minimum(cost["a"] * masses, masses + cost["b"])
        return masses ** cost.get("alpha", 0)

    def result(self, method):
        points = np.vstack([self.terminals[:, :2], self.joints])
        ends = np.nan_to_num(self.edges[:, :2]).clip(0, len(points) - 1).astype(int)
        lengths = np.hypot(*(points[ends[:, 0]] - points[ends[:, 1]]).T)
        rows = self.terminals.tolist()
        return {
            "problem": self.problem
            | {"sources": rows[: self.sources], "sinks": rows[self.sources :]},
            "network": {"points": points.tolist(), "edges": self.edges.tolist()},
            "cost": float(self.tau(self.edges[:, 2]) @ lengths),
            "lower_bound": 0,
            "gap": 1,
            "bound_method": method,
        }

    def optimum(self):
        """With capacities, the cost is concave in the shares, so one source gives all it can."""
        points, masses = self.terminals[:, :2], self.terminals[:, 2].copy()
        masses[self.sources :] *= -1
        options = [masses]
        if "supply" in self.problem:
            demand, options = -masses[2:].sum(), []
            for first in (0, 1):
                options.append(masses.copy())
                options[-1][first] = min(masses[first], demand)
                options[-1][1 - first] = demand - options[-1][first]
        return min(optimum(points, m, lambda flow: self.tau(np.array(flow))) for m in options)


CHANGES = [
    *(Folder.scale_lengths, Folder.turn_and_shift, Folder.scale_masses, Folder.scale_fields),
    *(Folder.make_ratios_subnormal, Folder.shake_fields, Folder.change_the_cost, Folder.reorder),
    *(Folder.split_a_sink, Folder.change_one_number),
]


@pytest.mark.parametrize("kind", valid_folders())
def test_whatever_is_accepted_brackets_the_enumerated_optimum(tmp_path, kind):
    result, arrays = valid_folders()[kind]
    method, sharp, rejected = "calibration" if arrays else kind, 0, 0
    for seed in range(ROUNDS):
        random = np.random.default_rng([seed, *kind.encode()])
        folder = Folder(result, arrays, random)
        changes = random.choice(CHANGES, random.integers(1, 6))
        with np.errstate(all="ignore"):
            for change in changes:
                change(folder)
            write(tmp_path, folder.result(method), folder.arrays)
        try:
            verdict = verify(tmp_path)
        except Rejected:
            rejected += 1
            continue
        best, story = folder.optimum(), f"seed {seed}: {[change.__name__ for change in changes]}"
        # The conic solver's accuracy is relative to a road for all mass across the whole problem.
        road = np.ptp(folder.terminals[:, :2], axis=0).max() * folder.tau(
            folder.terminals[:, 2].max()
        )
        assert verdict.lower_bound - 1e-8 * road <= best <= verdict.upper_bound + 1e-8 * road, story
        sharp += verdict.lower_bound > 0.7 * best
    assert min(sharp, rejected) > ROUNDS / 20
