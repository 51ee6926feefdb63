"""Random small rasters, and shortest routes on them by a fine graph that shares no code."""

import itertools

import numpy as np
from scipy.sparse import csgraph, csr_array

ORIGIN, SIZE = np.array([500_000.25, 4_100_000.5]), np.array([30.0, 20.0])


def speckled(seed, shape=(9, 11), holes=0.12):
    """Weights with few values and some pixels without data."""
    random = np.random.default_rng(seed)
    weights = random.choice([1.0, 1.3, 2.25, 10.0], shape, p=[0.2, 0.3, 0.4, 0.1])
    return np.where(random.random(shape) < holes, np.inf, weights)


def places_on(weights, count, seed):
    """Points anywhere in different pixels with data, in columns and rows."""
    random = np.random.default_rng(seed)
    return random.permutation(np.argwhere(weights < np.inf))[:count, ::-1] + random.random(
        (count, 2)
    )


def fine_distances(weights, places, parts=6):
    """From each place to all nodes, the places first, with all chords between points on sides."""
    numbers = {tuple(place * parts): k for k, place in enumerate(places)}
    rim = [p for p in itertools.product(range(parts + 1), repeat=2) if {0, parts} & set(p)]
    links = {}
    for row, column in np.argwhere(weights < np.inf):
        inside = places[(np.floor(places) == (column, row)).all(axis=1)] * parts
        points = np.vstack([np.add(rim, (column * parts, row * parts)), inside])
        nodes = [numbers.setdefault(tuple(point), len(numbers)) for point in points]
        chords = np.linalg.norm((points[:, None] - points) * SIZE / parts, axis=2)
        for pair, chord in zip(
            itertools.product(nodes, nodes), chords.ravel().tolist(), strict=True
        ):
            links[pair] = min(links.get(pair, np.inf), chord * weights[row, column])
    graph = csr_array((list(links.values()), np.array(list(links), np.int32).T))
    return csgraph.dijkstra(graph, indices=range(len(places)))
