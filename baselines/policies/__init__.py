"""One file for each name in the catalogue."""
