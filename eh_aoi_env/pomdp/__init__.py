"""A sensor as a finite hidden model. Beliefs, optima, bounds and exact costs all read it."""
