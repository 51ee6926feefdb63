"""The proof: calibrations that bound the cost of every network from below."""
