"""From coefficient fields to a stencil or to Tucker cores, and their solvers."""
