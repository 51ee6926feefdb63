"""Networks: the graph, its geometry, rounding and search."""
