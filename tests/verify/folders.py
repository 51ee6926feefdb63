"""Result folders whose optimum is known in closed form."""

import json

import numpy as np

from liftedfem.verify.kinds import read_certificate
from liftedfem.verify.problem import read_problem

EPS = np.finfo(float).eps
STEINER = {"kind": "steiner"}
LINEAR = {"kind": "branched", "alpha": 1}
ROOT = {"kind": "branched", "alpha": 0.5}


def write(folder, result, arrays=None):
    upper = result["cost"] + result.get("quantisation", {}).get("gathering_cost", 0)
    result = {"format": 1, "gap": 1 - result["lower_bound"] / upper if upper else 0} | result
    (folder / "result.json").write_text(json.dumps(result))
    if arrays is not None:
        np.savez(folder / "certificate.npz", **arrays)
    return folder


def lattice(n):
    """The unit square in 2n² cells."""
    x, y = np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2)
    a = (np.arange(n) + (n + 1) * np.arange(n)[:, None]).ravel()
    cells = np.vstack([np.c_[a, a + 1, a + n + 2], np.c_[a, a + n + 2, a + n + 1]])
    return np.column_stack([x.ravel(), y.ravel()]), cells


def junction(first=0.5, second=0.5, cost=ROOT, tau=np.sqrt, mesh=None):
    """The paper's triple junction at the origin, and its constant calibration."""
    t0, t1, t2 = (float(tau(m)) for m in (first + second, first, second))
    # The angle condition, τ₁e₁ + τ₂e₂ = τ₀e₀, with e₀ = (1, 0).
    along = (t0**2 + t1**2 - t2**2) / (2 * t0)
    across = np.sqrt(t1**2 - along**2)
    pulls = np.array([(-t0, 0), (along, across), (t0 - along, -across)])
    terminals = pulls / [[t0], [t1], [t2]]
    points, cells = mesh or (terminals, np.array([[0, 1, 2]]))
    rows = np.column_stack([terminals, [first + second, first, second]]).tolist()
    result = {
        "problem": {"cost": cost, "sources": rows[:1], "sinks": rows[1:]},
        "network": {
            "points": [*terminals.tolist(), [0, 0]],
            "edges": [[0, 3, first + second], [3, 1, first], [3, 2, second]],
        },
        "cost": t0 + t1 + t2,
        "lower_bound": t0 + t1 + t2,
        "bound_method": "calibration",
    }
    return result, {"points": points, "cells": cells, "potentials": points @ pulls.T}


def fine_junction():
    """The same on a mesh of a parallelogram that has the terminals as three corners."""
    a, b, c = junction()[1]["points"]
    points, cells = lattice(4)
    return junction(mesh=(a + points @ [b - a, c - a], cells))


def on_a_line(method, lower_bound):
    """Masses 4 and 3 over lengths 5 and 10. The Wasserstein distance is 50."""
    return {
        "problem": {"cost": ROOT, "sources": [[0, 0, 4]], "sinks": [[3, 4, 1], [9, 12, 3]]},
        "network": {"points": [[0, 0], [3, 4], [9, 12]], "edges": [[0, 1, 4], [1, 2, 3]]},
        "cost": 10 + 10 * 3**0.5,
        "lower_bound": lower_bound,
        "bound_method": method,
    }


def two_lines():
    """Under τ(m) = m the optimum is 1, and gathering four pieces a side costs 1/8."""
    middles = (np.arange(4) + 0.5) / 4
    sources, sinks = ([[x, y, 0.25] for x in middles] for y in (0, 1))
    result = {
        "problem": {
            "cost": {"kind": "branched", "alpha": 1},
            "line_sources": [[0, 0, 1, 0, 1]],
            "line_sinks": [[0, 1, 1, 1, 1]],
        },
        "quantisation": {"sources": sources, "sinks": sinks, "pieces": 4, "gathering_cost": 0.125},
        "network": {
            "points": [row[:2] for row in sources + sinks],
            "edges": [[k, k + 4, 0.25] for k in range(4)],
        },
        "cost": 1.0,
        "lower_bound": 1.0,
        "bound_method": "calibration",
    }
    points, cells = lattice(1)
    potentials = points[:, 1:] * [0, -1]
    return result, {"points": points, "cells": cells, "potentials": potentials, "levels": [0, 1]}


def roads(sources, sinks, edges, cost=STEINER, tau=np.ones_like, joints=(), **more):
    """A network with its true cost, and no claim to a lower bound."""
    points = [list(row[:2]) for row in [*sources, *sinks, *joints]]
    lengths = [np.hypot(*np.subtract(points[a], points[b])) for a, b, _ in edges]
    return {
        "format": 2,
        "problem": {"cost": cost, "sources": sources, "sinks": sinks, **more},
        "network": {"points": points, "edges": edges},
        "cost": float(tau(np.array([mass for *_, mass in edges], float)) @ lengths),
        "lower_bound": 0.0,
        "bound_method": "transport",
    }


def commodities(points, cells, full):
    """The arrays for potentials (node, terminal), with a group for every terminal at every node."""
    nodes, count = np.shape(full)
    return {
        "kind": "commodities",
        "points": np.array(points, float),
        "cells": np.array(cells),
        "order": np.arange(count),
        "starts": count * np.arange(nodes + 1),
        "breaks": np.tile(np.arange(count), nodes),
        "values": np.ravel(full).astype(float),
    }


def read(problem, arrays):
    """A certificate as the verifier has read it."""
    with np.errstate(all="ignore"):
        return read_certificate(read_problem(problem), arrays)[0]
