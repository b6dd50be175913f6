"""Optional speed: random streams, compiled kernels, batches and the belief filter."""
