"""The command line, the paper's figures, sweeps and plots."""
