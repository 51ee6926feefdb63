"""Between a `Tree` and the rooted forest on which the annealing works.

With exact supplies the forest is the tree, hung from its heaviest terminal.

With capacities each source is a leaf that gives all it has, and two more nodes lie on it. One is a
root, which takes back what is not needed. The other is a leaf without mass, so that the root keeps
a child when the source is used up and hangs in another root's tree. The annealing then chooses the
shares with the same moves as the topology.
"""

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.problem import MASS_TOLERANCE
from liftedfem.network.graph import Network
from liftedfem.network.nodes import NODE, Nodes
from liftedfem.network.shares import capacities, extreme_shares, has_choice, supplied
from liftedfem.network.sweeps import hang, top_down, weigh
from liftedfem.network.tree import Terminals, Tree, tree_of_flow


def fixed_points(problem: Terminals) -> Floats:
    """The places of the leaves and roots, which come first among the nodes."""
    sources = problem.points[: len(capacities(problem)) if has_choice(problem) else 0]
    return np.vstack([problem.points, sources, sources])


def forest_of(problem: Terminals, tree: Tree, terminals: Terminals, table: Floats) -> Nodes:
    """The forest of a tree, which carries the masses of `terminals`: the problem's, or shares."""
    if has_choice(problem):
        nodes = _with_capacities(problem, tree, terminals)
    else:
        nodes = _blank(tree.points, terminals.masses)
        hang(nodes, tree.links, np.abs(terminals.masses).argmax(keepdims=True))
    weigh(nodes, top_down(nodes), table)
    return nodes


def tree_of(problem: Terminals, nodes: Nodes, table: Floats) -> tuple[Tree, Terminals]:
    """The tree of a forest, and the masses that it carries."""
    points = np.column_stack([nodes["x"], nodes["y"]])[:-1]
    hub, count = len(points), len(problem.points)
    children = np.flatnonzero(nodes["parent"][:-1] != hub)
    edges = np.column_stack([children, nodes["parent"][children]])
    if not has_choice(problem):
        return Tree.from_edges(points, edges), supplied(problem)
    limits = capacities(problem)
    sources = np.arange(len(limits))
    terminals = supplied(problem, limits - nodes["mass"][count + len(limits) + sources])
    merged = np.arange(hub)
    merged[count : count + 2 * len(limits)] = np.tile(sources, 2)
    flow = Network(points, merged[edges], nodes["mass"][children])
    return tree_of_flow(terminals, flow, table), terminals


def _blank(points: Floats, masses: Floats) -> Nodes:
    """Nodes without links, and the hub. The first ones have the given masses."""
    nodes = np.zeros(len(points) + 1, NODE)
    nodes["x"][:-1], nodes["y"][:-1] = points.T
    nodes["mass"][: len(masses)] = masses
    nodes["parent"] = nodes["left"] = nodes["right"] = -1
    return nodes


def _with_capacities(problem: Terminals, tree: Tree, terminals: Terminals) -> Nodes:
    """Hang each loaded part of a tree from the root of its source with most to spare."""
    limits, count = capacities(problem), len(problem.points)
    masses = extreme_shares(tree, terminals, limits).masses
    loaded = np.abs(tree.flows(masses)) > MASS_TOLERANCE
    links, places = np.where(loaded, tree.links, -1).tolist(), fixed_points(problem).tolist()
    edges: list[tuple[int, int]] = []

    def joined(tops: list[int], node: int) -> int:
        """The top of one subtree, or a new branch point on a node that joins two."""
        if len(tops) == 1:
            return tops[0]
        edges.extend((top, len(places)) for top in tops)
        places.append(tree.points[node].tolist())
        return len(places) - 1

    seen: set[int] = set()

    def part(start: int) -> list[int]:
        """The top of the part that holds a terminal, unless it has been built already."""
        if start in seen:
            return []
        order, below = [start], {}
        for node in order:
            seen.add(node)
            below[node] = [other for other in links[node] if other >= 0 and other not in seen]
            order += below[node]
        tops: dict[int, int] = {}
        for node in reversed(order):
            # A loaded edge is a dead end if it splits into two whose masses count as zero.
            if hanging := [tops[k] for k in below[node] if k in tops] + [node] * (node < count):
                tops[node] = joined(hanging, node)
        return [tops[start]]

    spare = limits - masses[: len(limits)]
    tops = {k: joined([count + k, *part(k)], k) for k in np.argsort(-spare, kind="stable").tolist()}
    # Sinks whose mass counts as zero belong to no part.
    for sink in range(count):
        tops[0] = joined([tops[0], *part(sink)], 0)
    roots: Ints = count + len(limits) + np.arange(len(limits))
    edges += [(tops[k], root) for k, root in enumerate(roots.tolist())]
    points = np.array(places)
    nodes = _blank(points, np.append(limits, masses[len(limits) :]))
    nodes["capacity"][roots] = limits
    hang(nodes, Tree.from_edges(points, np.array(edges)).links, roots)
    return nodes
