"""General solvers, for any system that can be enumerated."""
