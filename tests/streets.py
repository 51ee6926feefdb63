"""Small random problems along streets, and their optima by enumerating all whole flows."""

import itertools

import numpy as np

import liftedfem as lf

FEATURES = ("sources", "capacities", "sizes", "revenues", "existing")


def random_streets(seed, features=None):
    """A problem whose masses and capacities are whole multiples of a unit, and that unit.

    It has zero lengths, parallel edges, loops and dead ends now and then. With sizes, some problems
    need a flow to split and some have no network.
    """
    random = np.random.default_rng(seed)
    if features is None:
        features = [name for name in FEATURES if random.random() < 0.4]
    count, unit = random.integers(5, 10), random.choice([1, 0.1, 37.3])
    points = random.random((count, 2))
    edges = [(k, random.integers(max(k - 3, 0), k)) for k in range(1, count)]
    edges += [tuple(random.integers(count, size=2)) for _ in range(random.integers(1, 4))]
    lengths = random.choice([0, 1e-3, 1, 1, 1, 1, 1, 1, 30], len(edges)) * random.uniform(
        0.3, 1, len(edges)
    )
    streets = {"points": points, "edges": np.column_stack([edges, lengths])}
    if "existing" in features:
        laid = random.permutation(len(edges))[:3]
        streets["existing"] = np.column_stack([laid, unit * random.integers(1, 4, 3)])

    sources = 2 if "sources" in features else 1
    nodes = random.permutation(count)[: sources + random.integers(2, 4)]
    demands = random.integers(1, 4, len(nodes) - sources)
    first = random.integers(1, demands.sum())
    supplies = np.array([first, demands.sum() - first] if sources == 2 else [demands.sum()])
    options = {}
    if "capacities" in features:
        supplies, options["supply"] = supplies + random.integers(0, 3, sources), "capacity"
    cost = [lf.Branched(random.random()), lf.Steiner(), lf.UrbanPlanning(3, unit)][seed % 3]
    if "sizes" in features:
        sizes = np.append(random.integers(1, 5, 2), random.integers(3, demands.sum() + 3))
        cost = lf.Catalogue(unit * sizes, random.uniform(1, 2, 3) * sizes**0.6)
    if "revenues" in features:
        worth = float(cost(unit)) * random.uniform(0, 2.5, len(demands))
        options["revenues"] = [value if random.random() < 0.8 else None for value in worth]
        if None not in options["revenues"]:
            supplies = np.maximum(supplies - random.integers(0, 3, sources), 1)
    rows = np.column_stack([points[nodes], unit * np.append(supplies, demands)])
    return lf.Problem(rows[:sources], rows[sources:], cost, streets=streets, **options), unit


def street_optimum(problem, unit, sinks=None):
    """The least cost plus forgone revenue, or infinity. `sinks` limits the problem to a group.

    Between two breakpoints of the prices a cheapest flow is a vertex of a flow polytope with whole
    bounds, so whole flows are enough.
    """
    ground, sources = problem.ground, len(problem.sources)
    masses = np.rint(np.abs(problem.masses) / unit).astype(int)
    revenues = np.full(len(problem.sinks), np.inf) if problem.revenues is None else problem.revenues
    takes = [
        [m] + [0] * int(np.isfinite(r)) for m, r in zip(masses[sources:], revenues, strict=True)
    ]
    exact = problem.supply == "exact" and sinks is None
    if sinks is not None:
        takes = [[m * (k in sinks)] for k, m in enumerate(masses[sources:])]
        revenues = np.zeros(len(takes))
    gives = [[m] if exact else range(m + 1) for m in masses[:sources]]

    incidence = np.zeros((len(ground.points), len(ground.edges)))
    np.add.at(incidence, (ground.edges.T, np.arange(len(ground.edges))), [[-1], [1]])
    tree = []
    for edge in range(len(ground.edges)):
        if np.linalg.matrix_rank(incidence[:, [*tree, edge]]) > len(tree):
            tree.append(edge)
    chords = np.setdiff1d(np.arange(len(ground.edges)), tree)
    total, inverse = masses[sources:].sum(), np.linalg.pinv(incidence[:, tree])
    circulating = np.array(list(itertools.product(range(-total, total + 1), repeat=len(chords))))
    flows = np.zeros((len(circulating), len(ground.edges)))
    flows[:, chords] = circulating
    prices = _prices(problem.cost, unit, 4 * total + 1)

    best = np.inf
    for given, taken in itertools.product(itertools.product(*gives), itertools.product(*takes)):
        if sum(given) == sum(taken):
            demands = np.bincount(ground.nodes, [*-np.array(given), *taken], len(ground.points))
            flows[:, tree] = (demands - circulating @ incidence[:, chords].T) @ inverse.T
            sizes = np.rint(np.abs(flows)).astype(int)
            rates = np.where(sizes <= np.rint(ground.existing / unit), 0, prices[sizes])
            costs = np.nan_to_num(rates, posinf=0) @ ground.charged
            cheapest = costs[np.isfinite(rates).all(axis=1)].min(initial=np.inf)
            best = min(best, cheapest + revenues[np.equal(taken, 0)].sum())
    return best


def _prices(cost, unit, count):
    """The price per length of each whole flow, with one pipe to a street."""
    if not isinstance(cost, lf.Catalogue):
        return cost(unit * np.arange(count))
    holds = np.rint(cost.capacities / unit) >= np.arange(count)[:, None]
    return np.where(holds, cost.prices, np.inf).min(axis=1)
