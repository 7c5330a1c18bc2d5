"""Proper generalised decomposition (PGD): a solution as a sum of products of 1D functions.

`problem` says what a discretisation must supply, `solver` adds modes until the tolerance is met,
and `alternating` finds each mode by solving 1D systems, with `contraction` and `banded`.
"""
