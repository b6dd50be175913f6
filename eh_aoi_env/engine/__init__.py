"""What makes it fast: luck, tapes, kernels, batches, beliefs and compiling."""
