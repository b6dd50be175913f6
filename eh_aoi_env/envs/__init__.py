"""The environments: single sensor, central network, native vector forms and PettingZoo."""
