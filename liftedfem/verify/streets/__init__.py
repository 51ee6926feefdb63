"""Networks along streets: the graph, its reductions, and the bound that potentials on it prove."""
