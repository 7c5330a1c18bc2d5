"""The terms of a weak form on each kind of cell of a lattice."""
