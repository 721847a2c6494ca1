"""Two-particle functions of an impurity, and of the lattice that DMFT makes of it."""
