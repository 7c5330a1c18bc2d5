"""The weak form of u = Phi v + g, as coefficient fields on a tensor grid of integration sites.

`base` is what solvers see. `sampled` is the default, and sums over the `lattice` at all its nodes.
`cross` visits only some fibres of that lattice. `gauss` integrates as the paper does.
"""
