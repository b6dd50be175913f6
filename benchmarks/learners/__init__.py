"""The baselines whose results ship with the benchmark. Each file is a whole learner, to copy."""
