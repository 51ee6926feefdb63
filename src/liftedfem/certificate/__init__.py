"""The proof: a calibration that bounds the cost of every network from below."""
