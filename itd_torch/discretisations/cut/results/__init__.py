"""What is read from a solution on cut cells.

`totals` has the solution on its tree, with its integrals and fluxes, and `stresses` its stress.
`field` is what a user's solution keeps, without the tree. `tabulation` and `separated` do the same
for solutions that depend on time or on parameters, and `marks` shows where the conditions act.
"""
