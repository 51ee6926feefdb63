"""The search on a raster: routes from a lattice on the pixels, which are then straightened."""
