"""Designs as people draw them: laid on the ground, given flows, and held against the best."""
