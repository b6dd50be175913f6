"""The finite problem, iteration, exact costs and simulation."""
