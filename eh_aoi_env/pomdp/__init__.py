"""A sensor as a finite POMDP. Beliefs, optima, bounds and exact costs all read it."""
