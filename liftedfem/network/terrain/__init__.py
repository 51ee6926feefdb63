"""The search for networks on ground with obstacles, weights or a border that is not convex."""
